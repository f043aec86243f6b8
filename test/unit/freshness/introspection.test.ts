import t from 'tap'
import { requireAccess } from '../../../src/index.js'
import {
  ask,
  controlClock,
  guardedApp,
  handler,
  lastRefusal,
  outcome,
  times,
  until,
} from '../../support/app.js'
import { logoutToken, postLogout } from '../../support/events.js'
import { FAULT_NAMES, makeKey, roles, startRealm } from '../../support/issuer.js'

const ACTIVE = { active: true, sub: 'subject-1', aud: 'api', azp: 'web', ...roles('ADMIN') }

async function setUp(t, more = {}) {
  const realm = await startRealm(t, makeKey('ES256'))
  const app = await guardedApp(
    t,
    {
      ...realm.options,
      introspection: { clientId: 'api', clientSecret: 's:e cret' },
      authorizedParties: ['web'],
      ...more,
    },
    async (app) => {
      app.get('/', { config: { access: { role: 'ADMIN' } } }, handler)
      app.get('/live', { config: { access: { role: 'ADMIN', introspect: true } } }, handler)
      await app.register(async (scope) =>
        scope
          .addHook('preHandler', requireAccess({ role: 'ADMIN', introspect: true }))
          .get('/hook', handler),
      )
    },
  )
  await until(app.realmgate.isReady)
  const answer = (body) => void (realm.introspect = () => body)
  answer(ACTIVE)
  return {
    realm,
    app,
    answer,
    calls: () => realm.server.callsTo('/introspect'),
    light: () => realm.token({ sub: undefined, aud: undefined }),
  }
}

t.test('introspect: true asks on each request, and only there', async (t) => {
  const { realm, app, answer, calls } = await setUp(t)
  const token = await realm.token(roles('ADMIN'))
  realm.introspect = (asked, { authorization }) => (
    t.same([asked, atob(authorization.slice(6))], [token, 'api:s%3Ae%20cret']),
    ACTIVE
  )
  t.same(
    [
      await outcome(app, '/', token),
      await outcome(app, '/live', token),
      await outcome(app, '/hook', token),
      calls(),
    ],
    ['ok', 'ok', 'ok', 2],
  )
  for (const path of ['/live', '/hook']) {
    answer({ ...ACTIVE, realm_access: undefined })
    t.equal(
      await outcome(app, path, token),
      '403 role_missing',
      "the token's own roles do not stand in",
    )
    answer({ active: false })
    t.equal(await outcome(app, path, token), '401 token_inactive')
  }
  t.equal(await outcome(app, '/', token), 'ok')
})

t.test(
  'a lightweight token is checked locally first, then its answer is shared and kept',
  async (t) => {
    const clock = controlClock(t)
    const { realm, app, answer, calls, light } = await setUp(t)
    for (const [claims, code] of [
      [{ exp: 1 }, 'token_expired'],
      [{ azp: 'other' }, 'client_not_allowed'],
      [{ aud: 'other' }, 'audience_wrong'],
      [{ typ: 'ID' }, 'token_type_wrong'],
    ]) {
      t.equal(
        await outcome(app, '/', realm.token({ sub: undefined, aud: undefined, ...claims })),
        `401 ${code}`,
      )
    }
    const token = await light()
    t.same(
      [new Set(await times(20, () => outcome(app, '/', token))), calls()],
      [new Set(['ok']), 1],
    )
    t.match(await app.realmgate.verify(token), {
      subject: 'subject-1',
      issuer: realm.url,
      roles: ['ADMIN'],
    })
    answer({ active: false })
    clock.advance(29)
    t.equal(await outcome(app, '/', token), 'ok')
    clock.advance(1)
    t.same(
      [await outcome(app, '/', token), await outcome(app, '/', token), calls()],
      ['401 token_inactive', '401 token_inactive', 2],
    )
  },
)

t.test('the answer must pass the checks too', async (t) => {
  const { realm, app, answer, light } = await setUp(t)
  const cases = [
    [{ aud: 'other' }, '401 audience_wrong'],
    [{ aud: undefined }, '401 audience_wrong'],
    [{ sub: undefined }, '401 claim_missing'],
    [{ azp: undefined }, '401 client_not_allowed'],
    [{ azp: 'other' }, '401 token_inactive'],
    [{ iss: 'https://other.example' }, '401 token_inactive'],
    [{ cnf: { jkt: 'x' } }, '401 proof_required'],
    [{ active: 'true' }, '503 issuer_unavailable'],
  ]
  for (const [change, expected] of cases) {
    answer({ ...ACTIVE, ...change })
    t.equal(await outcome(app, '/', light()), expected, Object.entries(change).join())
  }
  answer({ ...ACTIVE, sub: 'someone-else' })
  t.equal(await outcome(app, '/live', realm.token()), '401 token_inactive')
})

t.test('a failure is 503, and is not kept', async (t) => {
  const { realm, app, light } = await setUp(t, { timeoutSeconds: 1 })
  const token = await light()
  for (const fault of FAULT_NAMES) {
    realm.server.fault = fault
    t.equal(await outcome(app, '/', token), '503 issuer_unavailable', fault)
  }
  t.notMatch(JSON.stringify(app.logs), /cret|eyJ/)
  realm.server.fault = undefined
  await t.resolves(
    until(async () => (await outcome(app, '/', token)) === 'ok', 10),
    'after the pause',
  )
})

t.test('a logout of the user ends a lightweight token, though it does not name them', async (t) => {
  const { realm, app, light } = await setUp(t, { logoutClients: ['web'] })
  const token = await light()
  t.equal(await outcome(app, '/', token), 'ok')
  await postLogout(app, logoutToken(realm, {}))
  t.equal(await outcome(app, '/', token), '401 token_revoked')
})

t.test('without the option the boot fails, and a realm that lacks it is refused', async (t) => {
  const realm = await startRealm(t)
  const declare = (app) => app.get('/', { config: { access: { introspect: true } } }, handler)
  await t.rejects(
    guardedApp(t, realm.options, declare),
    /GET \/: it asks for introspect, which needs the introspection option/,
  )
  const app = await guardedApp(
    t,
    { tenants: { baseUrl: realm.server.baseUrl, resolve: () => ({ audience: 'api' }) } },
    declare,
  )
  t.match(
    [(await ask(app, '/', realm.token())).statusCode, lastRefusal(app).actual],
    [403, /without the introspection option/],
  )
})
