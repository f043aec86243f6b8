// Refreshes, code exchanges and sign-outs, when Keycloak is slow or failing.
import { once } from 'node:events'
import { syncBuiltinESMExports } from 'node:module'
import t from 'tap'
import browser from '../../../src/browser/index.js'
import { createSeal } from '../../../src/browser/session/seal.js'
import { ask as inject, times } from '../../support/app.js'
import { slow, startWatching as start, statusesOf } from '../../support/model-app.js'

const BROWSER = {
  clientId: 'web',
  clientSecret: 'secret',
  appUrl: 'https://app.example',
  cookieSecrets: ['s'.repeat(32)],
}

/** Cookies are decrypted on Node's thread pool, in real time. Virtual time must stand still until our own jobs have passed through it. */
async function decrypted() {
  for (let round = 0; round < 30; round++) await crypto.subtle.digest('SHA-256', new Uint8Array())
}

/** With the browser plugin. `sessions` returns cookies whose access tokens have expired. */
async function startBrowserApp(t, options) {
  const started = await start(
    t,
    () => options,
    (app) => app.register(browser, BROWSER),
  )
  const { time, realm, app } = started
  const login = await inject(app, '/auth/login')
  const { searchParams } = new URL(login.headers.location)
  const query = new URLSearchParams({
    state: searchParams.get('state'),
    code: searchParams.get('nonce'),
  })
  const cookie = login.cookies.map(({ name, value }) => `${name}=${value}`).join('; ')
  const callback = { url: `/auth/callback?${query}`, headers: { cookie } }
  const { name } = (await app.inject(callback)).cookies.find(({ name }) => name.includes('session'))
  const seal = createSeal(BROWSER.cookieSecrets, ['session', realm.issuer, 'web'])
  async function session() {
    const token = realm.token(realm.user(), { ageSeconds: 40_000 })
    const sealed = await seal.seal({
      accessToken: token,
      refreshToken: token,
      renewAt: 0,
      expiresAt: Date.now() / 1000 + 9000,
    })
    const headers = { cookie: `${name}=1.${sealed}`, origin: BROWSER.appUrl }
    return { headers }
  }
  async function visitAll(sessions, route, more) {
    const results = Promise.all(
      sessions.map(({ headers }) => started.timed(undefined, route, { headers, ...more })),
    )
    await decrypted()
    return time.until(results)
  }
  return { ...started, visitAll, callback, sessions: (count) => times(count, session) }
}

t.test('1,000 sessions that are due at once refresh sixteen at a time', async (t) => {
  const { server, sessions, visitAll } = await startBrowserApp(t)
  const all = await sessions(1000)
  server.delay = slow('refresh', 50)
  const results = await visitAll(all, '/')
  t.same(
    [statusesOf(results), server.count('refresh'), server.mostInFlight.refresh],
    [new Set([200]), 1000, 16],
  )
})

t.test(
  'a refresh or code exchange that has been sent is never aborted, and a queued one is dropped with its caller',
  async (t) => {
    const { time, server, timed, sessions, visitAll, callback } = await startBrowserApp(t)
    const all = await sessions(20)
    server.delay = (kind) => (kind === 'refresh' || kind === 'code' ? 8000 : 0)
    const exchange = timed(undefined, callback.url, { headers: callback.headers })
    await decrypted()
    const leaving = await visitAll(all, '/', { giveUpSeconds: 1 })
    await time.pass(20)
    t.same(
      [
        statusesOf(leaving),
        (await time.until(exchange)).status,
        server.count('refresh'),
        server.aborted,
      ],
      [new Set(['gave up']), 302, 15, {}],
    )
    server.delay = () => 0
    const back = await visitAll(all, '/')
    t.same(
      [statusesOf(back), server.count('refresh')],
      [new Set([200]), 20],
      'no refresh token is used twice',
    )
  },
)

t.test('however many refreshes wait at once, no refresh token is used twice', async (t) => {
  const { time, server, app, sessions } = await startBrowserApp(t, { timeoutSeconds: 600 })
  const all = await sessions(5100)
  const answers = new EventTarget()
  server.delay = slow('refresh', once(answers, 'release'))
  const visit = async (some) => {
    const responses = Promise.all(some.map((session) => inject(app, '/', undefined, session)))
    // A request that is refused at once passes the thread pool behind them all.
    await inject(app, '/', undefined, { headers: { cookie: all[0].headers.cookie.slice(0, -4) } })
    await decrypted()
    return { responses }
  }
  const waves = [await visit(all), await visit(all.slice(0, 100))]
  answers.dispatchEvent(new Event('release'))
  const responses = (await Promise.all(waves.map((wave) => wave.responses))).flat()
  await time.pass(30)
  responses.push(...(await (await visit(all.slice(0, 100))).responses))
  t.same(new Set(responses.map(({ statusCode }) => statusCode)), new Set([200]))
  t.equal(server.count('refresh'), 5100)
})

t.test('a refresh that is overtaken by a sign-out gives no new cookie', async (t) => {
  const { time, server, app, sessions, visitAll } = await startBrowserApp(t, {
    logoutClients: ['web'],
    revocation: { maxTokenSeconds: 50_000 },
  })
  const [session] = await sessions(1)
  server.delay = slow('refresh', 2500)
  const page = inject(app, '/', undefined, session)
  await decrypted()
  await visitAll([session], 'POST /auth/logout')
  const { statusCode, cookies } = await time.until(page)
  t.same(
    [statusCode, server.count('refresh'), cookies.filter(({ value }) => value !== '')],
    [401, 1, []],
  )
})

t.test("a proxy's 404 signs nobody out, and gets few calls", async (t) => {
  const { time, server, sessions, visitAll } = await startBrowserApp(t)
  const all = await sessions(200)
  server.outage = 404
  t.same(statusesOf(await visitAll(all, '/')), new Set([503]))
  t.ok(server.count('refresh') < 50, `${server.count('refresh')} calls`)
  server.outage = undefined
  await time.pass(5)
  t.same(statusesOf(await visitAll(all, '/')), new Set([200]))
})

t.test('no sign-out is dropped: not with its caller, nor in a long outage', async (t) => {
  const { time, server, realm, sessions, visitAll } = await startBrowserApp(t)
  // A named import of node:timers/promises would otherwise keep the real timer.
  syncBuiltinESMExports()
  const signOut = (all, more) => visitAll(all, 'POST /auth/logout', more)
  const [impatient, duringOutage] = [await sessions(100), await sessions(1100)]
  server.delay = () => 2000
  t.same(statusesOf(await signOut(impatient, { giveUpSeconds: 1 })), new Set(['gave up']))
  await time.pass(60)
  t.equal(realm.signedOut.size, 100)
  Object.assign(server, { outage: 503, delay: () => 0 })
  t.same(statusesOf(await signOut(duringOutage)), new Set([503]))
  await time.pass(60)
  t.ok(server.count('logout') < 200, `${server.count('logout')} calls`)
  server.outage = undefined
  await time.pass(40)
  t.equal(realm.signedOut.size, 1200)
})
