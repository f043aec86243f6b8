// Files that people write by hand or keep from old versions, against what Keycloak makes of them.
import { decodeJwt } from 'jose'
import t from 'tap'
import { KNOWN_FIELDS } from '../../../src/realm/file/known-fields.js'
import { startTestIssuer } from '../../../src/testing/index.js'
import { realmgateJson, saveJson } from '../../support/cli.js'
import { createRealm, signIn } from '../../support/keycloak.js'
import { audienceMapper, mapper, passwordClient, person } from '../../support/realms.js'

const base = {
  realm: 'file',
  enabled: true,
  roles: { realm: [{ name: 'USER' }] },
  users: [person('ann')],
  clients: [passwordClient('web')],
}
const withUser = (more) => ({ users: [person('ann'), person('bob', more)] })
const withClient = (more) => ({ clients: [passwordClient('web', more)] })
const withPolicy = (policy) => ({
  clients: [
    {
      clientId: 'demo-api',
      serviceAccountsEnabled: true,
      authorizationServicesEnabled: true,
      authorizationSettings: { policies: [{ name: 'policy', ...policy }] },
    },
  ],
})
const ownFlow = {
  alias: 'own',
  providerId: 'basic-flow',
  topLevel: true,
  builtIn: false,
  authenticationExecutions: [],
}
const faultsOf = async (json) =>
  (
    await realmgateJson(['check', '--realm', saveJson(json), '--audience', 'demo-api'])
  ).problems.flatMap(({ level, code, message }) =>
    code === 'import_refused' && level === 'error' ? message : [],
  )

t.test('check names the place of what Keycloak refuses to import', async (t) => {
  for (const [change, place] of [
    [{ accessTokenLifeSpan: 60 }, 'the realm has the field "accessTokenLifeSpan"'],
    [withUser({ roles: ['USER'] }), 'users[1] has the field "roles"'],
    [
      withUser({ credentials: [{ type: 'password', password: 'x' }] }),
      'users[1].credentials[0] has the field "password"',
    ],
    [withClient({ redirectUri: 'x' }), 'clients[0] has the field "redirectUri"'],
    [
      { roles: { client: { web: [{ name: 'a', composit: true }] } } },
      'roles.client.web[0] has the field "composit"',
    ],
    [
      { groups: [{ name: 'a', subGroups: [{ name: 'b', roles: [] }] }] },
      'groups[0].subGroups[0] has the field "roles"',
    ],
    [withUser({ username: 'Ann' }), 'users[1] has the same username'],
    [withUser({ email: 'ANN@example.com' }), 'users[1] has the same email'],
    [
      { clients: [passwordClient('web'), passwordClient('web')] },
      'clients[1] has the same clientId',
    ],
    [{ roles: { realm: [{ name: 'a' }, { name: 'a' }] } }, 'roles.realm[1] has the same name'],
    [{ groups: [{ name: 'a' }, { name: 'a' }] }, 'groups[1] has the same name'],
    [
      { attributes: { CreateDefaultClientScopes: 'true' }, clientScopes: [{ name: 'roles' }] },
      'clientScopes[0] has the same name as a scope that Keycloak makes',
    ],
    [
      {
        attributes: { CreateDefaultClientScopes: 'true' },
        clientScopes: [{ name: 'offline_access' }],
      },
      'clientScopes[0] has the same name',
    ],
    [
      withClient({ protocolMappers: [audienceMapper, audienceMapper] }),
      'clients[0].protocolMappers[1] has the same name',
    ],
    [
      withClient({ protocolMappers: [{ ...audienceMapper, protocol: undefined }] }),
      'clients[0].protocolMappers[0] lacks its protocol',
    ],
    [withClient({ protocolMappers: [{ ...audienceMapper, name: undefined }] }), 'lacks its name'],
    [
      { roles: { realm: [{ name: 'a', composites: { realm: ['b'] } }] } },
      'roles.realm[0].composites names the role "b"',
    ],
    [
      { roles: { realm: [{ name: 'a', composites: { realm: ['uma_authorization'] } }] } },
      'names the role "uma_authorization"',
    ],
    [
      { roles: { realm: [{ name: 'a', composites: { client: { web: ['b'] } } }] } },
      'names the role "web: b"',
    ],
    [{ roles: { client: { wbe: [{ name: 'a' }] } } }, 'roles.client names the client "wbe"'],
    [withUser({ clientRoles: { wbe: ['a'] } }), 'users[1] names the client "wbe"'],
    [withUser({ serviceAccountClientId: 'wbe' }), 'users[1] names the client "wbe"'],
    [{ groups: [{ name: 'a', clientRoles: { wbe: ['a'] } }] }, 'groups[0] names the client "wbe"'],
    [
      { scopeMappings: [{ client: 'wbe', roles: ['USER'] }] },
      'scopeMappings[0] names the client "wbe"',
    ],
    [
      { scopeMappings: [{ clientScope: 'none', roles: ['USER'] }] },
      'names the client scope "none"',
    ],
    [{ passwordPolicy: 'length(8)' }, 'the password of users[0] breaks'],
    [{ passwordPolicy: 'length(2) and digits(1)' }, 'policy digits(1)'],
    [{ passwordPolicy: 'notUsername(undefined)' }, 'policy notUsername'],
    [withPolicy({ type: 'js', config: { code: 'true' } }), 'is a JavaScript policy'],
    [
      withPolicy({ type: 'aggregate', config: { applyPolicies: '["none"]' } }),
      'names the policy "none"',
    ],
    [
      withPolicy({ type: 'resource', config: { resources: '["none"]' } }),
      'names the resource "none"',
    ],
    [
      { roles: { realm: [{ name: 'a', description: 'x'.repeat(256) }] } },
      'roles.realm[0].description is longer',
    ],
    [withClient({ description: 'x'.repeat(256) }), 'clients[0].description is longer'],
    [withUser({ lastName: 'x'.repeat(256) }), 'users[1].lastName is longer'],
    [
      {
        authenticationFlows: [
          {
            ...ownFlow,
            authenticationExecutions: [
              { flowAlias: 'none', authenticatorFlow: true, requirement: 'REQUIRED' },
            ],
          },
        ],
      },
      'names the flow "none"',
    ],
    [
      {
        organizationsEnabled: true,
        organizations: [
          { name: 'a', alias: 'a' },
          { name: 'b', alias: 'a' },
        ],
      },
      'organizations[1] has the same alias',
    ],
    [
      {
        organizationsEnabled: true,
        organizations: [{ name: 'a', alias: 'a', members: [{ username: 'none' }] }],
      },
      'names the user "none"',
    ],
  ]) {
    const json = { ...base, ...change }
    const isRefused = await createRealm(t, json).then(
      () => false,
      () => true,
    )
    t.match([isRefused, await faultsOf(json)], [true, { length: 1, 0: place }], place)
  }
})

