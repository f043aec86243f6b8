// Each way to state or ask for `impersonated: false`. The kits' contract has the real Keycloak.
import t from 'tap'
import browser from '../../../src/browser/index.js'
import { requireAccess } from '../../../src/index.js'
import { startTestIssuer } from '../../../src/testing/index.js'
import { ask, guardedApp, handler, outcome } from '../../support/app.js'
import { realmgateJson, saveApp, saveJson } from '../../support/cli.js'
import { kitRealm } from '../../support/kit-realm.js'

const DENIED = '403 access_denied'
const issuer = await startTestIssuer({ realmFile: saveJson(kitRealm()) })
t.teardown(issuer.close)
const introspection = { clientId: 'orders', clientSecret: 'orders-secret' }
const options = { issuer: issuer.url, audience: 'orders', introspection }
const own = { impersonated: false }
/** No client of this realm has the mappers, so only introspection tells the two apart. */
const tokens = async () => [
  await issuer.token({ username: 'ann' }),
  await issuer.token({ username: 'ann', impersonator: 'sam' }),
]

t.test('it holds wherever a requirement can stand', async (t) => {
  const app = await guardedApp(
    t,
    { ...options, rules: [{ path: '/rule', access: own }] },
    (app) => {
      app.get('/plain', handler).get('/rule', handler)
      app.get('/guard', { preHandler: requireAccess(own) }, handler)
      app.get(
        '/choice',
        { config: { access: { anyOf: [{ role: 'STAFF' }, { anyOf: [own] }] } } },
        handler,
      )
      app.get('/check', { config: { access: { anyOf: [{ check: () => false }, own] } } }, handler)
      app.register(async (scope) =>
        scope.addHook('onRequest', requireAccess(own)).get('/scope', handler),
      )
      app.get('/asks', async ({ realmgate }) => [
        await realmgate.can(own),
        await realmgate.mayCall('GET /rule'),
      ])
    },
  )
  for (const path of ['/rule', '/guard', '/choice', '/check', '/scope']) {
    const outcomes = []
    for (const token of await tokens()) {
      // The token is cached first, which lets other routes admit it at once.
      for (const each of ['/plain', '/plain', path]) outcomes.push(await outcome(app, each, token))
    }
    t.strictSame(outcomes, ['ok', 'ok', 'ok', 'ok', 'ok', DENIED], path)
  }
  const [plain, hidden] = await tokens()
  t.strictSame(
    [(await ask(app, '/asks', plain)).json(), (await ask(app, '/asks', hidden)).json()],
    [
      [true, true],
      [false, false],
    ],
  )

  const [first, second] = await tokens()
  await t.rejects(app.realmgate.follow(second, { access: own }), { code: 'access_denied' })
  const followed = await app.realmgate.follow(first, { access: own })
  await t.rejects(followed.renew((await tokens())[1]), { code: 'access_denied' })
})

t.test('an impersonator is refused, and not asked to step up', async (t) => {
  const access = { ...own, maxAgeSeconds: 60 }
  const app = await guardedApp(t, options, (app) => {
    app.get('/route', { config: { access } }, handler)
    app.register(async (scope) =>
      scope.addHook('preHandler', requireAccess(access)).get('/scope', handler),
    )
  })
  for (const path of ['/route', '/scope']) {
    const [plain, hidden] = await tokens()
    t.strictSame(
      [await outcome(app, path, plain), await outcome(app, path, hidden)],
      ['401 step_up_required', DENIED],
    )
  }
})

t.test('a cookie session that Keycloak has ended is cleared', async (t) => {
  const app = await guardedApp(t, options, async (app) => {
    await app.register(browser, {
      clientId: 'web',
      clientSecret: 'web-secret',
      appUrl: 'https://shop.example',
      cookieSecrets: ['s'.repeat(32)],
    })
    app.get('/', { config: { access: own } }, handler)
  })
  const cookie = await issuer.signIn(app, 'olga')
  await issuer.logout('olga')
  t.match(
    String((await app.inject({ url: '/', headers: { cookie } })).headers['set-cookie']),
    /Max-Age=0/i,
  )
})

t.test('without an answer from Keycloak, it does not pass', async (t) => {
  const route = (app) => app.get('/', { config: { access: own } }, handler)
  const fetchWithoutIntrospection = async (url, init) =>
    String(url).endsWith('/introspect') ? new Response('', { status: 500 }) : fetch(url, init)
  const app = await guardedApp(t, { ...options, fetch: fetchWithoutIntrospection }, route)
  t.equal(await outcome(app, '/', (await tokens())[0]), '503 issuer_unavailable')
  await t.rejects(
    guardedApp(t, { issuer: issuer.url, audience: 'orders' }, route),
    /impersonated, which needs the introspection option/,
  )
  t.throws(() => requireAccess({ impersonated: true }), /must be false/)
})

t.test('the form of Keycloak 26.8, which exchanges no such token', async (t) => {
  const refusing = async (url, init) =>
    String(init.body).includes('token-exchange')
      ? Response.json({ error: 'invalid_request', error_description: 'Refused' }, { status: 400 })
      : fetch(url, init)
  const app = await guardedApp(t, { ...options, fetch: refusing }, (app) => {
    app.get('/own', { config: { access: own } }, handler)
    app.get('/stock', (request) => request.realmgate.tokenFor('stock'))
  })
  const token = await issuer.token({
    username: 'ann',
    claims: { act: { sub: 'id-1', preferred_username: 'sam' } },
  })
  t.strictSame((await app.realmgate.verify(token)).actor, { subject: 'id-1', username: 'sam' })
  t.strictSame(
    [
      await outcome(app, '/own', token),
      await outcome(app, '/stock', token),
      await outcome(app, '/stock', (await tokens())[0]),
    ],
    [DENIED, DENIED, '503 issuer_unavailable'],
  )
})

t.test('explain asks Keycloak too, and diff finds its removal', async (t) => {
  const env = { KEYCLOAK_ISSUER: issuer.url }
  const appWith = (access) =>
    saveApp({ audience: 'orders', introspection }, JSON.stringify({ '/': access }))
  const statuses = []
  for (const token of await tokens()) {
    statuses.push(
      (await realmgateJson(['explain', token, '--route', '/', '--app', appWith(own)], { env }))
        .exit,
    )
  }
  t.strictSame(statuses, [0, 1])
  const file = saveJson(kitRealm())
  const diff = async (old, current) =>
    (
      await realmgateJson(
        ['diff', file, file, '--old-app', appWith(old), '--app', appWith(current)],
        { env },
      )
    ).exit
  t.strictSame([await diff(own, 'authenticated'), await diff('authenticated', own)], [1, 0])
})
