import Fastify from 'fastify'
import fc from 'fast-check'
import t from 'tap'
import realmgate from '../../../../src/index.js'
import { keycloakModel } from '../../../support/keycloak-model.js'
import { closeWithSignal, many } from '../../../support/model-app.js'
import { virtualTime } from '../../../support/virtual-time.js'

const [REALMS, USERS] = [2, 4]
const [MAX_STALE_MS, CACHE_MS, TIMEOUT_MS, STEP_MS] = [20_000, 8000, 3000, 50]
const [MAX_WAIT_MS, MAX_IN_FLIGHT] = [5 * TIMEOUT_MS, 16]
const HARMLESS = [
  ['CREATE', 'GROUP', 'groups/new'],
  ['CREATE', 'REALM_ROLE', 'roles/new'],
  ['ACTION', 'CLIENT', 'clients/other/client-secret'],
  ['CREATE', 'ORGANIZATION_MEMBERSHIP', 'organizations/acme/members'],
]

const upTo = (max) => fc.nat({ max })
const step = (weight, kind, fields = {}) => ({
  weight,
  arbitrary: fc.record({ kind: fc.constant(kind), ...fields }),
})
const [realm, user] = [upTo(REALMS - 1), upTo(USERS - 1)]
const steps = fc.array(
  fc.oneof(
    step(8, 'pass', { ms: fc.oneof(upTo(400), upTo(3500)) }),
    step(1, 'pass', { ms: fc.integer({ min: 5000, max: 25_000 }) }),
    step(8, 'requests'),
    step(2, 'issue', { user, lightweight: fc.boolean() }),
    step(7, 'change', {
      user,
      enabled: fc.constantFrom(true, true, true, false),
      how: fc.constantFrom('admin', 'admin', 'user', 'realm', 'sign out all'),
      storedLateMs: fc.oneof(fc.constant(0), upTo(8000)),
    }),
    step(4, 'harmless event', { realm, event: fc.constantFrom(...HARMLESS) }),
    step(2, 'slow answers', { ms: fc.oneof(fc.constant(0), upTo(2800)) }),
    step(1, 'abandoned requests', { realm, afterMs: upTo(3000) }),
    step(1, 'outage', { realm, outage: fc.constantFrom('refused', 'hung', 502, 404) }),
    step(1, 'dead node', { realm }),
    step(1, 'events off', { realm }),
    step(3, 'mend'),
    step(1, 'deploy', { user }),
    step(1, 'unseen change', { user, cause: fc.constantFrom('outage', 'events off') }),
    step(1, 'restart', { clears: fc.constantFrom('nothing', 'nothing', 'events', 'admin-events') }),
    step(1, 'freeze', { seconds: fc.constantFrom(1, 4, 30, 400) }),
    step(1, 'freeze', {
      seconds: fc.constantFrom(4, 10),
      deadSockets: fc.record({ count: upTo(20), how: fc.constantFrom('hangs', 'resets') }),
    }),
  ),
  { minLength: 40, maxLength: 60 },
)
const scenario = fc.record({
  steps,
  everySeconds: fc.constantFrom(1, 2),
  aheadMs: fc.constantFrom(-90_000, -700, 0, 4000),
  pollMs: upTo(150),
  hasOldEvents: fc.constantFrom(true, true, false),
})

const seen = {
  ...{
    current: 0,
    withinWindow: 0,
    duringOutage: 0,
    withoutEvents: 0,
    inactive: 0,
    unavailable: 0,
  },
  ...{ besideDeadNode: 0, freeAfterRestart: 0 },
  ...{ besideOutage: 0, afterDeadSockets: 0, afterHarmlessEvent: 0, droppedCall: 0, fullQueue: 0 },
}

