import { once } from 'node:events'
import basicAuth from '@fastify/basic-auth'
import jwt from '@fastify/jwt'
import rateLimit from '@fastify/rate-limit'
import fastifyStatic from '@fastify/static'
import websocket from '@fastify/websocket'
import Provider from 'oidc-provider'
import t from 'tap'
import WebSocket from 'ws'
import { findFreePort } from '../../../scripts/servers/process.js'
import realmgate from '../../../src/index.js'
import { ask, bareApp, bearer, guardedApp, handler, outcome, until } from '../../support/app.js'
import { makeKey, roles, startRealm } from '../../support/issuer.js'

const realm = await startRealm(t)
const [user, admin] = [await realm.token(roles('USER')), await realm.token(roles('ADMIN'))]

for (const order of ['before', 'after']) {
  t.test(
    `the host's own @fastify/jwt and a rate limit, registered ${order} the plugin`,
    async (t) => {
      const app = bareApp(t)
      const steps = [
        () =>
          app.register(jwt, { secret: 'the secret of the host' }).register(rateLimit, { max: 4 }),
        () => app.register(realmgate, realm.options),
      ]
      for (const step of order === 'before' ? steps : steps.reverse()) await step()
      app
        .get('/', handler)
        .get('/own', { config: { access: 'public' } }, async (request) => request.jwtVerify())
      await app.ready()
      const own = app.jwt.sign({ name: 'own' })
      t.equal((await ask(app, '/own', own)).json().name, 'own')
      t.same(
        [
          await outcome(app, '/', user),
          await outcome(app, '/', own),
          await outcome(app, '/'),
          await outcome(app, '/'),
        ],
        ['ok', '401 algorithm_not_allowed', '401 token_missing', '429'],
      )
    },
  )
}

t.test('one scope on @fastify/basic-auth, and the rest on tokens', async (t) => {
  const app = await guardedApp(
    t,
    { ...realm.options, rules: [{ path: '/legacy/**', access: 'public' }] },
    async (app) => {
      app.get('/api', handler)
      await app.register(
        async (scope) => {
          await scope.register(basicAuth, {
            validate: async (name, password) =>
              name === 'old' && password === 'friend' ? undefined : new Error('no'),
          })
          scope.addHook('onRequest', scope.basicAuth).get('/report', handler)
        },
        { prefix: '/legacy' },
      )
    },
  )
  const basic = { headers: { authorization: `Basic ${btoa('old:friend')}` } }
  t.same(
    [
      await outcome(app, '/legacy/report', undefined, basic),
      await outcome(app, '/api', undefined, basic),
    ],
    ['ok', '401 token_missing'],
  )
  t.match(
    [await outcome(app, '/legacy/report', user), await outcome(app, '/api', user)],
    [/^401/, 'ok'],
  )
})

t.test('the plugin guards its own scope only, so two can stand side by side', async (t) => {
  const other = realm.server.realm('other')
  const app = bareApp(t).get('/outside', handler)
  for (const [prefix, { options }] of [
    ['/a', realm],
    ['/b', other],
  ]) {
    await app.register(
      async (scope) => {
        await scope.register(realmgate, options)
        scope.get('/x', handler)
      },
      { prefix },
    )
  }
  t.same(
    [
      await outcome(app, '/outside'),
      await outcome(app, '/a/x', user),
      await outcome(app, '/b/x', user),
      await outcome(app, '/b/x', other.token()),
    ],
    ['ok', 'ok', '401 issuer_untrusted', 'ok'],
  )
})

