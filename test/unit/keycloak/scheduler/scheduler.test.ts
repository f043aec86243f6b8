// The calls that requests cause, when Keycloak is slow or failing. The options are the default ones.
import { once } from 'node:events'
import { connect as connectHttp2 } from 'node:http2'
import { connect } from 'node:net'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import t from 'tap'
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
  slow,
  startWatching as start,
  statusesOf,
  UNAVAILABLE,
  WINDOW,
} from '../../../support/model-app.js'

const MAX_WAIT = 15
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
        [other.status, other.seconds <= (2 * answerMs) / 1000 + 0.1],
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
    for (const outage of [503, 500, 429, 404, 'refused']) {
      await t.test(`${outage}`, async (t) => {
        const { time, server, realm, ask, timed } = await start(t)
        server.outage = outage
        const callers = []
        for (let step = 0; step < 100; step++, await time.pass(0.1)) {
          callers.push(...many(20, () => timed(oldToken(realm))))
        }
        const results = await time.until(Promise.all(callers))
        t.same([statusesOf(results), longest(results) < 0.1], [new Set([503]), true])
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

t.test('with one of three nodes dead, few requests are refused', async (t) => {
  for (const deadNode of [502, 404, 'refused', 'hung']) {
    await t.test(`${deadNode}`, async (t) => {
      const { time, server, realm, timed } = await start(t)
      Object.assign(server, { deadNode, delay: () => 20 })
      const callers = []
      // A call that hangs holds its slot for seconds, so Keycloak then handles fewer.
      const perStep = deadNode === 'hung' ? 1 : 10
      for (let step = 0; step < 600 / perStep; step++, await time.pass(0.15)) {
        callers.push(...many(perStep, () => timed(realm.token(realm.user()), '/strict')))
      }
      const refused = (await time.until(Promise.all(callers))).filter(
        ({ status }) => status !== 200,
      )
      t.ok(refused.length < 0.15 * 600, `${refused.length} of 600`)
    })
  }
})

t.test('a denial counts as a response, so a dead node does not open the breaker', async (t) => {
  const { time, server, realm, timed } = await start(t)
  server.deadNode = 502
  const callers = []
  for (let step = 0; step < 100; step++, await time.pass(0.1)) {
    callers.push(...many(6, () => timed(realm.token(realm.user()), '/named/orders')))
  }
  const refused = (await time.until(Promise.all(callers))).filter(({ status }) => status !== 403)
  t.ok(refused.length < 0.15 * 600, `${refused.length} of 600`)
})

t.test('calls do not wait for a test call that hangs', async (t) => {
  const { time, server, realm, timed } = await start(t)
  server.delay = slow('permission', 10_000)
  const callers = []
  for (let step = 0; step < 300; step++, await time.pass(0.1)) {
    callers.push(timed(realm.token(realm.user()), '/named/orders'))
  }
  const late = (await time.until(Promise.all(callers))).slice(150)
  const waited = late.filter(({ seconds }) => seconds > 0.1)
  t.ok(waited.length <= 10, `${waited.length} of 150 waited`)
})

t.test('a clock that is set back does not keep the breaker open', async (t) => {
  const { time, server, realm, ask, verifyAll } = await start(t, () => ({ watch: undefined }))
  const light = () => realm.token(realm.user(), { lightweight: true, ageSeconds: 600 })
  server.outage = 502
  await verifyAll(many(40, light))
  server.outage = undefined
  time.freeze(-120)
  await time.pass(4.1)
  t.equal(await ask(light()), 'ok')
})

t.test('serviceToken backs off after 500s too', async (t) => {
  const { server, app } = await start(t, () => ({ watch: undefined }))
  server.outage = 500
  for (let count = 0; count < 100; count++) await app.realmgate.serviceToken().catch(() => {})
  t.equal(server.count('token'), 6)
})

t.test('a few users whose calls hang do not open the breaker for others', async (t) => {
  const { time, server, realm, ask, timed, ann, bob } = await start(t)
  bob.permissions = ['orders#view']
  server.delay = slow('permission', 10_000)
  await time.until(times(32, (index) => timed(realm.token(ann), `/named/${index}`)))
  server.delay = () => 0
  t.equal(await ask(realm.token(bob), '/named/orders'), 'ok')
})

t.test('introspection.concurrency is the most calls in flight', async (t) => {
  for (const [concurrency, expected] of [
    [undefined, 16],
    [1, 1],
    [64, 64],
    [300, 300],
  ]) {
    await t.test(`${concurrency}`, async (t) => {
      const { server, realm, verifyAll } = await start(t, ({ options }) => ({
        introspection: { ...options.introspection, concurrency },
      }))
      server.delay = slow('introspect', 100)
      const codes = await verifyAll(many(expected + 50, () => oldToken(realm)))
      t.same([new Set(codes), server.mostInFlight.introspect], [new Set(['ok']), expected])
    })
  }
  const { options } = keycloakModel().realm()
  for (const concurrency of [0, 1.5, '16', Infinity]) {
    await t.rejects(
      guardedApp(t, { ...options, introspection: { ...options.introspection, concurrency } }),
      /introspection\.concurrency must be/,
    )
  }
})

t.test("all of a server's tenants together have at most 256 calls in flight", async (t) => {
  const { server, verifyAll } = await start(t, asTenants)
  const tenants = many(20, (index) => server.realm(`t${index}`))
  await verifyAll(tenants.map((tenant) => oldToken(tenant)))
  server.delay = slow('introspect', 500)
  const codes = await verifyAll(tenants.flatMap((tenant) => many(20, () => oldToken(tenant))))
  t.same([new Set(codes), server.mostInFlight.introspect], [new Set(['ok']), 256])
})

t.test("a proxy's 404 is an outage for serviceToken too, and a deleted realm is not", async (t) => {
  const { time, server, realm, app } = await start(t, () => ({ watch: undefined }))
  const issue = () => [{ access_token: realm.token(realm.user()), expires_in: 300 }]
  realm.overrides.token = issue
  const get = () => time.until(app.realmgate.serviceToken().catch(({ code }) => code))
  await import('../../../../src/outbound/index.js')
  const token = await get()
  await time.pass(250)
  server.outage = 404
  const results = new Set()
  for (let step = 0; step < 100; step++, await time.pass(0.1)) results.add(await get())
  t.same(results, new Set([token]))
  t.ok(server.count('token') <= 7, `${server.count('token')} calls`)
  server.outage = undefined
  realm.overrides.token = [{ error: 'Realm does not exist' }, 404]
  await time.pass(6).then(get)
  await time.pass(0.1)
  t.equal(await get(), 'issuer_unavailable')
})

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
      t.same(statusesOf(await time.until(Promise.all(failing))), new Set([503]))
      t.ok(server.count('permission') <= failing.length + healthy.length + 1, 'none is retried')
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
      [counts[0] * 2 > 0.75 * server.count('permission'), counts[1] > 10],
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
