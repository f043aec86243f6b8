// Two APIs on the real Keycloak: `orders` calls `stock`, as its caller or as itself.
import { decodeJwt } from 'jose'
import t from 'tap'
import { ask, bearer, guardedApp, outcome, until } from '../../support/app.js'
import { realmgateJson, saveJson } from '../../support/cli.js'
import { createRealm, keycloakUrl } from '../../support/keycloak.js'
import { mapper, passwordClient, person } from '../../support/realms.js'

const audienceOf = (id) => mapper('oidc-audience-mapper', { 'included.client.audience': id })
const EXCHANGE = { 'standard.token.exchange.enabled': 'true' }
const api = (clientId, more) => ({
  clientId,
  secret: 'secret',
  standardFlowEnabled: false,
  serviceAccountsEnabled: true,
  fullScopeAllowed: false,
  attributes: EXCHANGE,
  protocolMappers: [audienceOf('stock')],
  ...more,
})
const account = (id) => ({
  username: `service-account-${id}`,
  enabled: true,
  serviceAccountClientId: id,
  realmRoles: ['USER'],
  clientRoles: { 'realm-management': ['view-events'] },
})
const WITH_ORGANIZATION = ['basic', 'roles', 'organization']
const apis = [
  api('orders', {
    defaultClientScopes: ['basic', 'roles', 'profile'],
    optionalClientScopes: ['realmgate-watch', 'phone', 'organization'],
  }),
  api('stock', { attributes: {}, protocolMappers: [] }),
  api('widening', { defaultClientScopes: WITH_ORGANIZATION }),
  api('light', {
    protocolMappers: [
      mapper('oidc-audience-mapper', {
        'included.client.audience': 'stock',
        'lightweight.claim': 'true',
      }),
      mapper('oidc-sub-mapper', { 'lightweight.claim': 'true' }),
    ],
    attributes: { ...EXCHANGE, 'client.use.lightweight.access.token.enabled': 'true' },
    defaultClientScopes: WITH_ORGANIZATION,
  }),
  api('plain', { attributes: {}, serviceAccountsEnabled: false }),
  api('full', { fullScopeAllowed: true }),
]
const json = {
  realm: 'shop',
  enabled: true,
  adminEventsEnabled: true,
  eventsEnabled: true,
  organizationsEnabled: true,
  attributes: { CreateDefaultClientScopes: 'true' },
  clientScopes: [{ name: 'realmgate-watch', protocol: 'openid-connect' }],
  roles: { realm: [{ name: 'USER' }, { name: 'ADMIN' }] },
  users: [
    ...['ann', 'bob', 'cy'].map((name) => person(name, { realmRoles: ['USER', 'ADMIN'] })),
    ...['orders', 'stock'].map(account),
  ],
  organizations: [
    { name: 'acme', members: [{ username: 'ann' }, { username: 'bob' }] },
    { name: 'beta', members: [{ username: 'ann' }] },
  ],
  clients: [
    ...apis,
    api('outsider'),
    api('retired', { enabled: false }),
    passwordClient('narrow', { fullScopeAllowed: false, protocolMappers: [audienceOf('full')] }),
    passwordClient('demo-cli', {
      protocolMappers: apis
        .map(({ clientId }) => clientId)
        .filter((id) => id !== 'stock')
        .map(audienceOf),
    }),
  ],
  scopeMappings: ['orders', 'narrow'].map((client) => ({ client, roles: ['USER'] })),
  clientScopeMappings: {
    'realm-management': [{ client: 'stock' }, { clientScope: 'realmgate-watch' }].map((holder) => ({
      ...holder,
      roles: ['view-events'],
    })),
  },
}
const realm = await createRealm(t, json)
const WATCH = { watch: { everySeconds: 0.5 } }
const optionsOf = (clientId, more) => ({
  issuer: realm.issuer,
  audience: clientId,
  introspection: { clientId, clientSecret: 'secret' },
  timeoutSeconds: 20,
  ...more,
})

const stock = await guardedApp(t, optionsOf('stock', WATCH), (app) =>
  app.get('/items', async ({ principal }) => principal),
)
const stockUrl = `${await stock.listen({ host: '127.0.0.1', port: 0 })}/items`
const callStock = async (token) => (await fetch(stockUrl, { headers: bearer(token) })).json()

const start = (t, clientId, more) =>
  guardedApp(t, optionsOf(clientId, more), (app) => {
    app.get('/stock', async (request) => callStock(await request.realmgate.tokenFor('stock')))
    // This returns the token, or the message that the app's own code would see.
    app.get('/token/:audience', ({ realmgate, params, query }) =>
      realmgate
        .tokenFor(params.audience, {
          scopes: query.scope && [query.scope],
          roles: query.role && [query.role],
        })
        .catch(({ message }) => message),
    )
  })
const orders = await start(t, 'orders', WATCH)

