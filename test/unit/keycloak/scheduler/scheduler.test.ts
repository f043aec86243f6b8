// The calls that requests cause, when Keycloak is slow or failing. The options are the default ones.
import { once } from 'node:events'
import { connect as connectHttp2 } from 'node:http2'
import { connect } from 'node:net'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import t from 'tap'
import browser from '../../../../src/browser/index.js'
import { createSeal } from '../../../../src/browser/session/seal.js'
import {
  ask as inject,
  guardedApp,
  handler,
  lastRefusal,
  times,
  until,
  watchWarnings,
} from '../../../support/app.js'
import { keycloakModel } from '../../../support/keycloak-model.js'
import {
  asTenants,
  many,
  startWatching as start,
  UNAVAILABLE,
  WINDOW,
} from '../../../support/model-app.js'

const MAX_WAIT = 15
const slow = (slowKind, ms) => (kind) => (kind === slowKind ? ms : 0)
const statusesOf = (results) => new Set(results.map(({ status }) => status))
const longest = (results) => Math.max(...results.map(({ seconds }) => seconds))
/** A token from before the app's start, which therefore costs one introspection. */
const oldToken = (realm, user = realm.user()) => realm.token(user, { ageSeconds: 60 })

t.test("one user's 2,000 calls hardly delay another user", async (t) => {
  for (const answerMs of [50, 2500]) {
    await t.test(`answers take ${answerMs} ms`, async (t) => {
      const { time, server, realm, timed, ann, bob } = await start(t)
      server.delay = slow('permission', answerMs)
      const token = realm.token(ann)
      const flood = times(2000, (index) => timed(token, `/named/${index}`))
      await time.pass(0.2)
      const other = await time.until(
        timed(realm.token({ ...bob, permissions: ['orders#view'] }), '/named/orders'),
      )
      t.same(
        [other.status, other.seconds <= answerMs / 1000 + 0.1],
        [200, true],
        `${other.seconds} s`,
      )
      const results = await time.until(flood)
      t.same(
        [statusesOf(results), longest(results) <= MAX_WAIT + 0.1],
        [new Set(answerMs === 50 ? [403] : [403, 503]), true],
      )
    })
  }
})

t.test(
  'a request whose client has hung up is freed, and its queued call is never sent',
  async (t) => {
    setFlagsFromString('--expose-gc')
    const gc = runInNewContext('gc')
    const COUNT = 60
    const paths = many(COUNT, (index) => `/${index}`)
    const http1 = (port, token, some) => {
      const socket = connect(port, '127.0.0.1')
      socket.write(
        some
          .map(
            (path) =>
              `GET ${path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer ${token}\r\n\r\n`,
          )
          .join(''),
      )
      return () => socket.destroy()
    }
    const CLIENTS = {
      'HTTP/1.1': (port, token) => paths.map((path) => http1(port, token, [path])),
      pipelined: (port, token) => [http1(port, token, paths)],
      'HTTP/2': (port, token, t) => {
        const session = connectHttp2(`http://127.0.0.1:${port}`)
        t.teardown(() => session.destroy())
        const streams = paths.map((path) =>
          session.request({ ':path': path, authorization: `Bearer ${token}` }),
        )
        return streams.map((stream) => () => stream.close())
      },
    }
    for (const [name, send] of Object.entries(CLIENTS)) {
      await t.test(name, async (t) => {
        const server = keycloakModel()
        const realm = server.realm()
        const answers = new EventTarget()
        const held = once(answers, 'release')
        server.delay = slow('permission', held)
        const requests = []
        const resource = (request) => (requests.push(new WeakRef(request)), request.params.name)
        const declare = (app) =>
          app.get(
            '/:name',
            { config: { access: { permissions: [{ resource, scope: 'view' }] } } },
            handler,
          )
        const app = await guardedApp(t, { ...realm.options, timeoutSeconds: 600 }, declare, {
          http2: name === 'HTTP/2',
        })
        await app.listen({ host: '127.0.0.1', port: 0 })
        t.teardown(() => answers.dispatchEvent(new Event('release')))
        const token = realm.token(realm.user())
        const hangUps = send(app.server.address().port, token, t)
        await until(() => requests.length === COUNT)
        const sent = server.count('permission')
        for (const hangUp of hangUps) hangUp()
        await until(
          () => app.logs.filter(({ actual }) => actual?.includes('disconnected')).length === COUNT,
          10,
        )
        await t.resolves(
          until(() => (gc(), requests.filter((request) => request.deref()).length <= 1), 10),
        )
        answers.dispatchEvent(new Event('release'))
        await inject(app, '/last', token)
        t.same([server.count('permission'), sent < COUNT / 2, app.handled], [sent + 1, true, []])
        await times(COUNT, (index) => inject(app, `/answered-${index}`, token))
        await t.resolves(
          until(() => (gc(), requests.filter((request) => request.deref()).length <= 1), 10),
          'so is one that was answered',
        )
      })
    }
  },
)

