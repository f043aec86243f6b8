// Thousands of open connections, while the realm keeps changing or Keycloak is in trouble.
import t from 'tap'
import { many, slow, startWatching, WINDOW } from '../../../support/model-app.js'

/** Follows `perUser` connections for each user. `closed` collects the codes. */
async function start(t, userCount, perUser = 1) {
  const started = await startWatching(t)
  const { app, realm, time } = started
  const users = many(userCount, () => realm.user())
  const tokens = users.map((user) => realm.token(user))
  const followed = await time.until(
    Promise.all(
      many(perUser, () => tokens)
        .flat()
        .map((token) => app.realmgate.follow(token)),
    ),
  )
  const closed = []
  for (const { signal } of followed) signal.onabort = () => closed.push(signal.reason.code)
  const editClient = () => realm.adminEvent('UPDATE', 'CLIENT', 'clients/other')
  return { ...started, users, closed, editClient }
}

t.test(
  'while a tool edits a client each second, a connection waits for one re-check at a time',
  async (t) => {
    const { realm, server, time, users, closed, editClient } = await start(t, 2000)
    server.delay = slow('introspect', 200)
    async function keepEditing(seconds) {
      for (let second = 0; second < seconds; second++, await time.pass(1)) editClient()
    }
    await keepEditing(12)
    realm.change(users.at(-1), { enabled: false })
    await keepEditing(WINDOW)
    t.same(closed, ['token_inactive'], 'a disabled user does not wait for the others')
    await time.pass(WINDOW)
    const calls = server.count('introspect')
    await time.pass(60)
    t.ok(
      server.count('introspect') - calls <= 2000,
      `${server.count('introspect') - calls} more calls`,
    )
    t.equal(closed.length, 1)
  },
)

t.test('a user who is disabled in the same poll as a realm-wide change goes first', async (t) => {
  for (const requestCount of [0, 1000]) {
    await t.test(`beside ${requestCount} requests`, async (t) => {
      const { app, realm, server, time, users, closed, editClient } = await start(t, 1000)
      const tokens = many(requestCount, () => realm.token(realm.user(), { ageSeconds: 60 }))
      server.delay = slow('introspect', 100)
      editClient()
      realm.change(users.at(-1), { enabled: false })
      const requests = Promise.all(tokens.map((token) => app.realmgate.verify(token)))
      await time.pass(WINDOW)
      t.same(closed, ['token_inactive'])
      await time.until(requests)
    })
  }
})

t.test('trouble during a realm-wide re-check closes no innocent connection', async (t) => {
  const outages =
    (outage) =>
    async ({ server, time }) => {
      for (let count = 0; count < 2; count++) {
        server.outage = outage
        await time.pass(3)
        server.outage = undefined
        await time.pass(12)
      }
    }
  const TROUBLES = {
    'two outages of 3 s': outages(502),
    'two hangs of 3 s': outages('hung'),
    'a freeze of 16 s': ({ time }) => time.freeze(16),
    'a dead node': ({ server }) => (server.deadNode = 502),
  }
  for (const [name, trouble] of Object.entries(TROUBLES)) {
    await t.test(name, async (t) => {
      const started = await start(t, 1500)
      const { server, time, users, closed, editClient } = started
      server.delay = slow('introspect', 200)
      users.at(-1).roles = []
      editClient()
      await time.pass(WINDOW)
      await trouble(started)
      await time.pass(60)
      t.same(closed, ['access_changed'])
    })
  }
})

t.test("others' failing re-checks close no innocent connection", async (t) => {
  const access = { permissions: [{ resource: 'orders', scope: 'view' }] }
  for (const [name, count, isOneUser] of [
    ['one user, whose calls hang', 100, true],
    ['a broken policy', 2500],
  ]) {
    await t.test(name, async (t) => {
      const { app, realm, server, time } = await startWatching(t)
      const user = () => realm.user({ permissions: ['orders#view'] })
      const one = isOneUser && user()
      const followAll = (tokens, options) =>
        time.until(Promise.all(tokens.map((token) => app.realmgate.follow(token, options))))
      const failing = await followAll(
        many(count, () => realm.token(one || user())),
        { access },
      )
      const innocent = await followAll(many(200, () => realm.token(user())))
      await time.pass(1)
      if (isOneUser) server.delay = slow('permission', 10_000)
      else realm.overrides.permission = [{ error: 'unknown_error' }, 500]
      realm.adminEvent('UPDATE', 'CLIENT', 'clients/other')
      await time.pass(90)
      const codesOf = (some) => new Set(some.map(({ signal }) => signal.reason?.code))
      t.same(
        [codesOf(failing), codesOf(innocent)],
        [new Set(['issuer_unavailable']), new Set([undefined])],
      )
    })
  }
})

t.test("one user's many connections do not delay the closing of another's", async (t) => {
  const { app, realm, server, time, ann, bob } = await startWatching(t)
  await time.until(Promise.all(many(1000, () => app.realmgate.follow(realm.token(ann)))))
  const { signal } = await app.realmgate.follow(realm.token(bob))
  server.delay = slow('introspect', 100)
  realm.change(ann, {})
  realm.change(bob, { enabled: false })
  await time.pass(WINDOW)
  t.equal(signal.reason?.code, 'token_inactive')
})

t.test('connections that open during an outage do not keep those that are due open', async (t) => {
  const { app, realm, time, closed, editClient } = await start(t, 1000)
  const access = { permissions: [{ resource: 'orders', scope: 'view' }] }
  realm.overrides.introspect = [{}, 502]
  editClient()
  await time.pass(WINDOW + 2)
  for (let second = 0; second < 16; second++, await time.pass(1)) {
    await app.realmgate.follow(realm.token(realm.user({ permissions: ['orders#view'] })), {
      access,
    })
  }
  t.equal(closed.length, 1000)
})

t.test('while Keycloak is down and 20,000 are due, the event loop keeps turning', async (t) => {
  const { realm, server, time, closed, editClient } = await start(t, 500, 40)
  // Work takes no virtual time. So each look at the clock, which every step has, counts as 10 µs.
  const [wallClock, clock] = [Date.now, performance.now.bind(performance)]
  let [workMs, lastTurnMs, longestMs] = [0, 0, 0]
  Date.now = () => ((workMs += 0.01), wallClock())
  performance.now = () => ((workMs += 0.01), clock() + workMs)
  realm.overrides.introspect = [{}, 502]
  editClient()
  for (let turn = 0; turn < 800; turn++, lastTurnMs = workMs) {
    await time.pass(0.05)
    longestMs = Math.max(longestMs, workMs - lastTurnMs)
  }
  t.ok(longestMs < 100, `${longestMs} ms`)
  t.same([closed.length, new Set(closed)], [20_000, new Set(['issuer_unavailable'])])
  t.ok(server.count('introspect') < 100, `${server.count('introspect')} calls`)
})
