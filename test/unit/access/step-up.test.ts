import t from 'tap'
import { ask, controlClock, guardedApp, handler, outcome } from '../../support/app.js'
import { now, roles, startRealm } from '../../support/issuer.js'

const realm = await startRealm(t)
const app = await guardedApp(
  t,
  { ...realm.options, rules: [{ path: '/pay', access: { role: 'PAYER' } }] },
  (app) => {
    app.get(
      '/pay',
      { config: { access: { acr: ['gold', 'platinum'], maxAgeSeconds: 60 } } },
      handler,
    )
    app.get(
      '/either',
      { config: { access: { anyOf: [{ role: 'JOB' }, { acr: ['gold'] }] } } },
      handler,
    )
  },
)
const payer = (claims) =>
  realm.token({ ...roles('PAYER'), acr: 'gold', auth_time: now(), ...claims })

t.test('a weak or old sign-in gets the challenge of RFC 9470', async (t) => {
  for (const claims of [
    { acr: '1' },
    { acr: ['gold'] },
    { acr: undefined },
    { auth_time: now() - 61 },
    { auth_time: undefined },
    { auth_time: String(now()) },
  ]) {
    const response = await ask(app, '/pay', payer(claims))
    t.same([response.statusCode, response.json().code], [401, 'step_up_required'])
    t.match(
      response.headers['www-authenticate'],
      /^Bearer .*error="insufficient_user_authentication".*, acr_values="gold platinum", max_age="60"$/,
    )
  }
})

t.test('a cached token grows too old', async (t) => {
  const clock = controlClock(t)
  const token = await payer()
  for (const [seconds, expected] of [
    [0, 'ok'],
    [60, 'ok'],
    [1, '401 step_up_required'],
  ]) {
    clock.advance(seconds)
    t.equal(await outcome(app, '/pay', token), expected)
  }
})

t.test('only a caller whom it would help is sent to sign in again', async (t) => {
  t.equal(await outcome(app, '/pay', realm.token()), '403 role_missing')
  t.same(
    [
      await outcome(app, '/either', realm.token()),
      await outcome(app, '/either', realm.token(roles('JOB'))),
    ],
    ['401 step_up_required', 'ok'],
  )
})
