// Keycloak sends nothing twice, so nothing on our side may drop a valid event.
import basicAuth from '@fastify/basic-auth'
import cookie from '@fastify/cookie'
import csrf from '@fastify/csrf-protection'
import fastifyExpress from '@fastify/express'
import rateLimit from '@fastify/rate-limit'
import underPressure from '@fastify/under-pressure'
import express from 'express'
import t from 'tap'
import realmgate from '../../../../src/index.js'
import { bareApp, controlClock, guardedApp, handler, outcome, times } from '../../../support/app.js'
import { logoutToken, postLogout, postPush, push } from '../../../support/events.js'
import { makeKey, now, startRealm } from '../../../support/issuer.js'

const REVOKED = '401 token_revoked'
const realm = await startRealm(t)
const options = { ...realm.options, logoutClients: ['web'] }

const OBSTACLES = {
  '@fastify/rate-limit': [429, (app) => app.register(rateLimit, { max: 3 })],
  '@fastify/rate-limit in preHandler': [
    429,
    (app) => app.register(rateLimit, { max: 3, hook: 'preHandler' }),
  ],
  'a rate limit as a hook': [
    429,
    (app) =>
      app
        .register(rateLimit, { global: false })
        .after(() => app.addHook('onRequest', app.rateLimit({ max: 3 }))),
  ],
  '@fastify/under-pressure': [
    503,
    (app) =>
      app.register(underPressure, { healthCheck: async () => false, healthCheckInterval: 60_000 }),
  ],
  '@fastify/csrf-protection': [
    403,
    (app) =>
      app
        .register(cookie)
        .register(csrf)
        .after(() => app.addHook('onRequest', app.csrfProtection)),
  ],
  '@fastify/basic-auth': [
    401,
    (app) =>
      app
        .register(basicAuth, { validate: async () => {} })
        .after(() => app.addHook('onRequest', app.basicAuth)),
  ],
  'Express middleware that reads the body and answers': [
    418,
    (app) =>
      app
        .register(fastifyExpress)
        .after(() =>
          app.use(express.urlencoded()).use((_request, response) => response.status(418).end()),
        ),
  ],
}

for (const [name, [status, add]] of Object.entries(OBSTACLES)) {
  t.test(`${name} sheds no event, and still holds for the app's routes`, async (t) => {
    for (const order of ['before', 'after']) {
      const app = bareApp(t)
      const steps = [() => add(app), () => app.register(realmgate, options)]
      for (const step of order === 'before' ? steps : steps.reverse()) await step()
      app.post('/', { config: { access: 'public' } }, handler)
      const url = await app.listen({ host: '127.0.0.1', port: 0 })
      const post = async (path, body) => (await fetch(url + path, { method: 'POST', body })).status
      const statuses = []
      for (let sid = 0; sid < 5; sid++) {
        statuses.push(
          await post(
            '/auth/backchannel-logout',
            new URLSearchParams({ logout_token: await logoutToken(realm, { sid: `s${sid}` }) }),
          ),
        )
        statuses.push(
          await post(
            '/auth/k_push_not_before',
            await push(realm, { notBefore: now() - 100 + sid }),
          ),
        )
        await t.rejects(
          app.realmgate.verify(await realm.token({ sid: `s${sid}`, iat: now() - 5 })),
          { code: 'token_revoked' },
        )
      }
      // What writes to the socket by itself keeps its status.
      t.same(new Set(statuses), new Set([status === 418 ? 418 : 200]), order)
      t.ok((await times(5, () => post('/'))).includes(status))
    }
  })
}

t.test("the app's hooks still run for an event, each once", async (t) => {
  const app = bareApp(t)
  const stages = ['onRequest', 'preParsing', 'preHandler', 'onSend', 'onResponse']
  for (const stage of stages) app.addHook(stage, async () => void app.handled.push(stage))
  await app.register(realmgate, options)
  t.same([await postLogout(app, logoutToken(realm, { sid: 's' })), app.handled], [200, stages])
})

t.test('a body that is too large is refused', async (t) => {
  const url = await (await guardedApp(t, options)).listen({ host: '127.0.0.1', port: 0 })
  t.equal(
    (await fetch(`${url}/auth/k_logout`, { method: 'POST', body: 'x'.repeat(20_000) })).status,
    413,
  )
})

t.test('the algorithms option is for access tokens, not for events', async (t) => {
  const clock = controlClock(t)
  const realm = await startRealm(t)
  const forTokens = makeKey('ES256')
  realm.jwks.push(forTokens.jwk)
  const app = await guardedApp(t, {
    ...realm.options,
    logoutClients: ['web'],
    algorithms: ['ES256'],
  })
  const [one, two] = await times(2, (index) => realm.token({ sid: `s${index}` }, {}, forTokens))
  t.same(
    [
      await postLogout(app, logoutToken(realm, { sid: 's0' })),
      await outcome(app, '/', one),
      await outcome(app, '/', two),
    ],
    [200, REVOKED, 'ok'],
  )
  clock.advance(1)
  t.same([await postPush(app, push(realm)), await outcome(app, '/', two)], [200, REVOKED])
  t.equal(await outcome(app, '/', realm.token()), '401 algorithm_not_allowed')

  const symmetric = { alg: 'HS256', kid: 'x', privateKey: Buffer.alloc(32) }
  t.equal(await postLogout(app, logoutToken(realm, { sid: 's' }, {}, symmetric)), 400)
  t.match(app.logs.findLast(({ hint }) => hint).hint, 'ID token signature algorithm')
})

t.test('our clock refuses no event, and no event reaches past its own expiry', async (t) => {
  const clock = controlClock(t)
  const app = await guardedApp(t, options)
  const start = now()
  const token = (claims) => realm.token({ exp: start + 3000, ...claims })
  const events = {
    'when we are 10 s behind': { iat: start + 10, exp: start + 130 },
    'when we are 10 min ahead': { iat: start - 600, exp: start - 480 },
    'without exp': { iat: start, exp: undefined },
  }
  for (const [sid, times] of Object.entries(events)) {
    const ended = await token({ sid, iat: Math.min(times.iat, start) })
    t.same(
      [
        await outcome(app, '/', ended),
        await postLogout(app, logoutToken(realm, { sid, ...times })),
        await outcome(app, '/', ended),
      ],
      ['ok', 200, REVOKED],
      sid,
    )
  }
  t.equal(
    await outcome(app, '/', token({ sid: 'when we are 10 min ahead' })),
    'ok',
    'a late event ends no newer token',
  )

  const old = await token({ iat: start - 700 })
  t.equal(
    await postPush(app, push(realm, { notBefore: start - 650, expiration: start - 620 })),
    200,
  )
  t.same(
    [await outcome(app, '/', old), await outcome(app, '/', token({ iat: start - 650 }))],
    [REVOKED, 'ok'],
  )

  t.equal(
    await postLogout(app, logoutToken(realm, { sid: 'odd', iat: start + 1e6, exp: start + 20 })),
    200,
  )
  clock.advance(20)
  t.same(
    [
      await outcome(app, '/', token({ sid: 'odd', iat: start + 19 })),
      await outcome(app, '/', token({ sid: 'odd' })),
    ],
    [REVOKED, 'ok'],
  )
})
