// Strangers who start sign-ins, on a model of Keycloak. test/integration/keycloak has the real one.
import t from 'tap'
import { ask, outcome, times, until } from '../../support/app.js'
import { browserApp } from '../../support/browser-app.js'
import { keycloakModel } from '../../support/keycloak-model.js'

/** Keycloak holds back its response to every pushed request until `release` is called. */
async function start(t) {
  const server = keycloakModel()
  const realm = server.realm()
  const { app } = await browserApp(t, realm, { pushedAuthorization: true }, { timeoutSeconds: 60 })
  let release
  const held = new Promise((resolve) => (release = resolve))
  t.teardown(release)
  server.delay = (kind) => (kind === 'request' ? held : 0)
  const pushed = []
  realm.overrides.request = (form) => void pushed.push(form.get('login_hint'))
  const signIn = async (remoteAddress) =>
    (await ask(app, `/auth/login?login_hint=${remoteAddress}`, undefined, { remoteAddress }))
      .statusCode
  return { app, server, realm, release, pushed, signIn }
}

t.test('a flood from many addresses does not crowd out other calls', async (t) => {
  const { app, server, realm, release, signIn } = await start(t)
  const statuses = []
  const flood = times(1010, async (at) =>
    statuses.push(await signIn(`10.0.${at >> 8}.${at & 255}`)),
  )
  await until(() => statuses.length === 6)
  t.same(new Set(statuses), new Set([503]), 'four are sent, and a thousand wait')
  t.equal(await outcome(app, '/live', realm.token(realm.user())), 'ok')
  release()
  await flood
  t.same(
    [statuses.filter((status) => status === 302).length, server.mostInFlight.request],
    [1004, 4],
  )
})

t.test('a flood from one address does not keep another from signing in', async (t) => {
  const { release, pushed, signIn } = await start(t)
  let dropped = 0
  const count = (status) => void (dropped += Number(status === 503))
  const flood = times(1005, () => signIn('10.0.0.1').then(count))
  await until(() => dropped === 1)
  const other = signIn('10.0.0.2')
  await until(() => dropped === 2)
  release()
  t.equal(await other, 302)
  t.ok(pushed.indexOf('10.0.0.2') < 10)
  await flood
})

t.test('a rate limit that strangers provoke pauses sign-ins, and no other call', async (t) => {
  const realm = keycloakModel().realm()
  const { app, network } = await browserApp(t, realm, { pushedAuthorization: true })
  const { send } = network
  let pushes = 0
  network.send = async (url, init) =>
    url.includes('/par/')
      ? (pushes++, new Response('Slow down', { status: 429, headers: { 'retry-after': '30' } }))
      : send(url, init)
  const signIn = async () => (await ask(app, '/auth/login')).statusCode
  t.same([await signIn(), await signIn(), pushes], [503, 503, 1])
  t.equal(await outcome(app, '/live', realm.token(realm.user())), 'ok')
})
