// Logouts keep coming while Redis fails over.
import { setTimeout as sleep } from 'node:timers/promises'
import { createClient, createClientPool, createCluster, createSentinel } from '@redis/client'
import Redis from 'ioredis'
import t from 'tap'
import { CONNECT } from '../../../src/freshness/logout/revocation-store.js'
import { RevocationTable } from '../../../src/freshness/logout/revocation-table.js'
import { PauseDetector } from '../../../src/lib/pause-detector.js'
import { redisStore } from '../../../src/redis/index.js'
import { guardedApp, lastRefusal, outcome, times, until } from '../../support/app.js'
import { ioRedis } from '../../support/ioredis.js'
import { dpopHeaders, dpopKey, logoutToken, postLogout } from '../../support/events.js'
import { makeKey, now, startRealm } from '../../support/issuer.js'
import {
  HOST,
  isPrimary,
  startAddress,
  startCluster,
  startNode,
  startPair,
  startSentinels,
} from '../../support/redis-topologies.js'

const REVOKED = '401 token_revoked'
const STREAM = 'realmgate:v1:revocations'
const realm = await startRealm(t, makeKey('ES256'))

async function replica(t, client, { timeoutSeconds, ...storeOptions } = {}) {
  client.on('error', () => {})
  if (!client.call) await client.connect()
  const store = redisStore(client, { maxStaleSeconds: 2, ...storeOptions })
  const app = await guardedApp(t, {
    ...realm.options,
    logoutClients: ['web'],
    resourceUrl: 'https://api.example',
    timeoutSeconds,
    revocation: { store },
  })
  t.teardown(async () => (await app.close(), client.call ? client.disconnect() : client.destroy()))
  await until(app.realmgate.isReady)
  return app
}

/** Runs `failOver` under a stream of logouts that go to each replica in turn. A late replica shows what Redis itself holds. */
async function losesNothing(t, makeClients, failOver) {
  const apps = await Promise.all(makeClients.map((make) => replica(t, make())))
  const iat = now()
  const answers = []
  let flowing = true
  const stream = (async () => {
    for (; flowing; await sleep(25)) {
      answers.push(
        postLogout(
          apps[answers.length % apps.length],
          logoutToken(realm, { sid: `s${answers.length}` }),
        ),
      )
    }
  })()
  const logoutsLater = async (count, from = answers.length) =>
    until(() => answers.length > from + count)
  try {
    await logoutsLater(20)
    await failOver()
    await logoutsLater(40)
  } finally {
    flowing = false
    await stream
  }
  t.same(new Set(await Promise.all(answers)), new Set([200]))
  const tokens = await times(answers.length, (index) => realm.token({ sid: `s${index}`, iat }))
  const knowsAll = async (app) =>
    (
      await Promise.all(tokens.map((token) => outcome(app, '/', token, { concurrent: true })))
    ).every((each) => each === REVOKED)
  for (const app of apps) await until(() => knowsAll(app), 60)
  const late = await replica(t, makeClients[0]())
  await until(() => knowsAll(late))
  for (const app of apps) await until(async () => (await outcome(app, '/', realm.token())) === 'ok')
  t.pass(`all replicas refuse all ${tokens.length} tokens, and admit another`)

  const key = await dpopKey()
  const bound = await realm.token({ typ: 'DPoP', cnf: key.cnf })
  for (const [at, app] of apps.entries()) {
    const request = { headers: await dpopHeaders(bound, key.proof('https://api.example/', bound)) }
    t.same(
      [
        await outcome(app, '/', undefined, request),
        await outcome(apps.at(at - 1), '/', undefined, request),
      ],
      ['ok', '401 proof_invalid'],
    )
  }
}

const singleClients = ({ url }) => [
  () => createClient({ url }),
  () => ioRedis(url),
  () => createClientPool({ url }, { minimum: 2 }),
]

t.test('FAILOVER behind one address, with the connections kept', async (t) => {
  const { primary, replica } = await startPair(t)
  const address = await startAddress(t, primary.port)
  await losesNothing(t, singleClients(address), async () => {
    await primary.ask('FAILOVER')
    await until(async () => (await isPrimary(replica)) && !(await isPrimary(primary)))
    address.port = replica.port
  })
})

