// What a start costs Keycloak, on the model of it. The options are the default ones.
import t from 'tap'
import { run } from '../../../support/cli.js'
import { asTenants, INACTIVE, many, startWatching } from '../../../support/model-app.js'

/** `history` runs before the app starts. `ago` dates an event, and `issue` a token. */
async function start(t, history, options = () => ({})) {
  let tokens
  const started = await startWatching(t, (realm, server) => {
    const ago = (seconds) => ({ time: server.nowMs() - seconds * 1000 })
    const issue = (ageSeconds, user = realm.user(), claims) =>
      realm.token(user, { ageSeconds, ...claims })
    tokens = history({ realm, server, ago, issue })
    return options(realm, server)
  })
  return { ...started, tokens }
}

t.test('a start re-checks only whom the last five minutes of events affect', async (t) => {
  for (const [name, options] of Object.entries({ 'a realm': undefined, 'a tenant': asTenants })) {
    await t.test(name, async (t) => {
      const { server, tokens, verifyAll } = await start(
        t,
        ({ realm, ago, issue }) => {
          realm.saveOldEvents()
          const [disabled, loggedOut, edited] = many(3, () => realm.user())
          const affected = [issue(280, disabled), issue(100, loggedOut)]
          realm.change(disabled, { enabled: false }, ago(270))
          loggedOut.enabled = false
          realm.userEvent('LOGOUT', { userId: loggedOut.id, ...ago(1) })
          realm.change(edited, {}, ago(200))
          return [...affected, issue(100, edited), ...many(500, (index) => issue(index % 290))]
        },
        options,
      )
      const codes = await verifyAll(tokens)
      t.same(codes.slice(0, 2), ['token_inactive', 'token_inactive'])
      t.same(new Set(codes.slice(2)), new Set(['ok']))
      t.equal(server.count('introspect'), 2)
    })
  }
})

t.test('a token that the saved events cannot vouch for is re-checked', async (t) => {
  const anEvent = (realm, at) => realm.adminEvent('CREATE', 'USER', 'users/new', at)
  const settings = (realm, path, at) => realm.adminEvent('UPDATE', 'REALM', path, at)
  const CASES = {
    'it is older than five minutes': [() => {}, [400]],
    'a realm-wide change came after it, or just before it': [
      ({ realm, ago }) => realm.adminEvent('DELETE', 'REALM_ROLE', 'roles/OTHER', ago(105)),
      [400, 200, 100],
    ],
    'the admin events are cleared or expired': [
      ({ realm }) => realm.clear('admin-events'),
      [400, 200, 100, 20],
    ],
    'the user events are cleared or expired': [
      ({ realm }) => realm.clear('events'),
      [400, 200, 100, 20],
    ],
    'the oldest admin event is newer': [
      ({ realm, ago }) => (realm.clear('admin-events'), anEvent(realm, ago(150))),
      [400, 200],
    ],
    'the oldest user event is newer': [
      ({ realm, ago }) => (realm.clear('events'), realm.userEvent('LOGIN', ago(50))),
      [400, 200, 100],
    ],
    'the last admin event may have switched them off, through the realm': [
      ({ realm, ago }) => settings(realm, undefined, ago(1000)),
      [400, 200, 100, 20],
    ],
    'the first event after a change of their settings is newer': [
      ({ realm, ago }) => (settings(realm, 'events/config', ago(1000)), anEvent(realm, ago(150))),
      [400, 200],
    ],
    'there are too many events to read': [
      ({ realm, ago }) =>
        many(10_100, (index) => realm.userEvent('RESTART_AUTHENTICATION', ago(20 + index / 100))),
      [400, 200, 100, 20],
    ],
  }
  for (const [name, [spoil, expected]] of Object.entries(CASES)) {
    await t.test(name, async (t) => {
      const { tokens, rechecked } = await start(t, (past) => {
        past.realm.saveOldEvents()
        spoil(past)
        return Object.fromEntries([400, 200, 100, 20].map((age) => [`${age} s`, past.issue(age)]))
      })
      t.same(
        await rechecked(tokens),
        expected.map((age) => `${age} s`),
      )
    })
  }
})

t.test('a start is as free while Keycloak is so slow that polls overlap', async (t) => {
  const { time, tokens, rechecked } = await start(t, ({ realm, server, issue }) => {
    realm.saveOldEvents()
    server.delay = (kind) => (kind.endsWith('events') ? 1500 : 0)
    return { live: issue(60) }
  })
  await time.pass(10)
  t.same(await rechecked(tokens), [])
})

t.test(
  'a request does not wait long for the first read, nor trust one from before a freeze',
  async (t) => {
    const { time, realm, timed, ask, ann, bob } = await start(t, ({ realm, server, ago }) => {
      realm.saveOldEvents()
      many(9000, (index) => realm.userEvent('RESTART_AUTHENTICATION', ago(20 + index / 100)))
      server.delay = (kind) => (kind === 'events' ? 1200 : 0)
    })
    const { status, seconds } = await time.until(timed(realm.token(bob)))
    t.same([status, seconds < 1], [200, true])
    const tokens = many(60, () => realm.token(ann))
    realm.change(ann, { enabled: false })
    time.freeze(10)
    const outcomes = new Set()
    for (const token of tokens) outcomes.add(await time.pass(0.5).then(() => ask(token)))
    t.same(outcomes, new Set([INACTIVE]))
  },
)

t.test('the end of a long freeze is free for the tokens of its last five minutes', async (t) => {
  const { time, realm, ask, rechecked, ann, bob } = await start(t, ({ realm }) =>
    realm.saveOldEvents(),
  )
  const old = realm.token(bob)
  time.freeze(400)
  const [disabled, recent] = [realm.token(ann), realm.token(bob)]
  time.freeze(30)
  realm.change(ann, { enabled: false })
  time.freeze(60)
  t.same([await ask(disabled), await rechecked({ old, recent })], [INACTIVE, ['old']])
})

t.test('10,000 events of 30 KB in one poll fit in a heap of 256 MB', async (t) => {
  for (const KIND of ['admin-events', 'events']) {
    const command = [
      process.execPath,
      '--max-old-space-size=256',
      'test/support/large-events-app.js',
    ]
    t.has(
      await run(command, { cwd: '.', env: { KIND } }),
      { code: 0, stdout: 'read 9900 events\n' },
      KIND,
    )
  }
})