// `Date.now()` jumps at a freeze. `performance.now()` is the time in which the process has run.
async function play({ steps, everySeconds, aheadMs, pollMs, hasOldEvents }, time) {
  const windowMs = (everySeconds + 1) * 1000
  const server = Object.assign(keycloakModel(), { aheadMs })
  // When each was last away, had its events off, or had anything happen that may cost any token a call.
  const history = {
    awayUntilMs: -Infinity,
    awayUntilRunMs: -Infinity,
    offUntilMs: -Infinity,
    disturbedAtRunMs: 0,
    harmlessAtRunMs: 0,
  }
  const realms = many(REALMS, (index) => Object.assign(server.realm(`realm-${index}`), history))
  if (hasOldEvents) for (const each of realms) each.saveOldEvents()
  // Each change gives the user a new role, so a principal tells which state it was made from.
  const users = many(USERS, (index) => ({
    ...realms[0].user({ roles: ['0'] }),
    realm: realms[index % REALMS],
    endedAtMs: [],
    changedAtRunMs: 0,
  }))
  const byText = new Map()
  function issue(user, claims) {
    const token = {
      user,
      text: user.realm.token(user, claims),
      calls: 0,
      waiting: 0,
      answeredAtRunMs: -Infinity,
      ...claims,
    }
    return byText.set(token.text, token).get(token.text)
  }
  const tokens = users.map((user) => issue(user))
  const [requests, faults] = [[], []]
  let [answerMs, deadAtRunMs, app] = [0, -Infinity]
  server.delay = (kind) => (kind === 'introspect' ? answerMs : pollMs)
  const disturb = (some = realms) =>
    some.forEach((each) => (each.disturbedAtRunMs = performance.now()))

  async function boot() {
    const inFlight = new Map(realms.map((each) => [each, []]))
    async function fetch(url, init) {
      const token =
        url.endsWith('/introspect') && byText.get(new URLSearchParams(init.body).get('token'))
      if (!token) return server.fetch(url, init)
      if (token.calls++ === 0 && token.waiting === 0) {
        faults.push('a call was sent that nobody waited for')
      }
      // The model answers an aborted call late, as if it were still in flight.
      const calls = inFlight
        .get(token.user.realm)
        .filter(({ signal, isOver }) => !signal.aborted && !isOver)
      const call = { token, signal: init.signal }
      inFlight.set(token.user.realm, [...calls, call])
      const count = new Set([...calls, call].map((each) => each.token)).size
      if (count > MAX_IN_FLIGHT) faults.push(`${count} calls in flight`)
      if (count === MAX_IN_FLIGHT) seen.fullQueue++
      return server.fetch(url, init).finally(() => (call.isOver = true))
    }
    const introspection = { ...realms[0].options.introspection, cacheSeconds: CACHE_MS / 1000 }
    const watch = { everySeconds, maxStaleSeconds: MAX_STALE_MS / 1000 }
    const options = {
      realms: realms.map(({ issuer }) => ({ issuer, audience: 'api', introspection, watch })),
      keys: { cooldownSeconds: 0.25 },
      fetch,
    }
    const booting = Fastify().addHook('onRequest', closeWithSignal).register(realmgate, options)
    app = await booting.ready().then(() => booting)
    disturb()
  }
  await boot()

  async function request(token) {
    const { user } = token
    const { realm } = user
    const [cameAtMs, cameAtRunMs, asked, before] = [
      Date.now(),
      performance.now(),
      app,
      { ...realm, ...token },
    ]
    token.waiting++
    const { roles, code } = await app.realmgate.verify(token.text).catch((error) => error)
    token.waiting--
    if (performance.now() - cameAtRunMs > MAX_WAIT_MS + 2 * STEP_MS) {
      faults.push(`waited ${performance.now() - cameAtRunMs} ms`)
    }
    if (code && code !== 'token_inactive') {
      seen.unavailable++
      const wasFailing =
        Math.max(realm.awayUntilRunMs + 2 * TIMEOUT_MS, deadAtRunMs + MAX_WAIT_MS) > cameAtRunMs
      return (
        (code === 'issuer_unavailable' && (asked !== app || wasFailing)) ||
        faults.push(`${code} while its realm was well`)
      )
    }

    // Once the polls have seen all that concerns a token, and it has been answered for, it costs no further call.
    const quietSinceRunMs =
      Math.max(realm.disturbedAtRunMs, user.changedAtRunMs, realm.awayUntilRunMs) +
      TIMEOUT_MS +
      windowMs
    if (
      !token.lightweight &&
      realm.offUntilMs !== Infinity &&
      before.answeredAtRunMs > quietSinceRunMs
    ) {
      if (token.calls > before.calls) faults.push('a call for a token that no event concerned')
      if (realm.harmlessAtRunMs > before.answeredAtRunMs) seen.afterHarmlessEvent++
    }
    token.answeredAtRunMs = Math.max(token.answeredAtRunMs, cameAtRunMs)
    if (realm.deadNode) seen.besideDeadNode++
    if (token.isFromEarlierRun && token.calls === before.calls && !token.lightweight) {
      seen.freeAfterRestart += Number(before.calls === 0)
    }
    if (realms.some((other) => other.outage) && !realm.outage) seen.besideOutage++
    if (cameAtRunMs - deadAtRunMs < windowMs && user.endedAtMs.at(-1) < cameAtMs - windowMs) {
      seen.afterDeadSockets++
    }
    if (code) {
      return (
        seen.inactive++,
        user.wasDisabled || faults.push('a user who was never disabled was called inactive')
      )
    }

    const endedAtMs = user.endedAtMs[roles[0]] ?? Infinity
    const staleMs = cameAtMs - endedAtMs
    if (staleMs < 0) seen.current++
    else if (staleMs <= windowMs) seen.withinWindow++
    else if (
      before.offUntilMs >= endedAtMs &&
      cameAtMs - before.offUntilMs <= windowMs &&
      staleMs <= CACHE_MS
    ) {
      seen.withoutEvents++
    }
    // While the events could not be read, an answer may also be one that `cacheSeconds` keeps.
    else if (realm.awayUntilMs >= cameAtMs - windowMs && staleMs <= MAX_STALE_MS) {
      seen.duringOutage++
    } else faults.push(`admitted ${staleMs} ms after a change`)
  }

  async function abandon(token, afterMs) {
    const controller = new AbortController()
    setTimeout(() => controller.abort(), afterMs)
    token.waiting++
    await app
      .inject({
        url: '/',
        headers: { authorization: `Bearer ${token.text}` },
        signal: controller.signal,
      })
      .catch(() => undefined)
    // The response closes a moment after the signal aborts.
    await new Promise((resolve) => setTimeout(resolve, STEP_MS))
    token.waiting--
    if (token.calls === 0 && controller.signal.aborted) seen.droppedCall++
  }

  const STEPS = {
    pass: ({ ms }) => time.pass(ms / 1000),
    requests: () => void requests.push(...tokens.map(request)),
    issue: ({ user, lightweight }) =>
      users[user].enabled && tokens.push(issue(users[user], { lightweight })),
    change({ user: index, enabled, how, storedLateMs }) {
      const user = users[index]
      const { realm } = user
      Object.assign(user, {
        enabled,
        roles: [String(user.endedAtMs.push(Date.now()))],
        wasDisabled: user.wasDisabled || !enabled,
      })
      user.changedAtRunMs = performance.now()
      const late = { time: server.nowMs() - storedLateMs }
      if (how === 'admin') return realm.adminEvent('UPDATE', 'USER', `users/${user.id}`, late)
      if (how === 'user') return realm.userEvent('UPDATE_CREDENTIAL', { userId: user.id, ...late })
      realm.adminEvent('ACTION', 'REALM', how, late)
      disturb([realm])
      if (how === 'sign out all') realm.serviceTokens.clear()
    },
    'harmless event'({ realm, event }) {
      realms[realm].adminEvent(...event)
      realms[realm].harmlessAtRunMs = performance.now()
    },
    'slow answers': ({ ms }) => void (answerMs = ms),
    async 'abandoned requests'({ realm, afterMs }) {
      const stranger = () => ({ ...realms[realm].user(), realm: realms[realm] })
      requests.push(...many(24, () => abandon(issue(stranger(), { ageSeconds: 3600 }), afterMs)))
      await time.pass(0)
    },
    outage: ({ realm, outage }) =>
      void Object.assign(realms[realm], {
        outage,
        awayUntilMs: Infinity,
        awayUntilRunMs: Infinity,
      }),
    'dead node': ({ realm }) =>
      void Object.assign(realms[realm], {
        deadNode: 502,
        awayUntilMs: Infinity,
        awayUntilRunMs: Infinity,
      }),
    'events off'({ realm }) {
      realms[realm].configure({ adminEventsEnabled: false, eventsEnabled: false })
      realms[realm].offUntilMs = Infinity
    },
    mend() {
      for (const realm of realms) {
        if (realm.offUntilMs === Infinity) {
          realm.configure({ adminEventsEnabled: true, eventsEnabled: true })
          disturb([realm])
        }
        realm.outage = realm.deadNode = undefined
        for (const name of ['awayUntilMs', 'offUntilMs']) {
          realm[name] = Math.min(realm[name], Date.now())
        }
        realm.awayUntilRunMs = Math.min(realm.awayUntilRunMs, performance.now())
      }
    },
    async restart({ clears }) {
      await time.until(app.close())
      if (clears !== 'nothing') for (const each of realms) each.clear(clears)
      for (const token of tokens) token.isFromEarlierRun = true
      server.deadSockets.count = 0
      await boot()
    },
    // Single steps seldom line up like these two.
    async deploy({ user }) {
      STEPS.mend()
      for (const realm of realms) realm.adminEvent(...HARMLESS[0])
      await time.pass(12)
      for (const index of users.keys()) STEPS.issue({ user: index })
      STEPS.change({ user, enabled: false, how: 'admin', storedLateMs: 0 })
      await time.pass(4)
      await STEPS.restart({ clears: 'nothing' })
      STEPS.requests()
      await time.pass(1)
    },
    async 'unseen change'({ user, cause }) {
      STEPS[cause]({ realm: user % REALMS, outage: 502 })
      await time.pass(3)
      STEPS.requests()
      await time.pass(0.5)
      STEPS.change({ user, enabled: true, how: 'admin', storedLateMs: 0 })
      await time.pass(4)
      STEPS.requests()
      STEPS.mend()
    },
    freeze({ seconds, deadSockets }) {
      // Only connections that worked before the freeze are in the pool.
      const worked = realms.every(
        ({ awayUntilRunMs }) => awayUntilRunMs < performance.now() - TIMEOUT_MS - windowMs,
      )
      if (deadSockets && worked) {
        ;[server.deadSockets, deadAtRunMs] = [{ ...deadSockets }, performance.now()]
      }
      time.freeze(seconds)
      // Two short freezes can add up to `maxStaleSeconds`.
      if (seconds > 1) disturb()
    },
  }
  for (const each of steps) await STEPS[each.kind](each)
  await time.until(Promise.all(requests))
  await time.until(app.close())
  if (faults.length > 0) throw new Error(faults.join('\n'))
}

t.test(
  'no admission is staler than SECURITY.md says, a refusal has a cause, and calls and waits stay within their bounds',
  async (t) => {
    const property = fc.asyncProperty(scenario, async (given) => {
      const time = virtualTime()
      await play(given, time).finally(time.stop)
    })
    await fc.assert(property, {
      seed: 20261220,
      numRuns: Number(process.env.TEST_RUNS ?? 100),
      endOnFailure: true,
    })
    t.same(
      Object.keys(seen).filter((name) => seen[name] < 5),
      [],
      JSON.stringify(seen),
    )
  },
)
