import fc from 'fast-check'
import Fastify from 'fastify'
import t from 'tap'
import realmgate from '../../../../src/index.js'
import { keycloakModel } from '../../../support/keycloak-model.js'
import { many, WINDOW } from '../../../support/model-app.js'
import { virtualTime } from '../../../support/virtual-time.js'

const [ROLES, PERMISSION] = [['A', 'B'], 'orders#view']
/** With a dead node, polls and re-checks fail now and then, and a connection may close that much later. */
const TROUBLE_SECONDS = 15

const step = (weight, kind, fields = {}) => ({
  weight,
  arbitrary: fc.record({ kind: fc.constant(kind), ...fields }),
})
const user = fc.nat({ max: 2 })
const steps = fc.array(
  fc.oneof(
    step(6, 'open', {
      user,
      needs: fc.constantFrom(...ROLES, PERMISSION),
      life: fc.constantFrom(4, 9, 3600),
    }),
    step(2, 'change', {
      user,
      isRealmWide: fc.boolean(),
      to: fc.record({
        enabled: fc.constantFrom(true, true, false),
        roles: fc.subarray(ROLES),
        permissions: fc.subarray([PERMISSION]),
      }),
    }),
    step(3, 'change', { user, isRealmWide: fc.boolean(), to: fc.constant({}) }),
    step(2, 'renew'),
    step(1, 'latency', { ms: fc.constantFrom(0, 100) }),
    step(1, 'dead node', { seconds: fc.constantFrom(2, 8) }),
    step(1, 'restart'),
    step(4, 'wait', { seconds: fc.constantFrom(0.1, 1, 2.5) }),
  ),
  { minLength: 15, maxLength: 25 },
)
const seen = { closed: 0, changed: 0, open: 0, renewed: 0, reopened: 0, besideDeadNode: 0 }

async function play(given, time) {
  const server = keycloakModel()
  const realm = server.realm()
  realm.saveOldEvents()
  const users = many(3, () => realm.user({ roles: ROLES, permissions: [PERMISSION] }))
  const connections = []
  let [app, troubleUntilMs] = [undefined, 0]
  async function boot() {
    app = Fastify().register(realmgate, { ...realm.options, watch: true })
    await app.ready()
  }
  const isEntitled = ({ user, needs, roles, exp }) =>
    user.enabled &&
    [...roles, needs].every((each) => [...user.roles, ...user.permissions].includes(each)) &&
    Date.now() < exp * 1000
  function compare() {
    if (server.deadNode) troubleUntilMs = Date.now() + TROUBLE_SECONDS * 1000
    for (const connection of connections) {
      if (isEntitled(connection)) connection.lostAtMs = undefined
      else connection.everLost = connection.lostAtMs ??= Date.now()
      const { signal, everLost, lostAtMs = Infinity } = connection
      if (signal.aborted && !everLost) throw new Error(`closed for ${signal.reason.code}`)
      if (!signal.aborted && Date.now() > Math.max(lostAtMs + WINDOW * 1000, troubleUntilMs)) {
        throw new Error('still open')
      }
    }
  }
  async function wait(seconds) {
    for (let waited = 0; waited < seconds; waited += 0.1) await time.pass(0.1).then(compare)
  }
  /** The token may be refused, since its user may have lost access. */
  async function open({ user, needs, token, exp }) {
    const access =
      needs === PERMISSION
        ? { permissions: [{ resource: 'orders', scope: 'view' }] }
        : { role: needs }
    const followed = await time.until(
      app.realmgate.follow(token, { access }).catch(() => undefined),
    )
    if (followed) {
      connections.push({ user, needs, token, exp, roles: followed.principal.roles, ...followed })
    }
    return followed
  }
  function issue(user, life) {
    const exp = Math.floor(Date.now() / 1000) + life
    return { token: realm.token(user, { exp }), exp }
  }
  const STEPS = {
    open: ({ user, needs, life }) =>
      users[user].enabled && open({ user: users[user], needs, ...issue(users[user], life) }),
    change({ user, to, isRealmWide }) {
      Object.assign(users[user], to)
      if (isRealmWide) realm.adminEvent('UPDATE', 'GROUP', 'groups/all')
      else realm.change(users[user], {})
    },
    async renew() {
      const connection = connections.findLast(({ user }) => user.enabled)
      if (!connection) return
      const next = issue(connection.user, 3600)
      const principal = await time.until(connection.renew(next.token).catch(() => undefined))
      if (principal) {
        Object.assign(connection, next, { roles: principal.roles }, void seen.renewed++)
      }
    },
    latency: ({ ms }) => void (server.delay = () => ms),
    'dead node'({ seconds }) {
      server.deadNode = 502
      setTimeout(() => (server.deadNode = undefined), seconds * 1000)
      seen.besideDeadNode += connections.length
    },
    /** The clients come back with the tokens that they have. */
    async restart() {
      await time.until(app.close())
      await boot()
      for (const connection of connections.splice(0)) {
        seen.reopened += Number(Boolean(await open(connection)))
      }
    },
    wait: ({ seconds }) => wait(seconds),
  }
  await boot()
  await time.pass(2.5)
  for (const each of given) await Promise.resolve(STEPS[each.kind](each)).then(compare)
  await wait(server.deadNode || Date.now() < troubleUntilMs ? TROUBLE_SECONDS + 9 : WINDOW + 1)
  for (const { signal } of connections) {
    seen[
      signal.reason?.code === 'access_changed' ? 'changed' : signal.aborted ? 'closed' : 'open'
    ]++
  }
  await time.until(app.close())
}

t.test(
  'no connection outlives the window, and none is closed whose user has lost nothing',
  async (t) => {
    const property = fc.asyncProperty(steps, async (given) => {
      const time = virtualTime()
      await play(given, time).finally(time.stop)
    })
    await fc.assert(property, {
      seed: 26,
      numRuns: Number(process.env.TEST_RUNS ?? 80),
      endOnFailure: true,
    })
    t.same(
      Object.keys(seen).filter((name) => seen[name] < 10),
      [],
      JSON.stringify(seen),
    )
  },
)
