// Proves each rule of admin-events.ts: what Keycloak records for an action, whose answers change, and whom the watch re-checks.
import { isDeepStrictEqual } from 'node:util'
import t from 'tap'
import { ADMIN_EVENT_RULES, ruleFor } from '../../../../src/freshness/watch/admin-events.js'
import { guardedApp } from '../../../support/app.js'
import {
  createRealm,
  demoRealm,
  grant,
  keycloakUrl,
  serviceToken,
} from '../../../support/keycloak.js'
import { countPolls } from '../../../support/polls.js'
import {
  audienceMapper,
  groupsMapper,
  mapper,
  organizationGroupsMapper,
  passwordClient,
  person,
  resourceServer,
} from '../../../support/realms.js'

const name = `events-${Date.now()}`
const scimUrl = `${keycloakUrl}/realms/${name}/scim/v2`
const demo = demoRealm()
const app = {
  publicClient: false,
  secret: 'secret',
  protocolMappers: [audienceMapper, groupsMapper],
}
const realm = await createRealm(
  t,
  {
    ...demo,
    organizationsEnabled: true,
    scimApiEnabled: true,
    groups: [{ name: 'staff', realmRoles: ['ADMIN'] }],
    users: [
      ...demo.users,
      {
        username: 'scim',
        enabled: true,
        serviceAccountClientId: 'scim',
        clientRoles: { 'realm-management': ['manage-users'] },
      },
    ],
    clients: [
      resourceServer({ orders: { view: 'USER' } }),
      ...demo.clients.slice(1),
      passwordClient('app', app),
      passwordClient('other', app),
      {
        clientId: 'scim',
        secret: 'scim-secret',
        serviceAccountsEnabled: true,
        protocolMappers: [mapper('oidc-audience-mapper', { 'included.custom.audience': scimUrl })],
      },
    ],
  },
  name,
)
const { admin } = realm
const [USER, ADMIN, staff] = [
  await admin('GET', '/roles/USER'),
  await admin('GET', '/roles/ADMIN'),
  await admin('GET', '/group-by-path/staff'),
]
const [api, other] = [
  `/clients/${await realm.clientId('demo-api')}`,
  `/clients/${await realm.clientId('other')}`,
]
const scope = (await admin('GET', '/client-scopes')).find(({ name }) => name === 'organization')
await admin('POST', `/client-scopes/${scope.id}/protocol-mappers/models`, organizationGroupsMapper)
for (const name of ['acme', 'beta', 'gamma']) await admin('POST', '/organizations', { name })
const [acme, beta, gamma] = (await admin('GET', '/organizations')).map(
  ({ id }) => `/organizations/${id}`,
)
const team = `${acme}/groups/${(await admin('POST', `${acme}/groups`, { name: 'team' })).id}`

async function as(client, url, method, body) {
  const type = url.includes('/scim/') ? 'application/scim+json' : 'application/json'
  const headers = {
    authorization: `Bearer ${await serviceToken(realm.issuer, client)}`,
    'content-type': type,
  }
  const response = await fetch(url, { method, headers, body: JSON.stringify(body) })
  const text = await response.text()
  if (!response.ok) throw new Error(`${method} ${url}: ${response.status} ${text}`)
  return text && JSON.parse(text)
}
const scim = (method, path, body) => as('scim', `${scimUrl}/Users${path}`, method, body)
const protection = (method, path, body) =>
  as('demo-api', `${realm.issuer}/authz/protection/resource_set${path}`, method, body)

let made = 0
async function signedIn(client_id = 'app') {
  const username = `person-${made++}`
  await admin('POST', '/users', person(username))
  const id = await realm.userId(username)
  await admin('POST', `/users/${id}/role-mappings/realm`, [
    USER,
    await admin('GET', '/roles/SUPER_ADMIN'),
  ])
  await admin('PUT', `/users/${id}/groups/${staff.id}`)
  for (const organization of [acme, beta]) await admin('POST', `${organization}/members`, id)
  const form = {
    grant_type: 'password',
    client_id,
    client_secret: 'secret',
    username,
    password: username,
    scope: 'organization:*',
  }
  const { access_token: token, session_state: sid } = await grant(realm.issuer, form)
  return { id, token, sid }
}

async function introspect({ token }) {
  const body = new URLSearchParams({
    token,
    client_id: 'demo-api',
    client_secret: 'demo-api-secret',
  })
  return (
    await fetch(`${realm.issuer}/protocol/openid-connect/token/introspect`, {
      method: 'POST',
      body,
    })
  ).json()
}

const counts = countPolls()
const watching = await guardedApp(t, {
  ...realm.options,
  introspection: { clientId: 'demo-api', clientSecret: 'demo-api-secret' },
  watch: { everySeconds: 0.5 },
  timeoutSeconds: 30,
  fetch: counts.fetch,
})

/** After the next poll, returns those whose token costs a call. */
async function rechecked(users) {
  await counts.nextPoll()
  const names = []
  for (const [name, { token }] of Object.entries(users)) {
    const before = counts.introspections
    await watching.realmgate
      .verify(token)
      .catch(({ statusCode }) => statusCode === 401 || Promise.reject(new Error('no answer')))
    if (counts.introspections > before) names.push(name)
  }
  return names
}

const usedRules = new Set()
const bystander = await signedIn('other')
const allEvents = () => admin('GET', '/admin-events?max=2000')