t.test('a shared call stays queued while any of its requests waits', async (t) => {
  const { time, server, realm, timed } = await start(t)
  server.delay = slow('introspect', 2000)
  const ahead = times(16, () => timed(oldToken(realm)))
  await time.pass(0.1)
  const token = oldToken(realm)
  const results = await time.until(
    Promise.all([timed(token, '/', { giveUpSeconds: 0.5 }), timed(token), ahead]),
  )
  t.same([results[0].status, results[1].status, server.count('introspect')], ['gave up', 200, 17])
})

t.test(
  'under more than Keycloak can answer, callers get an answer or a prompt 503, and no dead calls are left',
  async (t) => {
    for (const [perSecond, isOneUser] of [[100], [100, true], [20]]) {
      await t.test(`${perSecond} a second${isOneUser ? ', of one user' : ''}`, async (t) => {
        const { time, server, realm, timed, ann } = await start(t)
        server.delay = slow('introspect', 2000)
        const callers = []
        for (let step = 0; step < 150; step++, await time.pass(0.1)) {
          callers.push(
            ...many(perSecond / 10, () =>
              timed(oldToken(realm, (isOneUser && ann) || undefined), '/', { giveUpSeconds: 5 }),
            ),
          )
        }
        const newcomer = await time.until(timed(oldToken(realm), '/', { giveUpSeconds: 5 }))
        const results = await time.until(Promise.all(callers))
        const having = (wanted) => results.filter(({ status }) => status === wanted)
        t.equal(newcomer.status, 200)
        t.ok(
          having(200).length >= 0.65 * server.count('introspect'),
          `${having(200).length} answered with ${server.count('introspect')} calls`,
        )
        if (perSecond === 100) {
          t.same([having(503).length > 1200, longest(having(503)) < 3], [true, true])
        }
        const calls = server.count('introspect')
        await time.pass(30)
        t.equal(server.count('introspect'), calls)
      })
    }
  },
)

t.test('a request waits at most five times timeoutSeconds, over all of its calls', async (t) => {
  const anyOf = many(10, (index) => ({ permissions: [{ resource: `r${index}`, scope: 'view' }] }))
  const { time, server, realm, app, timed } = await start(
    t,
    undefined,
    (app) => void app.get('/choices', { config: { access: { anyOf } } }, handler),
  )
  server.delay = (kind) => (kind === 'introspect' || kind === 'permission' ? 2800 : 0)
  const { status, seconds } = await time.until(timed(oldToken(realm), '/choices'))
  t.same(
    [status, Math.round(seconds), lastRefusal(app).actual, server.count('permission')],
    [503, MAX_WAIT, 'none within 15 s', 5],
  )
})

t.test('tenants whose calls hang neither fail nor delay a healthy one', async (t) => {
  for (const count of [1, 10]) {
    await t.test(`${count} of them`, async (t) => {
      const { time, server, realm, timed, verifyAll, logged } = await start(t, asTenants)
      const sick = many(count, (index) => server.realm(`sick-${index}`))
      await verifyAll([realm, ...sick].map((each) => oldToken(each)))
      for (const each of sick) each.outage = 'hung'
      const failing = Promise.all(sick.flatMap((each) => many(100, () => timed(oldToken(each)))))
      const healthy = []
      for (let step = 0; step < 20; step++, await time.pass(0.5)) {
        healthy.push(timed(oldToken(realm)))
      }
      const results = await time.until(Promise.all(healthy))
      t.same(
        [statusesOf(results), longest(results) <= 0.1, statusesOf(await time.until(failing))],
        [new Set([200]), true, new Set([503])],
      )
      t.ok(logged('refused').every(({ actual }) => actual.includes('/realms/sick-')))
    })
  }
})