t.test('no member of a pool keeps reading from a demoted server', async (t) => {
  const [demoted, promoted] = [await startNode(t), await startNode(t)]
  const address = await startAddress(t, demoted.port)
  // Members take turns, so in a pool of two or four, some get only a poll's read and never its write.
  const pools = await Promise.all(
    [2, 3, 4].map((minimum) => replica(t, createClientPool({ url: address.url }, { minimum }))),
  )
  address.port = promoted.port
  await demoted.ask('REPLICAOF', HOST, 1)
  await t.resolves(
    until(async () => !/cmd=(xrange|xadd)/.test(await demoted.ask('CLIENT', 'LIST')), 10),
    'all have left it',
  )

  await postLogout(
    await replica(t, createClient({ url: promoted.url })),
    logoutToken(realm, { sid: 's', iat: now() + 1 }),
  )
  const token = await realm.token({ sid: 's' })
  for (const app of pools) {
    await t.resolves(
      until(async () => (await outcome(app, '/', token)) === REVOKED, 10),
      'the logout counts',
    )
  }
})

t.test('the old and the new primary gave the same id to different logouts', async (t) => {
  const [demoted, promoted] = [await startNode(t), await startNode(t)]
  const address = await startAddress(t, demoted.port)
  const app = await replica(t, ioRedis(address.url, { retryStrategy: () => 100 }))
  const iat = now()
  await postLogout(app, logoutToken(realm, { sid: 'on-the-old' }))
  const [[id, [field, entry]]] = await until(async () => {
    const items = await demoted.ask('XRANGE', STREAM, '-', '+')
    return items.length === 1 && items
  })
  // An id is the time in milliseconds, and for a moment both servers accept writes.
  const earlierId = `${Number.parseInt(id) - 1}-0`
  await promoted.ask('XADD', STREAM, earlierId, field, entry.replace('on-the-old', 'earlier'))
  await promoted.ask('XADD', STREAM, id, field, entry.replace('on-the-old', 'on-the-new'))
  address.port = promoted.port
  address.cut()

  const other = await replica(t, createClient({ url: promoted.url }))
  for (const sid of ['earlier', 'on-the-new', 'on-the-old']) {
    const token = await realm.token({ sid, iat })
    for (const each of [app, other]) {
      await t.resolves(
        until(async () => (await outcome(each, '/', token)) === REVOKED, 10),
        sid,
      )
    }
  }
})

t.test('a failover between the two steps of a compaction', async (t) => {
  const { primary, replica: promoted } = await startPair(t)
  const maxEntries = 10
  // Like a Sentinel client, this one moves to the new primary without failing a command. The new
  // primary misses the rewritten entries, but gets the command that removes the original ones.
  let server = primary
  let isCompacting = false
  const client = {
    status: 'ready',
    async call(...command) {
      if (isCompacting && command[0] === 'XTRIM') server = promoted
      const reply = await server.ask(...command)
      if (command[0] === 'XLEN' && reply > 3 * maxEntries) {
        await until(async () => (await promoted.ask('XLEN', STREAM)) === reply)
        await promoted.ask('REPLICAOF', 'NO', 'ONE')
        isCompacting = true
      }
      return reply
    },
  }
  const table = new RevocationTable(3600, maxEntries)
  const connection = redisStore(client)[CONNECT](table, {
    log: { info() {}, warn() {}, error() {} },
    timeoutSeconds: 30,
    pauses: new PauseDetector(),
  })
  t.teardown(() => connection.close())
  const revoke = async (id, before) => {
    const entry = { issuer: 'i', kind: 'subject', id, before }
    table.add(entry)
    await connection.publish([entry])
  }
  await revoke('first', now())
  for (let before = now(); server === primary; before++) await revoke('again', before)

  await t.resolves(
    until(async () => String(await promoted.ask('XRANGE', STREAM, '-', '+')).includes('first'), 10),
    'the oldest entry is written back',
  )
})