t.test(
  "a user's call passes through two APIs, and stops at both once the user is disabled",
  async (t) => {
    const token = await realm.token('bob', { scope: 'organization' })
    t.has(await callStock(token), { code: 'audience_wrong' })
    const seen = (await ask(orders, '/stock', token)).json()
    t.same(
      [seen.username, seen.clientId, seen.claims.aud, seen.roles, seen.organizations],
      ['bob', 'orders', 'stock', ['USER'], { acme: [] }],
    )
    const exchanged = (await ask(orders, '/token/stock', token)).body
    await realm.admin('PUT', `/users/${await realm.userId('bob')}`, { enabled: false })
    t.teardown(async () =>
      realm.admin('PUT', `/users/${await realm.userId('bob')}`, { enabled: true }),
    )
    await t.resolves(
      until(async () => (await outcome(orders, '/stock', token)) === '401 token_inactive'),
    )
    await t.resolves(until(async () => (await callStock(exchanged)).code === 'token_inactive'))
  },
)

t.test("the new token has the caller's organizations, and no others", async (t) => {
  for (const [scope, expected] of [
    ['profile', []],
    ['organization:acme', ['acme']],
    ['organization:*', ['acme', 'beta']],
  ]) {
    const { organizations } = (await ask(orders, '/stock', realm.token('ann', { scope }))).json()
    t.same(Object.keys(organizations).sort(), expected, scope)
  }
  // As a default scope, "organization" adds the only organization of a user who has one.
  for (const [clientId, fix] of [
    ['widening', /make "organization" Optional/],
    ['light', /Turn off "Always use lightweight access token"/],
  ]) {
    t.match((await ask(await start(t, clientId), '/token/stock', realm.token('bob'))).body, fix)
  }
  const widening = await start(t, 'widening')
  const narrow = await ask(widening, '/stock', realm.token('ann', { scope: 'organization:beta' }))
  t.same(narrow.json().organizations, { beta: [] })
})

t.test('a failed exchange names the setting to change', async (t) => {
  const token = await realm.token('cy')
  for (const [app, path, expected] of [
    [
      await start(t, 'plain'),
      '/token/stock',
      /Switch on "Standard Token Exchange" under Clients > "plain"/,
    ],
    [orders, '/token/plain', /Add an Audience mapper for "plain" under Clients > "orders"/],
    [orders, '/token/retired', /client "retired"/],
    [orders, '/token/nobody', /The realm has no client "nobody"/],
    [orders, '/token/stock?scope=unheard-of', /Check the scopes argument/],
    [
      await start(t, 'outsider', { audience: 'orders' }),
      '/token/stock',
      /Audience mapper for "outsider"/,
    ],
    [
      await start(t, 'orders', { introspection: { clientId: 'orders', clientSecret: 'wrong' } }),
      '/token/stock',
      /introspection.clientSecret/,
    ],
  ]) {
    t.match((await ask(app, path, token)).body, expected)
  }
  t.same(
    orders.realmgate.status().problems.filter(({ code }) => code === 'credentials_rejected'),
    [],
  )
})

t.test('without watch, a token whose session has ended is not exchanged', async (t) => {
  const [app, token] = [await start(t, 'orders'), await realm.token('cy')]
  await realm.admin('POST', `/users/${await realm.userId('cy')}/logout`)
  t.equal(await outcome(app, '/stock', token), '401 token_inactive')
})

t.test('a service token', async (t) => {
  t.has(await callStock(await orders.realmgate.serviceToken()), {
    username: 'service-account-orders',
    roles: ['USER'],
  })
  t.match(decodeJwt(await orders.realmgate.serviceToken({ scopes: ['phone'] })).scope, 'phone')
  await t.rejects(orders.realmgate.serviceToken({ scopes: ['unheard-of'] }), /scopes argument/)
  await t.rejects((await start(t, 'plain')).realmgate.serviceToken(), /Service account roles/)
  await t.rejects((await start(t, 'light')).realmgate.serviceToken(), /lightweight/)
  t.notMatch(JSON.stringify(decodeJwt(await orders.realmgate.serviceToken())), 'view-events')
  t.same(orders.realmgate.status().problems, [], 'watch still reads the events')
})

t.test('a service token with view-events is handed out only for the admin API', async (t) => {
  await t.rejects(stock.realmgate.serviceToken(), /create the scope realmgate-watch/)
  const headers = bearer(await stock.realmgate.serviceToken({ admin: true }))
  t.equal(
    (await fetch(`${keycloakUrl}/admin/realms/${realm.name}/events`, { headers })).status,
    200,
  )
})

t.test(
  "a narrow token gains none of the user's other roles, unless the call names them",
  async (t) => {
    const [app, token] = [await start(t, 'full'), await realm.token('ann', { client_id: 'narrow' })]
    t.same(decodeJwt(token).realm_access.roles, ['USER'])
    t.equal(await outcome(app, '/stock', token), '403 access_denied')
    t.match((await ask(app, '/token/stock', token)).body, 'roles: ["ADMIN"]')
    const named = (await ask(app, '/token/stock?role=ADMIN', token)).body
    t.same((await callStock(named)).roles.sort(), ['ADMIN', 'USER'])
    t.equal(
      await outcome(app, '/stock', realm.token('ann')),
      'ok',
      'a caller who has them keeps them',
    )
  },
)

t.test('check warns of full scope with exchange', async (t) => {
  const env = { KEYCLOAK_AUDIENCE: 'orders', KEYCLOAK_WATCH: 'true' }
  const { problems } = await realmgateJson(['check', '--realm', saveJson(json)], { env })
  t.match(
    problems.filter(({ code }) => /exchange|view_events/.test(code)),
    { length: 1, 0: { level: 'warning', code: 'exchange_full_scope', message: /^"full"/ } },
  )
})