t.test('and finds no fault in what it takes', async (t) => {
  const nulls = (kind) =>
    Object.fromEntries(KNOWN_FIELDS[kind].split(/\s+/).map((field) => [field.split(':')[0], null]))
  const { attributesOrEmpty, ...ofRealm } = nulls('Realm')
  const json = {
    ...ofRealm,
    ...base,
    duplicateEmailsAllowed: true,
    authenticationFlows: [ownFlow],
    passwordPolicy: 'length(3) and lowerCase(3)',
    users: [
      person('ann'),
      person('bob', {
        email: 'ann@example.com',
        realmRoles: ['undeclared'],
        clientRoles: { web: ['undeclared'] },
      }),
    ],
    roles: {
      realm: [
        {
          ...nulls('Role'),
          name: 'a',
          composites: { realm: ['offline_access'], client: { account: ['view-profile'] } },
        },
      ],
    },
    groups: [{ ...nulls('Group'), name: 'a', subGroups: [{ name: 'a' }] }],
    clientScopes: [{ name: 'any', ofOurOwn: attributesOrEmpty }],
  }
  await createRealm(t, json)
  t.strictSame(await faultsOf(json), [])

  const withoutRoles = {
    ...base,
    roles: undefined,
    authenticationFlows: [ownFlow],
    defaultGroups: ['/missing'],
  }
  await createRealm(t, withoutRoles)
  t.strictSame(await faultsOf(withoutRoles), [], 'a flow does not make a file an export')

  const withGroups = { ...withoutRoles, groups: [] }
  await t.rejects(
    createRealm(t, withGroups),
    /500/,
    'beside a list of groups, a default group must exist',
  )
  await t.rejects(faultsOf(withGroups), /defaultGroups names the group "\/missing"/)
})

t.test(
  'the oldest shapes, and roles that are not multivalued, give the same token as in Keycloak',
  async (t) => {
    const single = mapper('oidc-usermodel-realm-role-mapper', {
      'claim.name': 'realm_access.roles',
      'jsonType.label': 'String',
    })
    for (const change of [
      {
        clients: undefined,
        applications: [
          {
            name: 'web',
            enabled: true,
            publicClient: true,
            directGrantsOnly: true,
            fullScopeAllowed: false,
          },
          { name: 'api', bearerOnly: true },
        ],
        roles: {
          realm: [{ name: 'USER', composites: { application: { api: ['read'] } } }],
          application: { api: [{ name: 'read' }, { name: 'write' }] },
        },
        users: [person('ann', { realmRoles: ['USER'], applicationRoles: { api: ['write'] } })],
        applicationScopeMappings: { api: [{ client: 'web', roles: ['read', 'write'] }] },
      },
      {
        keycloakVersion: '3.4.3.Final',
        clientTemplates: [
          { name: 'our template', protocol: 'openid-connect', protocolMappers: [audienceMapper] },
        ],
        ...withClient({ protocolMappers: [], clientTemplate: 'our template' }),
      },
      {
        users: [person('ann', { realmRoles: ['USER', 'ADMIN', 'STAFF'] })],
        ...withClient({ defaultClientScopes: ['basic'], protocolMappers: [single] }),
      },
    ]) {
      const json = { ...base, ...change }
      const local = await startTestIssuer({ realmFile: saveJson(json) })
      t.teardown(local.close)
      const essence = async (issuer) => {
        const claims = decodeJwt((await signIn(issuer, 'ann', { client_id: 'web' })).access_token)
        const steady = {
          ...claims,
          scope: claims.scope.split(' '),
          exp: 0,
          iat: 0,
          jti: 0,
          iss: 0,
          sid: 0,
          sub: typeof claims.sub,
        }
        return JSON.parse(
          JSON.stringify(steady, (_name, value) =>
            Array.isArray(value) ? value.toSorted() : value,
          ),
        )
      }
      t.strictSame(
        [await essence(local.url), await faultsOf(json)],
        [await essence((await createRealm(t, json)).issuer), []],
      )
    }
  },
)
