import t from 'tap'
import { guardedApp, handler, outcome } from '../../support/app.js'
import { createRealm, demoRealm, keycloakUrl } from '../../support/keycloak.js'
import { audienceMapper, groupsMapper, passwordClient, person } from '../../support/realms.js'

const demo = demoRealm()
const ALGORITHMS = ['PS256', 'ES256', 'EdDSA', 'HS256']
const one = await createRealm(t, {
  ...demo,
  roles: {
    realm: [...demo.roles.realm, { name: 'orders:refund' }],
    client: { 'com.example.shop': [{ name: 'edit' }] },
  },
  groups: [{ name: 'staff', realmRoles: ['USER'], subGroups: [{ name: 'night shift' }] }],
  users: [
    ...demo.users,
    person('editor', { clientRoles: { 'com.example.shop': ['edit'] } }),
    person('owl', { groups: ['/staff/night shift'] }),
  ],
  clients: [
    ...demo.clients,
    { clientId: 'com.example.shop' },
    passwordClient('full', { protocolMappers: [audienceMapper, groupsMapper] }),
    passwordClient('rfc9068', { attributes: { 'access.token.header.type.rfc9068': 'true' } }),
    ...ALGORITHMS.map((alg) =>
      passwordClient(alg, { attributes: { 'access.token.signed.response.alg': alg } }),
    ),
  ],
})
const two = await createRealm(t)
const full = (username, form) => one.token(username, { client_id: 'full', ...form })

const routes = {
  '/edit': { role: { client: 'com.example.shop', name: 'edit' } },
  '/night': { anyGroup: ['/staff/night shift'] },
  '/staff': { anyGroup: ['/staff'] },
  '/user': { role: 'USER' },
  '/refund': { role: 'orders:refund' },
  '/phone': { scopes: ['phone'] },
}
const app = await guardedApp(t, { ...one.options, keys: { cooldownSeconds: 0 } }, (app) => {
  for (const [path, access] of Object.entries(routes)) {
    app.get(path, { config: { access } }, handler)
  }
})

t.test('client roles, groups and scopes', async (t) => {
  const [editor, owl] = [await full('editor'), await full('owl')]
  t.same(
    [await outcome(app, '/edit', editor), await outcome(app, '/edit', owl)],
    ['ok', '403 role_missing'],
  )
  t.same(
    [await outcome(app, '/night', owl), await outcome(app, '/night', editor)],
    ['ok', '403 group_missing'],
  )
  t.same(
    [await outcome(app, '/user', owl), await outcome(app, '/staff', owl)],
    ['ok', '403 group_missing'],
    "a parent's roles come along, its membership does not",
  )
  t.same(
    [
      await outcome(app, '/phone', full('owl', { scope: 'phone' })),
      await outcome(app, '/phone', owl),
    ],
    ['ok', '403 scope_missing'],
  )
})

t.test(
  'a composite role made while the service runs grants its permissions with the next token',
  async (t) => {
    const before = await full('guest')
    await one.admin('POST', '/roles', { name: 'SUPPORT' })
    await one.admin('POST', '/roles/SUPPORT/composites', [
      await one.admin('GET', '/roles/orders:refund'),
    ])
    await one.admin('POST', `/users/${await one.userId('guest')}/role-mappings/realm`, [
      await one.admin('GET', '/roles/SUPPORT'),
    ])
    t.same(
      [await outcome(app, '/refund', before), await outcome(app, '/refund', full('guest'))],
      ['403 role_missing', 'ok'],
    )
  },
)

t.test('other algorithms, and the RFC 9068 header', async (t) => {
  for (const client_id of [...ALGORITHMS, 'rfc9068']) {
    t.equal(
      await outcome(app, '/user', one.token('user', { client_id })),
      client_id === 'HS256' ? '401 algorithm_not_allowed' : 'ok',
      client_id,
    )
  }
})

t.test("one realm's SUPER_ADMIN is not another's, as realms or as tenants", async (t) => {
  const tenants = {
    baseUrl: keycloakUrl,
    resolve: (name) => ([one.name, two.name].includes(name) ? { audience: 'demo-api' } : undefined),
  }
  for (const options of [{ realms: [one.options, two.options] }, { tenants }]) {
    const app = await guardedApp(t, options, (app) =>
      app
        .get('/', handler)
        .get('/root', { config: { access: { issuer: one.issuer, role: 'SUPER_ADMIN' } } }, handler),
    )
    const [ours, theirs] = [await one.token('super-admin'), await two.token('super-admin')]
    t.same([await outcome(app, '/', ours), await outcome(app, '/', theirs)], ['ok', 'ok'])
    t.same(
      [await outcome(app, '/root', ours), await outcome(app, '/root', theirs)],
      ['ok', '403 access_denied'],
    )
  }
})