t.test("a single-page app's files and fallback are open beside a guarded API", async (t) => {
  const root = t.testdir({
    'index.html': 'the app',
    assets: { 'app.js': 'the script' },
    internal: { 'plan.txt': 'the plan' },
  })
  const api = { path: '/api/**', access: { role: 'USER' } }
  const declare = (wildcard) => async (app) => {
    await app.register(fastifyStatic, { root, wildcard })
    app.get('/api/orders', handler)
    app.setNotFoundHandler({ config: { access: 'public' } }, (_, reply) =>
      reply.sendFile('index.html'),
    )
  }
  const byFile = await guardedApp(
    t,
    {
      ...realm.options,
      rules: [
        api,
        { path: '/**', access: 'public' },
        { path: '/internal/**', access: { role: 'ADMIN' } },
      ],
    },
    declare(false),
  )
  const byWildcard = await guardedApp(
    t,
    { ...realm.options, rules: [api, { path: '/*', access: 'public' }] },
    declare(true),
  )
  for (const app of [byFile, byWildcard]) {
    for (const [path, body] of [
      ['/', 'the app'],
      ['/assets/app.js', 'the script'],
      ['/orders/7', 'the app'],
    ]) {
      t.equal((await ask(app, path)).body, body)
    }
    t.same(
      [await outcome(app, '/api/orders'), await outcome(app, '/api/orders', user)],
      ['401 token_missing', 'ok'],
    )
  }
  t.same(
    [
      await outcome(byFile, '/internal/plan.txt', user),
      (await ask(byFile, '/internal/plan.txt', admin)).body,
    ],
    ['403 role_missing', 'the plan'],
  )
  await t.rejects(
    guardedApp(t, { ...realm.options, rules: [api] }, declare(true)),
    /\/\*: it serves URLs both inside and outside .*wildcard: false/,
  )
})

t.test('a rule guards a WebSocket upgrade, and a refused one leaves no connection', async (t) => {
  const app = await guardedApp(
    t,
    { ...realm.options, rules: [{ path: '/live/**', access: { role: 'ADMIN' } }] },
    async (app) => {
      await app.register(websocket)
      app.get('/live/feed', { websocket: true }, (socket, request) =>
        socket.close(1000, String(request.principal.expiresAt)),
      )
    },
  )
  const url = `${(await app.listen({ host: '127.0.0.1', port: 0 })).replace('http', 'ws')}/live/feed`
  for (const [token, status] of [
    [undefined, 401],
    [user, 403],
  ]) {
    t.match(await once(new WebSocket(url, { headers: bearer(token) }), 'error'), [
      { message: `Unexpected server response: ${status}` },
    ])
  }
  const [, reason] = await once(new WebSocket(url, { headers: bearer(admin) }), 'close')
  t.equal(Number(reason), (await app.realmgate.verify(admin)).expiresAt)
  await t.resolves(
    until(
      () => new Promise((resolve) => app.server.getConnections((_, count) => resolve(count === 0))),
    ),
  )
})

t.test('a token of oidc-provider, which is not Keycloak, passes a role rule', async (t) => {
  const issuer = `http://127.0.0.1:${await findFreePort()}`
  const client = (client_id) => ({
    client_id,
    client_secret: 'secret',
    grant_types: ['client_credentials'],
    redirect_uris: [],
    response_types: [],
  })
  const provider = new Provider(issuer, {
    clients: [client('auditor'), client('visitor')],
    jwks: { keys: [makeKey().privateKey.export({ format: 'jwk' })] },
    ttl: { ClientCredentials: 60 },
    features: {
      devInteractions: { enabled: false },
      clientCredentials: { enabled: true },
      resourceIndicators: {
        defaultResource: () => 'urn:api',
        getResourceServerInfo: () => ({ scope: 'read', accessTokenFormat: 'jwt' }),
      },
    },
    extraTokenClaims: (_, token) => ({ roles: [token.clientId.toUpperCase()] }),
  })
  const server = provider.listen(Number(new URL(issuer).port), '127.0.0.1')
  t.teardown(() => server.close().closeAllConnections())
  await once(server, 'listening')
  const tokenOf = async (name) => {
    const request = {
      method: 'POST',
      headers: { authorization: `Basic ${btoa(`${name}:secret`)}` },
      body: new URLSearchParams({ grant_type: 'client_credentials' }),
    }
    return (await (await fetch(`${issuer}/token`, request)).json()).access_token
  }
  const app = await guardedApp(t, {
    issuer,
    audience: 'urn:api',
    rolesFrom: (claims) => claims.roles,
    rules: [{ path: '/', access: { role: 'AUDITOR' } }],
  })
  t.match((await ask(app, '/', tokenOf('auditor'))).json().principal, {
    clientId: 'auditor',
    roles: ['AUDITOR'],
  })
  t.equal(await outcome(app, '/', tokenOf('visitor')), '403 role_missing')
})
