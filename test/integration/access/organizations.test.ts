import { randomUUID } from 'node:crypto'
import { decodeJwt } from 'jose'
import t from 'tap'
import { startTestIssuer } from '../../../src/testing/index.js'
import { ask, guardedApp, handler, lastRefusal, outcome, until } from '../../support/app.js'
import { saveJson } from '../../support/cli.js'
import { createRealm, demoRealm, signIn } from '../../support/keycloak.js'
import { mapper, organizationGroupsMapper, passwordClient, person } from '../../support/realms.js'

const [OUTSIDE, NO_ROLE] = ['403 organization_missing', '403 role_missing']
const ALL = { scope: 'organization:*' }
const demo = demoRealm()
const membership = (config) =>
  mapper('oidc-organization-membership-mapper', {
    'claim.name': 'organization',
    multivalued: 'true',
    ...config,
  })
const detailed = {
  addOrganizationId: 'true',
  addOrganizationAttributes: 'true',
  'jsonType.label': 'JSON',
}
/** A client scope, and a client that has it, for each shape of the claim. */
const SHAPES = {
  single: [membership({ multivalued: 'false' })],
  detailed: [membership(detailed)],
  grouped: [membership(), organizationGroupsMapper],
  whole: [membership(detailed), organizationGroupsMapper],
}
const [admins, deputies, ann] = [randomUUID(), randomUUID(), randomUUID()]
const json = {
  ...demo,
  attributes: { CreateDefaultClientScopes: 'true' },
  organizationsEnabled: true,
  clientScopes: [
    ...demo.clientScopes,
    ...Object.entries(SHAPES).map(([name, protocolMappers]) => ({
      name,
      protocol: 'openid-connect',
      protocolMappers,
    })),
  ],
  clients: [
    {
      ...demo.clients[0],
      defaultClientScopes: ['basic', 'roles'],
      optionalClientScopes: ['grouped', 'realmgate-watch'],
    },
    ...demo.clients.slice(1),
    ...Object.keys(SHAPES).map((name) =>
      passwordClient(name, {
        defaultClientScopes: ['basic', 'roles'],
        optionalClientScopes: [name],
      }),
    ),
  ],
  users: [...demo.users, person('ann', { id: ann }), person('bob')],
  organizations: [
    {
      id: randomUUID(),
      name: 'acme',
      attributes: { plan: ['gold'], realm_access: ['ADMIN'] },
      groups: [
        {
          id: admins,
          name: 'admins',
          realmRoles: ['ADMIN'],
          subGroups: [{ id: deputies, name: 'deputies' }],
        },
      ],
      members: [
        { username: 'ann', groups: [admins] },
        { username: 'bob', groups: [deputies] },
        { username: 'admin' },
      ],
    },
    { id: randomUUID(), name: 'Beta Co', alias: 'beta', members: [{ username: 'ann' }] },
    { id: randomUUID(), name: 'closed', enabled: false, members: [{ username: 'ann' }] },
  ],
}
const realm = await createRealm(t, json)
const alias = (request) => request.params.org
function declare(app) {
  app.get('/orgs/:org', { config: { access: { organization: { alias } } } }, handler)
  app.get(
    '/orgs/:org/admin',
    { config: { access: { organization: { alias, role: 'ADMIN' } } } },
    handler,
  )
  app.get('/admin', { config: { access: { role: 'ADMIN' } } }, handler)
}
const app = await guardedApp(t, realm.options, declare)
const PATHS = [
  '/orgs/acme',
  '/orgs/beta',
  '/orgs/closed',
  '/orgs/acme/admin',
  '/orgs/beta/admin',
  '/admin',
]
const outcomes = (token) =>
  Promise.all(PATHS.map((path) => outcome(app, path, token, { concurrent: true })))
const shaped = (user, name) => realm.token(user, { client_id: name, scope: `${name}:*` })