t.test(
  'a failing Keycloak gets few calls, and is used again within two seconds of its return',
  async (t) => {
    for (const outage of [503, 500, 429, 'refused']) {
      await t.test(`${outage}`, async (t) => {
        const { time, server, realm, ask, timed } = await start(t)
        server.outage = outage
        const callers = []
        for (let step = 0; step < 100; step++, await time.pass(0.1)) {
          callers.push(...many(20, () => timed(oldToken(realm))))
        }
        const results = await time.until(Promise.all(callers))
        t.same(
          [statusesOf(results), longest(results) < (outage === 500 ? 5.2 : 1.6)],
          [new Set([503]), true],
        )
        t.ok(
          server.count('introspect') <= 30,
          `${server.count('introspect')} calls for 2,000 requests`,
        )
        server.outage = undefined
        await time.pass(2)
        t.equal(await ask(oldToken(realm)), 'ok')
      })
    }
  },
)

t.test('calls that always get a 500 fail and delay nobody else', async (t) => {
  for (const [users, lightweight] of [[1], [5], [5, true]]) {
    await t.test(`${users} ${lightweight ? 'lightweight sessions' : 'users'}`, async (t) => {
      const { time, realm, timed } = await start(t)
      const tokens = many(users, () => realm.token(realm.user(), { lightweight }))
      const error = [{ error: 'unknown_error' }, 500]
      Object.assign(realm.overrides, {
        permission: error,
        introspect: (form) => tokens.includes(form.get('token')) && error,
      })
      const [failing, others] = [[], []]
      for (let step = 0; step < 400; step++, await time.pass(0.05)) {
        failing.push(timed(tokens[step % users], `/named/broken-${step}`))
        if (step >= 100 && step % 4 === 0) others.push(timed(oldToken(realm)))
      }
      const results = await time.until(Promise.all(others))
      t.same(
        [statusesOf(results), longest(results) <= 2.1, longest(results.slice(15)) <= 0.1],
        [new Set([200]), true, true],
      )
      t.same(statusesOf(await time.until(Promise.all(failing))), new Set([503]))
    })
  }
})

t.test('a broken policy that most calls meet does not fail the others', async (t) => {
  for (const hasManyNames of [false, true]) {
    await t.test(hasManyNames ? 'on many resources' : 'on one resource', async (t) => {
      const { time, server, realm, ask, timed } = await start(t)
      realm.overrides.permission = (form) =>
        form.get('permission').startsWith('broken') && [{ error: 'unknown_error' }, 500]
      const newToken = () => realm.token(realm.user({ permissions: ['orders#view'] }))
      if (hasManyNames) await ask(newToken(), '/named/orders')
      const [failing, healthy] = [[], []]
      for (let step = 0; step < 200; step++, await time.pass(0.1)) {
        failing.push(
          ...many(5, (index) =>
            timed(newToken(), hasManyNames ? `/named/broken-${step}-${index}` : '/named/broken'),
          ),
        )
        if (step % 20 === 19) healthy.push(timed(newToken(), '/named/orders'))
      }
      const results = await time.until(Promise.all(healthy))
      t.same([statusesOf(results), longest(results.slice(1)) <= 0.1], [new Set([200]), true])
      t.same(
        [statusesOf(await time.until(Promise.all(failing))), server.count('permission') < 500],
        [new Set([503]), true],
      )
    })
  }
})

t.test('a moment of 500s on many permissions fails only the calls that met it', async (t) => {
  const { time, server, realm, ask, timed, ann } = await start(t)
  for (let index = 0; index < 10; index++) await ask(realm.token(ann), `/named/${index}`)
  await time.pass(1.1)
  server.outage = 500
  for (let index = 0; index < 10; index++) await timed(realm.token(ann), `/named/${index}`)
  server.outage = undefined
  const { status, seconds } = await time.until(timed(realm.token(ann), '/named/0'))
  t.same([status, seconds <= 0.25], [403, true])
})

