import Fastify from 'fastify'
import fc from 'fast-check'
import t from 'tap'
import realmgate from '../../src/index.js'
import '../support/app.js'
import { keycloakModel } from '../support/keycloak-model.js'
import { virtualTime } from '../support/virtual-time.js'

const USERS = 3
const [MAX_STALE_MS, CACHE_MS, TIMEOUT_MS] = [20_000, 8000, 3000]

const upTo = (max) => fc.nat({ max })
const step = (weight, kind, fields = {}) => ({ weight, arbitrary: fc.record({ kind: fc.constant(kind), ...fields }) })
const steps = fc.array(
  fc.oneof(
    step(8, 'pass', { ms: fc.oneof(upTo(400), upTo(3500)) }),
    step(1, 'pass', { ms: fc.integer({ min: 5000, max: 25_000 }) }),
    step(8, 'requests'),
    step(2, 'issue', { user: upTo(USERS - 1), lightweight: fc.boolean() }),
    step(7, 'change', {
      user: upTo(USERS - 1),
      enabled: fc.constantFrom(true, true, true, false),
      how: fc.constantFrom('admin', 'admin', 'user', 'realm', 'sign out all'),
      storedLateMs: fc.oneof(fc.constant(0), upTo(8000)),
    }),
    step(2, 'slow answers', { ms: fc.oneof(fc.constant(0), upTo(2800)) }),
    step(1, 'outage', { outage: fc.constantFrom('refused', 'hung', 502, 404) }),
    step(1, 'events off'),
    step(3, 'mend'),
    step(1, 'restart'),
    step(1, 'freeze', { seconds: fc.constantFrom(1, 4, 30, 400) }),
  ),
  { minLength: 40, maxLength: 60 },
)
const scenario = fc.record({
  steps,
  everySeconds: fc.constantFrom(1, 2),
  aheadMs: fc.constantFrom(-90_000, -700, 0, 4000),
  pollMs: upTo(150),
})

const seen = { current: 0, withinWindow: 0, duringOutage: 0, withoutEvents: 0, inactive: 0, unavailable: 0, withoutCall: 0 }

async function play({ steps, everySeconds, aheadMs, pollMs }, time) {
  const windowMs = (everySeconds + 1) * 1000
  const server = Object.assign(keycloakModel(), { aheadMs })
  const realm = server.realm()
  // Each change gives the user a new role, so a principal tells which state it was made from.
  const users = Array.from({ length: USERS }, () => realm.user({ roles: ['0'], endedAtMs: [] }))
  const tokens = users.map((user) => ({ user, text: realm.token(user) }))
  // When Keycloak was last away, and its events last off.
  let [awayUntilMs, offUntilMs, answerMs] = [-Infinity, -Infinity, 0]
  server.delay = (kind) => (kind === 'introspect' ? answerMs : pollMs)

  const boot = async () => {
    const app = Fastify().register(realmgate, {
      ...realm.options,
      introspection: { ...realm.options.introspection, cacheSeconds: CACHE_MS / 1000 },
      keys: { cooldownSeconds: 0.25 },
      watch: { everySeconds, maxStaleSeconds: MAX_STALE_MS / 1000 },
    })
    return time.until(app.ready().then(() => app))
  }
  let app = await boot()
  const [requests, faults] = [[], []]

  async function request({ user, text }) {
    const [cameAtMs, calls, wasAwayMs, wasOffMs, asked] = [Date.now(), server.count('introspect'), awayUntilMs, offUntilMs, app]
    const { roles, code } = await app.realmgate.verify(text).catch((error) => error)
    if (code === 'token_inactive') {
      seen.inactive++
      return user.wasDisabled || faults.push('a user who was never disabled was called inactive')
    }
    if (code) {
      seen.unavailable++
      const isExcused = code === 'issuer_unavailable' && (asked !== app || awayUntilMs > cameAtMs - 2 * TIMEOUT_MS)
      return isExcused || faults.push(`${code} while Keycloak was well`)
    }
    if (server.count('introspect') === calls) seen.withoutCall++
    const endedAtMs = user.endedAtMs[roles[0]] ?? Infinity
    const staleMs = cameAtMs - endedAtMs
    if (staleMs < 0) seen.current++
    else if (staleMs <= windowMs) seen.withinWindow++
    else if (wasOffMs >= endedAtMs && cameAtMs - wasOffMs <= windowMs && staleMs <= CACHE_MS) seen.withoutEvents++
    // While the events could not be read, an answer may also be one that `cacheSeconds` keeps.
    else if (Math.max(wasAwayMs, awayUntilMs) >= cameAtMs - windowMs && staleMs <= MAX_STALE_MS) seen.duringOutage++
    else faults.push(`admitted ${staleMs} ms after a change`)
  }

  const STEPS = {
    pass: ({ ms }) => time.pass(ms / 1000),
    requests: () => void requests.push(...tokens.map(request)),
    issue: ({ user, lightweight }) =>
      users[user].enabled && tokens.push({ user: users[user], text: realm.token(users[user], { lightweight }) }),
    change({ user: index, enabled, how, storedLateMs }) {
      const user = users[index]
      Object.assign(user, { enabled, roles: [String(user.endedAtMs.push(Date.now()))], wasDisabled: user.wasDisabled || !enabled })
      const late = { time: server.nowMs() - storedLateMs }
      if (how === 'admin') realm.adminEvent('UPDATE', 'USER', `users/${user.id}`, late)
      else if (how === 'user') realm.userEvent('UPDATE_CREDENTIAL', { userId: user.id, ...late })
      else realm.adminEvent('ACTION', 'REALM', how, late)
      if (how === 'sign out all') realm.serviceTokens.clear()
    },
    'slow answers': ({ ms }) => void (answerMs = ms),
    outage: ({ outage }) => void ([server.outage, awayUntilMs] = [outage, Infinity]),
    'events off'() {
      realm.configure({ adminEventsEnabled: false, eventsEnabled: false })
      offUntilMs = Infinity
    },
    mend() {
      if (offUntilMs === Infinity) realm.configure({ adminEventsEnabled: true, eventsEnabled: true })
      server.outage = undefined
      ;[awayUntilMs, offUntilMs] = [awayUntilMs, offUntilMs].map((untilMs) => Math.min(untilMs, Date.now()))
    },
    async restart() {
      await time.until(app.close())
      app = await boot()
    },
    freeze: ({ seconds }) => time.freeze(seconds),
  }
  for (const each of steps) await STEPS[each.kind](each)
  await time.until(Promise.all(requests))
  await time.until(app.close())
  if (faults.length > 0) throw new Error(faults.join('\n'))
}

t.test('whatever comes between the polls, no admission is staler than SECURITY.md says, and a refusal has a cause', async (t) => {
  const property = fc.asyncProperty(scenario, async (given) => {
    const time = virtualTime()
    await play(given, time).finally(time.stop)
  })
  await fc.assert(property, { seed: 20261220, numRuns: Number(process.env.TEST_RUNS ?? 100), endOnFailure: true })
  t.same(
    Object.keys(seen).filter((name) => seen[name] < 5),
    [],
    JSON.stringify(seen),
  )
})