/** Does each action to a new user. `whose` are those whose introspection response must change, and who must be re-checked. */
async function prove(t, whose, actions) {
  let user = await signedIn()
  for (const [name, act] of Object.entries(actions)) {
    const users = { user, bystander }
    await rechecked(users)
    const [before, seen] = [
      await Promise.all(Object.values(users).map(introspect)),
      new Set((await allEvents()).map(({ id }) => id)),
    ]
    await act(user)
    const events = (await allEvents()).filter(({ id }) => !seen.has(id))
    for (const event of events) usedRules.add(ruleFor(event))
    const after = await Promise.all(Object.values(users).map(introspect))
    const changed = Object.keys(users).filter(
      (_name, index) => !isDeepStrictEqual(before[index], after[index]),
    )
    t.same([events.length > 0, changed, await rechecked(users)], [true, whose, whose], name)
    if (whose.length > 0) user = await signedIn()
  }
}

t.test('these change no answer, and re-check nobody', (t) =>
  prove(t, [], {
    'new users': async () => {
      await admin('POST', '/users', { username: 'newcomer' })
      await admin('POST', '/partialImport', { users: [person('imported')] })
      const emails = [{ value: 'provisioned@example.com' }]
      await scim('POST', '', {
        schemas: ['urn:ietf:params:scim:schemas:core:2.0:User'],
        userName: 'provisioned',
        name: { givenName: 'A', familyName: 'B' },
        emails,
      })
    },
    'a new group, and a new subgroup of theirs': async () => {
      await admin('POST', '/groups', { name: 'new' })
      await admin('POST', `/groups/${staff.id}/children`, { name: 'new' })
    },
    'a new composite role, and a new role of the API': async () => {
      await admin('POST', '/roles', {
        name: 'new',
        composite: true,
        composites: { realm: ['USER'] },
      })
      await admin('POST', `${api}/roles`, { name: 'new' })
    },
    'a new client': () =>
      admin('POST', '/clients', {
        clientId: 'new',
        serviceAccountsEnabled: true,
        authorizationServicesEnabled: true,
      }),
    'a new scope': () =>
      admin('POST', '/client-scopes', {
        name: 'new',
        protocol: 'openid-connect',
        protocolMappers: [groupsMapper],
      }),
    'a new organization, and a new group in theirs': async () => {
      await admin('POST', '/organizations', { name: 'new' })
      await admin('POST', `${acme}/groups`, { name: 'new' })
    },
    'a new identity provider': () =>
      admin('POST', '/identity-provider/instances', {
        alias: 'new',
        providerId: 'github',
        enabled: false,
      }),
    "a new secret for their token's client": async () => {
      await admin('POST', `${other}/client-secret`)
      await admin('DELETE', `${other}/client-secret/rotated`)
    },
    'resources, scopes and policies': async ({ id }) => {
      const server = `${api}/authz/resource-server`
      await admin('POST', `${server}/resource`, { name: 'by an admin' })
      await admin('POST', `${server}/scope`, { name: 'new' })
      await admin('POST', `${server}/policy/user`, { name: 'new', users: [id] })
      await protection('DELETE', `/${(await protection('POST', '', { name: 'by the API' }))._id}`)
    },
  }),
)

t.test("these change one user's answer, and re-check that user", async (t) => {
  const SUPER_ADMIN = await admin('GET', '/roles/SUPER_ADMIN')
  const deactivate = {
    schemas: ['urn:ietf:params:scim:api:messages:2.0:PatchOp'],
    Operations: [{ op: 'replace', path: 'active', value: false }],
  }
  await prove(t, ['user'], {
    disabling: ({ id }) => admin('PUT', `/users/${id}`, { enabled: false }),
    "the console's Unassign": ({ id }) =>
      admin('POST', `/ui-ext/role-mapping-delete/users/${id}`, [
        { roleId: SUPER_ADMIN.id, roleName: 'SUPER_ADMIN' },
      ]),
    'a SCIM write': ({ id }) => scim('PATCH', `/${id}`, deactivate),
    'a SCIM delete': ({ id }) => scim('DELETE', `/${id}`),
    'joining an organization': ({ id }) => admin('POST', `${gamma}/members`, id),
    'leaving an organization': ({ id }) => admin('DELETE', `${beta}/members/${id}`),
    "joining an organization's group": ({ id }) => admin('PUT', `${team}/members/${id}`),
    'ending the session': ({ sid }) => admin('DELETE', `/sessions/${sid}`),
  })
  t.same(
    ADMIN_EVENT_RULES.filter((rule) => !usedRules.has(rule)),
    [],
    'every rule has met a real event',
  )
})

t.test("these look like harmless ones, but change everyone's answer", async (t) => {
  const [role, parent] = [
    await admin('GET', '/roles/new'),
    await admin('GET', '/group-by-path/new'),
  ]
  await prove(t, ['user', 'bystander'], {
    'a new composite': () => admin('POST', `/roles/${ADMIN.name}/composites`, [role]),
    'a group is moved': () => admin('POST', `/groups/${parent.id}/children`, staff),
    'a group gets a role': async () =>
      admin('POST', `/groups/${staff.id}/role-mappings${api}`, [
        await admin('GET', `${api}/roles/new`),
      ]),
    "the console's Unassign on a group": async () => {
      const { id, containerId } = await admin('GET', `${api}/roles/new`)
      await admin('POST', `/ui-ext/role-mapping-delete/groups/${staff.id}`, [
        { roleId: id, roleName: 'new', clientId: containerId },
      ])
    },
  })
})