t.test('a connection that falls silent is given up for a new one', async (t) => {
  const address = await startAddress(t, (await startNode(t)).port)
  const apps = await Promise.all(
    singleClients(address).map((make) => replica(t, make(), { timeoutSeconds: 0.5 })),
  )
  address.silence()
  await postLogout(apps[0], logoutToken(realm, { sid: 's', iat: now() + 1 }))
  const token = await realm.token({ sid: 's' })
  for (const app of apps) {
    await t.resolves(until(async () => (await outcome(app, '/', token)) === REVOKED))
  }
})

t.test(
  'a replica whose Redis takes no writes is not current, though it has nothing to write',
  async (t) => {
    const faults = {
      READONLY: [
        ['REPLICAOF', HOST, 1],
        ['REPLICAOF', 'NO', 'ONE'],
      ],
      OOM: [
        ['CONFIG', 'SET', 'maxmemory', 1],
        ['CONFIG', 'SET', 'maxmemory', 0],
      ],
      NOREPLICAS: [
        ['CONFIG', 'SET', 'min-replicas-to-write', 1],
        ['CONFIG', 'SET', 'min-replicas-to-write', 0],
      ],
    }
    const node = await startNode(t)
    const app = await replica(t, createClient({ url: node.url }), {
      maxStaleSeconds: 1,
      timeoutSeconds: 0.5,
    })
    const token = await realm.token()
    for (const [name, [cause, cure]] of Object.entries(faults)) {
      await node.ask(...cause)
      await until(
        async () =>
          (await outcome(app, '/', token)) === '503 store_unavailable' &&
          lastRefusal(app).actual.includes(name),
        10,
      )
      t.notOk(app.realmgate.isReady(), name)
      await node.ask(...cure)
      await until(async () => (await outcome(app, '/', token)) === 'ok')
    }
    t.same(await node.ask('KEYS', '*'), [], 'finding that out stores nothing')
  },
)

for (const how of ['a primary that dies', 'SENTINEL FAILOVER']) {
  t.test(`Sentinel, and ${how}`, async (t) => {
    const { primary, replica, sentinels, addresses } = await startSentinels(t)
    const nodeRedis = () => createSentinel({ name: 'main', sentinelRootNodes: addresses })
    await losesNothing(
      t,
      [nodeRedis, () => ioRedis(undefined, { name: 'main', sentinels: addresses }), nodeRedis],
      async () => {
        await (how === 'SENTINEL FAILOVER'
          ? sentinels[0].ask('SENTINEL', 'FAILOVER', 'main')
          : primary.kill())
        await until(() => isPrimary(replica), 60)
      },
    )
  })
}

t.test('Cluster, and the death of the primary that holds the stream', async (t) => {
  const { primary, replica, others, addresses } = await startCluster(t, STREAM)
  const misdirected = await createClient({ url: others[0].url }).connect()
  t.teardown(() => misdirected.destroy())
  await t.rejects(
    guardedApp(t, {
      ...realm.options,
      logoutClients: ['web'],
      revocation: { store: redisStore(misdirected) },
    }),
    /MOVED.*cluster client/,
  )

  const nodeRedis = () => createCluster({ rootNodes: addresses.map((socket) => ({ socket })) })
  await losesNothing(t, [() => new Redis.Cluster(addresses), nodeRedis, nodeRedis], async () => {
    await primary.kill()
    await until(() => isPrimary(replica), 60)
  })
})

t.test('a replica that is cut off keeps its logouts to itself until it is back', async (t) => {
  const node = await startNode(t)
  const address = await startAddress(t, node.port)
  const [cutOff, other] = [
    await replica(t, ioRedis(address.url, { retryStrategy: () => 100 })),
    await replica(t, createClient({ url: node.url })),
  ]
  const token = await realm.token({ sid: 's' })
  address.port = 1
  address.cut()
  t.equal(await postLogout(cutOff, logoutToken(realm, { sid: 's' })), 200)
  await until(async () => (await outcome(cutOff, '/', token)) === '503 store_unavailable')
  t.equal(
    await outcome(other, '/', token),
    'ok',
    'past maxStaleSeconds, the other knows of nothing amiss',
  )
  address.port = node.port
  await t.resolves(until(async () => (await outcome(other, '/', token)) === REVOKED))
})
