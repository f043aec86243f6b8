// Whatever a callback of the app does, it admits nobody by accident and never ends the process.
import t from 'tap'
import realmgate, { requireAccess } from '../../../src/index.js'
import { ask, bareApp, guardedApp, handler, outcome } from '../../support/app.js'
import { keycloakModel } from '../../support/keycloak-model.js'

const server = keycloakModel()
const realm = server.realm()
const token = realm.token(realm.user())
const outage = new Error('the database is down')
const FAILURES = {
  throws: () => {
    throw outage
  },
  rejects: async () => {
    throw outage
  },
  'rejects with nothing': () => Promise.reject(),
  'returns a thenable that rejects': () => ({ then: (_resolve, reject) => reject(outage) }),
}

t.test(
  "a check's error goes to the error handler, and the route's handler does not run",
  async (t) => {
    for (const [how, check] of Object.entries(FAILURES)) {
      const [errors, codes] = [[], []]
      const onDecision = ({ code }) => codes.push(code)
      const app = await guardedApp(t, { ...realm.options, onDecision }, (app) => {
        app.setErrorHandler(
          async (error, _request, reply) => (errors.push(error), reply.code(502).send()),
        )
        app.get('/config', { config: { access: { check } } }, handler)
        app.get('/guard', { preHandler: requireAccess({ check }) }, handler)
        app.get(
          '/no-choice',
          { config: { access: { anyOf: [{ acr: ['gold'] }, { check }] } } },
          handler,
        )
        app.get(
          '/choice',
          { config: { access: { anyOf: [{ check }, { role: 'USER' }] } } },
          handler,
        )
        app.get('/can', (request) => request.realmgate.can({ check }))
      })
      for (const path of ['/config', '/guard', '/no-choice']) {
        t.same(
          [await outcome(app, path, token), codes.at(-1)],
          ['502', 'check_failed'],
          `${how} ${path}`,
        )
      }
      t.equal(await outcome(app, '/can', token), '502', how)
      errors.push(await app.realmgate.follow(token, { access: { check } }).catch((error) => error))
      const isOwnError = (error) =>
        how.includes('nothing') ? /a check function threw/.test(error.message) : error === outage
      t.same(errors.map(isOwnError), Array(5).fill(true), how)
      t.equal(await outcome(app, '/choice', token), 'ok', 'another choice may still admit')
    }
  },
)

t.test('no other callback that fails ends the process, or admits', async (t) => {
  const { issuer, audience, fetch } = realm.options
  const client = (credential) => ({ introspection: { clientId: 'api', ...credential } })
  const bound = realm.token(realm.user(), { cnf: { 'x5t#S256': 'abc' } })
  const UNAVAILABLE = '503 issuer_unavailable'
  for (const [how, fail] of Object.entries(FAILURES)) {
    for (const [name, options, access, expected, caller = token] of [
      ['rolesFrom', { rolesFrom: fail }, { role: 'USER' }, '403 role_missing'],
      ['alias', {}, { organization: { alias: fail } }, '403 organization_missing'],
      ['resource', {}, { permissions: [{ resource: fail }] }, '403 permission_missing'],
      [
        'clientCertificate',
        { clientCertificate: fail },
        'authenticated',
        '401 proof_invalid',
        bound,
      ],
      ['onDecision', { onDecision: fail }, { role: 'ADMIN' }, '403 role_missing'],
      ['fetch', { fetch: fail }, 'authenticated', UNAVAILABLE],
      ['clientSecret', client({ clientSecret: fail }), { introspect: true }, UNAVAILABLE],
      ['privateKey', client({ privateKey: fail }), { introspect: true }, UNAVAILABLE],
      ['clientAssertion', client({ clientAssertion: fail }), { introspect: true }, UNAVAILABLE],
    ]) {
      const app = await guardedApp(t, { ...realm.options, ...options }, (app) =>
        app.get('/', { config: { access } }, handler),
      )
      t.equal(await outcome(app, '/', caller), expected, `${name} ${how}`)
    }
    const tenants = { baseUrl: server.baseUrl, resolve: fail }
    const app = await guardedApp(t, { issuer: `${issuer}-other`, audience, fetch, tenants })
    t.equal(await outcome(app, '/', token), UNAVAILABLE, `resolve ${how}`)
  }
})

t.test("an error handler's edit of a cached refusal reaches no other request", async (t) => {
  const app = bareApp(t).setErrorHandler(async (error, { id }) => {
    const seen = [error.message, error.statusCode, error.reason.actual]
    Object.assign(error, { message: `edited for ${id}`, statusCode: 404 })
    error.reason.actual = 'edited'
    return seen
  })
  await app.register(realmgate, realm.options)
  const denied = { permissions: [{ resource: 'orders', scope: 'view' }] }
  app.get('/permission', { config: { access: denied } }, handler).get('/', handler)
  const inactive = realm.token(realm.user({ enabled: false }), { lightweight: true })
  app.get('/verify', { config: { access: 'public' } }, () => app.realmgate.verify(inactive))
  for (const [path, caller] of [['/permission', token], ['/', inactive], ['/verify']]) {
    const [first, second, third] = [
      await ask(app, path, caller),
      await ask(app, path, caller),
      await ask(app, path, caller),
    ]
    t.same(
      [second.body, third.body, third.statusCode],
      [first.body, first.body, first.statusCode],
      path,
    )
    t.notMatch(first.body, 'edited')
  }
})

t.test('no part of a token reaches the log when a gateway quotes the request', async (t) => {
  const QUOTES = {
    whole: (request) => request,
    cut: (request) => request.slice(0, 200),
    'the end': (request) => request.slice(-250),
    encoded: encodeURIComponent,
  }
  for (const [name, quote] of Object.entries(QUOTES)) {
    for (const throws of [false, true]) {
      async function fetch(url, init) {
        if (!init.body) return server.fetch(url, init)
        const text = `Blocked: ${quote(init.body)}`
        if (throws) throw new Error(text)
        return Response.json({ error: text, error_description: text }, { status: 400 })
      }
      const app = await guardedApp(t, { ...realm.options, fetch, timeoutSeconds: 0.2 }, (app) => {
        app.get('/introspect', { config: { access: { introspect: true } } }, handler)
        app.get(
          '/permission',
          { config: { access: { permissions: [{ resource: 'orders' }] } } },
          handler,
        )
        app.get('/exchange', (request) => request.realmgate.tokenFor('stock'))
      })
      for (const path of ['/introspect', '/permission', '/exchange']) await ask(app, path, token)
      const log = JSON.stringify(app.logs)
      t.match(log, 'Blocked', name)
      t.same(
        token.match(/[\w-]{20}/g).filter((part) => log.includes(part)),
        [],
        name,
      )
    }
  }
})
