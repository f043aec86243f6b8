// Many tenants at once. One at a time, they are in realms.test.ts.
import t from 'tap'
import { requireAccess } from '../../../../src/index.js'
import { KeySet } from '../../../../src/keycloak/keys/key-set.js'
import {
  controlClock,
  guardedApp,
  handler,
  lastRefusal,
  outcome,
  until,
} from '../../../support/app.js'
import { logoutToken, postLogout, postPush, push } from '../../../support/events.js'
import { makeKey, now, startIssuer } from '../../../support/issuer.js'

const concurrent = { concurrent: true }
const OPTIONS = { audience: 'api', logoutClients: ['web'] }
const key = makeKey('ES256')

async function start(
  t,
  count,
  resolve = () => OPTIONS,
  { ownKeys, ...options } = {},
  declare = undefined,
) {
  const issuer = await startIssuer(t)
  const tenants = Array.from({ length: count }, (_, index) =>
    issuer.realm(`t${index}`, ownKeys ? makeKey('ES256') : key),
  )

  const app = await guardedApp(
    t,
    { tenants: { baseUrl: issuer.baseUrl, resolve }, timeoutSeconds: 30, ...options },
    declare,
  )
  const all = async (claims, some = tenants) =>
    new Set(
      await Promise.all(some.map((each) => outcome(app, '/', each.token(claims), concurrent))),
    )
  return { app, issuer, tenants, all }
}

t.test(
  '500 tenants come at a cold start, and resolve is asked about a bounded number at once',
  async (t) => {
    let [arrived, inFlight, maxInFlight] = [0, 0, 0]
    let release
    const released = new Promise((resolve) => (release = resolve))
    async function resolve() {
      maxInFlight = Math.max(maxInFlight, ++inFlight)
      await released
      inFlight--
      return OPTIONS
    }
    const { all, issuer } = await start(t, 500, resolve, {}, (app) =>
      app.addHook('onRequest', async () => void arrived++).get('/', handler),
    )
    const outcomes = all()
    await until(() => arrived === 500)
    release()
    t.same([await outcomes, issuer.callsTo('/certs'), maxInFlight], [new Set(['ok']), 500, 100])
  },
)

t.test(
  'what real tenants send and we refuse does not use up the cap on forged issuers',
  async (t) => {
    controlClock(t)
    const { app, all, issuer, tenants } = await start(t, 101)
    t.same(
      [await all({ exp: 1 }, tenants.slice(0, 25)), issuer.calls],
      [new Set(['401 token_expired']), []],
    )
    t.same(await all({ aud: 'other' }, tenants.slice(25, 50)), new Set(['401 audience_wrong']))
    for (const tenant of tenants.slice(50, 75)) {
      await postLogout(app, logoutToken(tenant, { sid: 's', aud: 'other' }))
    }
    for (const [at, tenant] of tenants.slice(75, 100).entries()) {
      await postPush(
        app,
        push(tenant, { resource: 'other' }),
        `tenants/t${75 + at}/k_push_not_before`,
      )
    }
    t.equal(await outcome(app, '/', tenants[100].token()), 'ok')
    t.equal(
      await outcome(app, '/', tenants[0].token({ exp: 1, iss: 'https://other.example/realms/t0' })),
      '401 issuer_untrusted',
    )
  },
)

t.test(
  'the news that a tenant has left does not wait for the answers about the others',
  async (t) => {
    let isStuck = false
    const release = []
    t.teardown(() => release.forEach((answer) => answer(OPTIONS)))
    const resolve = (name) =>
      !isStuck
        ? OPTIONS
        : name === 't15'
          ? undefined
          : new Promise((answer) => release.push(answer))
    const { app, all, tenants } = await start(t, 30, resolve, {
      keys: { refreshSeconds: 0.5 },
      timeoutSeconds: 600,
    })
    const token = await tenants[15].token()
    t.same([await all(), await outcome(app, '/', token)], [new Set(['ok']), 'ok'])
    isStuck = true
    await until(async () => (await outcome(app, '/', token)) !== 'ok', 10)
    t.match(
      [await outcome(app, '/', token), lastRefusal(app).hint],
      ['401 issuer_untrusted', 'tenants.resolve returned no options'],
    )
  },
)

t.test(
  "any change in resolve's answer counts, for cached tokens too, and costs no discovery",
  async (t) => {
    let answer = () => ({ ...OPTIONS, rolesFrom: () => ['ADMIN'] })
    const declare = (app) =>
      app.get('/', { preHandler: requireAccess({ issuer: 'any', role: 'ADMIN' }) }, handler)
    const { app, issuer, tenants } = await start(
      t,
      1,
      () => answer(),
      { keys: { refreshSeconds: 0.1 } },
      declare,
    )
    const token = await tenants[0].token()
    const becomes = (expected) =>
      t.resolves(
        until(async () => (await outcome(app, '/', token)) === expected, 10),
        expected,
      )
    t.same([await outcome(app, '/', token), await outcome(app, '/', token)], ['ok', 'ok'])
    answer = () => ({ ...OPTIONS, rolesFrom: () => [] })
    await becomes('403 role_missing')
    answer = () => ({ ...OPTIONS, authorizedParties: ['other'] })
    await becomes('401 client_not_allowed')
    t.equal(issuer.callsTo('/openid-configuration'), 1)

    answer = () => Promise.reject(new Error('database away'))
    await until(() => app.logs.some(({ msg }) => msg === 'realmgate: tenants.resolve failed'))
    t.equal(await outcome(app, '/', token), '401 client_not_allowed', 'no answer changes nothing')
    answer = () => false
    await becomes('503 issuer_unavailable')
  },
)

t.test(
  "a push that names no tenant finds its own by the key, and junk looks at no tenant's keys",
  async (t) => {
    const clock = controlClock(t)
    for (const ownKeys of [true, false]) {
      const { app, all, issuer, tenants } = await start(t, 30, undefined, { ownKeys })
      const tokens = await Promise.all(tenants.map((tenant) => tenant.token()))
      t.same(await all(), new Set(['ok']))
      clock.advance(10)
      const junk = (kid) =>
        postPush(
          app,
          push(tenants[3], { action: 'LOGOUT' }, { ...makeKey('ES256'), kid }),
          'k_logout',
        )
      await junk('the first after a tenant has come')
      const looks = t.intercept(
        KeySet.prototype,
        'keys',
        Object.getOwnPropertyDescriptor(KeySet.prototype, 'keys'),
      )
      issuer.calls.length = 0
      t.same(
        [await junk('unknown'), await junk(tenants[3].key.kid), looks().length, issuer.calls],
        [400, 400, 0, []],
      )
      looks.restore()
      t.equal(
        await postPush(app, push(tenants[3], { action: 'LOGOUT', notBefore: now() }), 'k_logout'),
        200,
      )
      t.same(
        [await outcome(app, '/', tokens[3]), await outcome(app, '/', tokens[4])],
        ['401 token_revoked', ownKeys ? 'ok' : '401 token_revoked'],
      )
    }
  },
)

t.test(
  'among many tenants, such a push with a new key is kept until the refresh brings that key',
  async (t) => {
    const { app, all, tenants } = await start(t, 25, undefined, {
      keys: { refreshSeconds: 2, cooldownSeconds: 0.25 },
    })
    const token = await tenants[0].token({ iat: now() - 10 })
    t.same(await all(), new Set(['ok']))
    const next = makeKey('ES256')
    tenants[0].jwks.push(next.jwk)
    await postPush(app, push(tenants[0], {}, next))
    await t.resolves(
      until(async () => (await outcome(app, '/', token)) === '401 token_revoked', 10),
    )
  },
)