t.test(
  'a user in two organizations, with a role in one, in every shape of the claim',
  async (t) => {
    for (const token of [await realm.token('ann', ALL), await shaped('ann', 'detailed')]) {
      t.same(await outcomes(token), ['ok', 'ok', OUTSIDE, NO_ROLE, NO_ROLE, NO_ROLE])
    }
    for (const name of ['grouped', 'whole']) {
      const token = await shaped('ann', name)
      t.same(await outcomes(token), ['ok', 'ok', OUTSIDE, 'ok', NO_ROLE, NO_ROLE], name)
      const { organizations } = (await ask(app, '/orgs/acme', token)).json().principal
      t.strictSame(
        { ...organizations, acme: organizations.acme.sort() },
        { acme: ['ADMIN', 'USER'], beta: [] },
      )
    }
    t.same(await outcomes(await shaped('bob', 'single')), [
      'ok',
      OUTSIDE,
      OUTSIDE,
      NO_ROLE,
      OUTSIDE,
      NO_ROLE,
    ])
    t.same(
      await outcomes(await shaped('bob', 'whole')),
      ['ok', OUTSIDE, OUTSIDE, NO_ROLE, OUTSIDE, NO_ROLE],
      'a subgroup, or an attribute, gives no role',
    )
    t.same(
      await outcomes(await shaped('admin', 'whole')),
      ['ok', OUTSIDE, OUTSIDE, NO_ROLE, OUTSIDE, 'ok'],
      'nor does the realm',
    )
    for (const scope of ['openid', 'organization']) {
      t.match(
        [await outcome(app, '/orgs/acme', realm.token('ann', { scope })), lastRefusal(app).hint],
        [OUTSIDE, 'the scope organization:*'],
      )
    }
  },
)

t.test('the test issuer gives the same claim and scope from the file', async (t) => {
  const local = await startTestIssuer({ realmFile: saveJson(json) })
  t.teardown(local.close)
  const essence = (token) => {
    const { organization, scope } = decodeJwt(token)
    // Keycloak gives an empty object, or nothing, for no organization.
    const claim = JSON.stringify(organization ?? {}, (_name, value) =>
      Array.isArray(value) ? value.toSorted() : value,
    )
    return {
      organization: JSON.parse(claim),
      scopes: scope
        .split(' ')
        .filter((word) => word && word !== 'openid')
        .sort(),
    }
  }
  for (const [client_id, name] of [
    ['demo-cli', 'organization'],
    ...Object.keys(SHAPES).map((name) => [name, name]),
  ]) {
    for (const user of ['ann', 'bob', 'user']) {
      // Keycloak picks any one of several for the single claim.
      for (const scope of [
        'openid',
        name,
        `${name}:beta`,
        ...(name === 'single' && user === 'ann' ? [] : [`${name}:*`]),
      ]) {
        const [real, ours] = await Promise.all(
          [realm.issuer, local.url].map((issuer) => signIn(issuer, user, { client_id, scope })),
        )
        t.strictSame(
          essence(ours.access_token),
          essence(real.access_token),
          `${user} through ${client_id} with "${scope}"`,
        )
      }
    }
  }
  t.same(decodeJwt(await local.token({ username: 'ann', claims: ALL })).organization, [
    'acme',
    'beta',
  ])
})

t.test('with watch, losing a role there, and leaving, count for a token from before', async (t) => {
  const introspection = {
    clientId: 'demo-api',
    clientSecret: 'demo-api-secret',
    cacheSeconds: 3600,
  }
  const [token, unknownToUs] = [await shaped('ann', 'grouped'), await realm.token('ann', ALL)]
  const watching = await guardedApp(
    t,
    { ...realm.options, introspection, watch: true, timeoutSeconds: 30 },
    declare,
  )
  t.match(
    [await outcome(watching, '/orgs/acme', unknownToUs), lastRefusal(watching).hint],
    [OUTSIDE, "the API's own client must have the scope"],
  )
  const [acme, beta] = json.organizations.map(({ id }) => `/organizations/${id}`)
  for (const [path, removed, expected] of [
    ['/orgs/acme/admin', `${acme}/groups/${admins}/members/${ann}`, NO_ROLE],
    ['/orgs/acme', `${acme}/members/${ann}`, OUTSIDE],
    ['/orgs/beta', `${beta}/members/${ann}`, OUTSIDE],
  ]) {
    t.equal(await outcome(watching, path, token), 'ok')
    await realm.admin('DELETE', removed)
    const actedAtMs = performance.now()
    await t.resolves(
      until(async () => (await outcome(watching, path, token)) === expected, 20),
      expected,
    )
    console.error(
      `organizations: a change took effect in ${Math.round(performance.now() - actedAtMs)} ms`,
    )
  }
})