t.test('slow tenants do not slow a busy one down', async (t) => {
  const { time, server, realm, timed, verifyAll } = await start(t, asTenants)
  const tenants = [server.realm('slow-1'), server.realm('slow-2'), server.realm('slow-3')]
  await verifyAll([realm, ...tenants].map((each) => oldToken(each)))
  server.delay = (kind, url) => (kind !== 'introspect' ? 0 : url.includes('/slow-') ? 2500 : 50)
  const [backlog, healthy] = [
    tenants.flatMap((tenant) => many(90, () => timed(oldToken(tenant)))),
    [],
  ]
  for (let step = 0; step < 100; step++, await time.pass(0.1)) {
    healthy.push(...many(10, () => timed(oldToken(realm))))
  }
  const results = await time.until(Promise.all(healthy))
  t.same(
    [statusesOf(results), longest(results) < 1],
    [new Set([200]), true],
    `${longest(results)} s`,
  )
  await time.until(Promise.all(backlog))
})

t.test(
  'under overload, a request that needs two permissions gets both, and a busy user keeps a share',
  async (t) => {
    const permissions = ['a', 'b'].map((resource) => ({ resource, scope: 'view' }))
    const { time, server, realm, timed, ann } = await start(
      t,
      undefined,
      (app) => void app.get('/both', { config: { access: { permissions } } }, handler),
    )
    server.delay = slow('permission', 200)
    const [callers, busy, token] = [[], [], realm.token(ann)]
    for (let step = 0; step < 200; step++, await time.pass(0.1)) {
      callers.push(
        ...many(10, () => timed(realm.token(realm.user()), '/both', { giveUpSeconds: 5 })),
      )
      if (step >= 100) busy.push(timed(token, `/named/${step}`, { giveUpSeconds: 5 }))
    }
    const answered = async (some) =>
      (await time.until(Promise.all(some))).filter(({ status }) => status === 403).length
    const counts = [await answered(callers), await answered(busy)]
    t.same(
      [counts[0] * 2 > 0.75 * server.count('permission'), counts[1] > 50],
      [true, true],
      `${counts} of ${server.count('permission')} calls`,
    )
  },
)

t.test('Retry-After is heeded for up to 30 s, and holds up no poll or key fetch', async (t) => {
  for (const [name, value, seconds] of [
    ['seconds', () => '10', 10],
    ['a date', () => new Date(Date.now() + 11_000).toUTCString(), 10],
    ['too long', () => '3600', 30],
  ]) {
    await t.test(name, async (t) => {
      const { time, server, realm, ask, timed } = await start(t, () => ({
        keys: { refreshSeconds: 5 },
      }))
      Object.assign(server, { outage: 429, outageHeaders: { 'retry-after': value() } })
      t.equal(await ask(oldToken(realm)), UNAVAILABLE)
      server.outage = undefined
      const [polls, fetches] = [server.count('admin-events'), server.count('certs')]
      await time.pass(seconds - 1)
      t.match(
        [await time.until(timed(oldToken(realm))), server.count('introspect')],
        [{ status: 503, seconds: 0 }, 1],
      )
      t.same(
        [server.count('admin-events') - polls >= 4, server.count('certs') > fetches],
        [true, true],
      )
      await time.pass(2.5)
      t.equal(await ask(oldToken(realm)), 'ok')
    })
  }
})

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

t.test('no sign-out is dropped: not with its caller, nor in a long outage', async (t) => {
  const { time, server, realm, sessions, visitAll } = await startBrowserApp(t)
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

t.test(
  'with 500 active tenants and answers of 300 ms, a change counts within the window',
  async (t) => {
    const warnings = await watchWarnings()
    const { time, server, verifyAll } = await start(t, asTenants)
    const tenants = many(500, (index) => server.realm(`t${index}`))
    const users = tenants.map((tenant) => tenant.user())
    const tokens = tenants.map((tenant, index) => tenant.token(users[index]))
    t.same(new Set(await verifyAll(tokens)), new Set(['ok']))
    server.delay = () => 300
    await time.pass(6.1)
    for (const [index, tenant] of tenants.entries()) tenant.change(users[index], { enabled: false })
    await time.pass(WINDOW)
    t.same([new Set(await verifyAll(tokens)), await warnings()], [new Set(['token_inactive']), []])
  },
)

t.test('with more tenants than we can poll in time, there is a warning', async (t) => {
  const warnings = await watchWarnings()
  const { time, server, verifyAll } = await start(t, asTenants)
  await verifyAll(many(1000, (index) => oldToken(server.realm(`t${index}`))))
  server.delay = () => 450
  time.freeze(4)
  await time.pass(8)
  t.match(await warnings(), { length: 1, 0: /^REALMGATE_WATCH_LATE / })
})
