import { RESP_TYPES } from '@redis/client'
import t from 'tap'
import { PauseDetector } from '../../../src/lib/pause-detector.js'
import { redisStore } from '../../../src/redis/index.js'
import { CONNECT } from '../../../src/freshness/logout/revocation-store.js'
import { RevocationTable } from '../../../src/freshness/logout/revocation-table.js'
import {
  ask,
  controlClock,
  guardedApp,
  outcome,
  times,
  until,
  watchWarnings,
} from '../../support/app.js'
import { ioRedis } from '../../support/ioredis.js'
import { startCable } from '../../support/cable.js'
import { dpopHeaders, dpopKey, logoutToken, postLogout } from '../../support/events.js'
import { makeKey, now, startRealm } from '../../support/issuer.js'
import { startRedis } from '../../support/redis.js'

const REVOKED = '401 token_revoked'
const STREAM = 'realmgate:v1:revocations'
const POLL = ['XRANGE', 'XADD']
const realm = await startRealm(t, makeKey('ES256'))

const replica = (t, client, storeOptions) =>
  guardedApp(t, {
    ...realm.options,
    logoutClients: ['web'],
    resourceUrl: 'https://api.example',
    revocation: { store: redisStore(client, storeOptions) },
  })
const refuses = (app, token) => until(async () => (await outcome(app, '/', token)) === REVOKED)

t.test(
  'replicas on node-redis and ioredis share logouts, and a late one starts with them',
  async (t) => {
    const redis = await startRedis(t)
    const io = ioRedis(redis.url).on('error', () => {})
    t.teardown(() => io.disconnect())
    const [one, two, otherApi] = [
      await replica(t, await redis.client()),
      await replica(t, io),
      await replica(t, await redis.client(), { keyPrefix: 'other:' }),
    ]
    const tokens = await times(2, (index) => realm.token({ sid: `s${index}` }))
    await postLogout(one, logoutToken(realm, { sid: 's0' }))
    await postLogout(two, logoutToken(realm, { sid: 's1' }))
    for (const token of tokens) for (const app of [one, two]) await refuses(app, token)
    const late = await replica(t, await redis.client())
    await until(late.realmgate.isReady)
    for (const token of tokens) {
      t.same(
        [await outcome(late, '/', token), await outcome(otherApi, '/', token)],
        [REVOKED, 'ok'],
      )
    }
  },
)

t.test('format 1 is read and written as stated, and what is not an entry is skipped', async (t) => {
  const client = await (await startRedis(t)).client()
  const iat = now()
  const token = await realm.token({ sid: 'stored', iat })
  for (const entry of ['junk', `["${realm.url}","session","stored",${iat + 1}]`]) {
    await client.xAdd(STREAM, '*', { entry })
  }
  const app = await replica(t, client)
  await refuses(app, token)
  const logout = await logoutToken(realm, { sid: 'written', iat })
  for (let round = 0; round < 3; round++) await postLogout(app, logout)
  t.same(
    (await client.xRange(STREAM, '-', '+')).slice(2).map(({ message }) => message.entry),
    [`["${realm.url}","session","written",${iat + 1}]`],
  )
})

t.test(
  'no request asks Redis, but for the one claim of a DPoP proof, which holds across replicas',
  async (t) => {
    const redis = await startRedis(t)
    const client = await redis.client()
    const sent = []
    const counting = {
      get isReady() {
        return client.isReady
      },
      sendCommand: (command) => (sent.push(command[0]), client.sendCommand(command)),
    }
    const [one, two] = [await replica(t, counting), await replica(t, await redis.client())]
    await until(() => one.realmgate.isReady() && two.realmgate.isReady())
    const token = await realm.token({ sid: 's' })
    sent.length = 0
    t.same(new Set(await times(300, () => outcome(one, '/', token))), new Set(['ok']))
    t.ok(sent.length < 100 && sent.every((name) => POLL.includes(name)), 'only the poll')

    const key = await dpopKey()
    const bound = await realm.token({ typ: 'DPoP', cnf: key.cnf })
    const proven = async () => ({
      headers: await dpopHeaders(bound, key.proof('https://api.example/', bound)),
    })
    const request = await proven()
    t.same(
      [await outcome(one, '/', undefined, request), await outcome(two, '/', undefined, request)],
      ['ok', '401 proof_invalid'],
    )
    t.same(
      sent.filter((name) => !POLL.includes(name)),
      ['SET'],
    )
    await redis.kill()
    t.equal(await outcome(one, '/', undefined, await proven()), '503 store_unavailable')
  },
)

t.test(
  'while Redis is away an event holds locally, then all is 503; when it returns empty, all converge',
  async (t) => {
    const clock = controlClock(t)
    const redis = await startRedis(t)
    const [one, two, patient] = [
      await replica(t, await redis.client()),
      await replica(t, await redis.client()),
      await replica(t, await redis.client(), { maxStaleSeconds: Infinity }),
    ]
    const [before, during, good] = await times(3, (index) => realm.token({ sid: `s${index}` }))
    await postLogout(one, logoutToken(realm, { sid: 's0' }))
    for (const app of [two, patient]) await refuses(app, before)
    await one.close()

    await redis.kill()
    t.equal(await postLogout(two, logoutToken(realm, { sid: 's1' })), 200)
    clock.advance(29)
    t.same(
      [
        await outcome(two, '/', before),
        await outcome(two, '/', during),
        await outcome(two, '/', good),
        two.realmgate.isReady(),
      ],
      [REVOKED, REVOKED, 'ok', true],
    )
    clock.advance(1)
    t.same(
      [await outcome(two, '/', good), two.realmgate.isReady(), await outcome(patient, '/', good)],
      ['503 store_unavailable', false, 'ok'],
    )
    t.ok((await ask(two, '/', good)).headers['retry-after'])

    await redis.restart()
    const late = await replica(t, await redis.client())
    for (const app of [two, patient, late]) {
      for (const token of [before, during]) await refuses(app, token)
      t.equal(await outcome(app, '/', good), 'ok')
    }
  },
)

t.test(
  'pollSeconds sets how often an idle replica asks Redis, and a pause still makes it catch up at once',
  async (t) => {
    const redis = await startRedis(t)
    const counted = async (options) => {
      const [client, sent] = [await redis.client(), []]
      const app = await replica(
        t,
        {
          isReady: true,
          sendCommand: (command) => (sent.push(command[0]), client.sendCommand(command)),
        },
        options,
      )
      await until(app.realmgate.isReady)
      return { app, sent }
    }
    const [usual, rare] = [
      await counted({}),
      await counted({ pollSeconds: 600, maxStaleSeconds: 1200 }),
    ]
    const token = await realm.token({ sid: 'ended' })
    const [usualBefore, rareBefore] = [usual.sent.length, rare.sent.length]
    await postLogout(usual.app, logoutToken(realm, { sid: 'ended' }))
    await until(() => usual.sent.length >= usualBefore + 20)
    t.same([await outcome(rare.app, '/', token), rare.sent.length - rareBefore], ['ok', 0])
    controlClock(t).advance(1000)
    t.equal(
      await outcome(
        rare.app,
        '/',
        realm.token({ sid: 'ended', iat: now() - 1010, exp: now() + 60 }),
      ),
      REVOKED,
    )
  },
)

t.test(
  'a replica that has never reached Redis admits nobody, whatever maxStaleSeconds says',
  async (t) => {
    const app = await replica(
      t,
      { isReady: false, sendCommand: t.fail },
      { maxStaleSeconds: Infinity },
    )
    t.same(
      [await outcome(app, '/', realm.token()), app.realmgate.isReady()],
      ['503 store_unavailable', false],
    )
  },
)

t.test('entries that Redis loses from its end, as in a failover, are written back', async (t) => {
  const client = await (await startRedis(t)).client()
  const app = await replica(t, client)
  for (const sid of ['a', 'b']) await postLogout(app, logoutToken(realm, { sid }))
  await client.xDel(STREAM, (await client.xRange(STREAM, '-', '+'))[1].id)
  await until(async () => (await client.xLen(STREAM)) === 2)
  t.match((await client.xRange(STREAM, '-', '+'))[1].message.entry, '"b"')
})

t.test('the stream is bounded, and a late replica still learns all that is revoked', async (t) => {
  const client = await (await startRedis(t)).client()
  const open = (maxEntries) => {
    const table = new RevocationTable(3600, maxEntries)
    const link = redisStore(client)[CONNECT](table, {
      log: { info() {}, warn() {}, error: t.fail },
      timeoutSeconds: 30,
      pauses: new PauseDetector(),
    })
    t.teardown(() => link.close())
    return { table, link }
  }
  const { table, link } = open(1000)
  const start = now() - 1000
  const entries = Array.from({ length: 7000 }, (_, index) => ({
    issuer: 'i',
    kind: 'session',
    id: `s${index}`,
    before: start + Math.floor(index / 10),
  }))
  for (let at = 0; at < entries.length; at += 500) {
    await link.publish(entries.slice(at, at + 500).filter((entry) => table.add(entry)))
  }
  await until(
    async () =>
      (await client.xRevRange(STREAM, '+', '-', { COUNT: 1 }))[0].message.entry.includes('s6999') &&
      (await client.xLen(STREAM)) <= 3000,
  )
  const late = open(1000)
  await until(() => late.link.staleReason() === undefined)
  t.ok(
    entries.every(({ id, before }) =>
      late.table.findRevokingKind('i', before - 1, { realm: '', session: id }),
    ),
  )
  t.equal(late.table.findRevokingKind('i', start + 698, { realm: '', session: 'other' }), undefined)
})

t.test('a wrong client, option or store is named', async (t) => {
  t.throws(() => redisStore('redis://localhost'), /must be one of node-redis or ioredis/)
  for (const option of ['socketTimeout', 'reconnectOnError']) {
    const client = ioRedis(undefined, { lazyConnect: true, [option]: undefined })
    t.throws(
      () => redisStore(client),
      /Create it with { socketTimeout: .*, reconnectOnError: /,
      option,
    )
  }
  t.throws(
    () => redisStore({ isReady: true, sendCommand() {} }, { maxStaleSeconds: 0 }),
    /maxStaleSeconds must be/,
  )
  t.throws(
    () => redisStore({ isReady: true, sendCommand() {} }, { pollSeconds: 0 }),
    /pollSeconds must be more than 0/,
  )
  t.throws(
    () => redisStore({ isReady: true, sendCommand() {} }, { pollSeconds: 16 }),
    /pollSeconds must be at most half of maxStaleSeconds/,
  )
  await t.rejects(
    guardedApp(t, { ...realm.options, revocation: { store: {} } }),
    /revocation.store must come from redisStore/,
  )
})

t.test(
  'a client that we cannot use stops the boot, and one that is not connected draws a warning',
  async (t) => {
    const redis = await startRedis(t)
    const client = await redis.client()
    const io = ioRedis(redis.url, { lazyConnect: true }).on('error', () => {})
    t.teardown(() => io.disconnect())
    t.throws(() => redisStore(Promise.resolve(client)), /is a promise\. Await it first/)
    for (const unusable of [client.legacy(), client.multi(), io.pipeline(), { sendCommand() {} }]) {
      t.throws(() => redisStore(unusable), /must be one of node-redis or ioredis/)
    }

    await client.set('taken:v1:revocations', 'by something else')
    await t.rejects(
      replica(t, client, { keyPrefix: 'taken:' }),
      /cannot be used \(WRONGTYPE.*another keyPrefix/,
    )
    await client.sendCommand([
      'ACL',
      'SETUSER',
      'reader',
      'on',
      '>secret',
      '~*',
      '+@read',
      '+@connection',
    ])
    const reader = await client.duplicate({ username: 'reader', password: 'secret' }).connect()
    t.teardown(() => reader.destroy())
    await t.rejects(replica(t, reader), /cannot be used \(NOPERM.*needs XADD/)

    const warnings = await watchWarnings()
    const app = await replica(t, io)
    t.match(await warnings(), [/^REALMGATE_STORE_NOT_CONNECTED/])
    await io.connect()
    await t.resolves(until(app.realmgate.isReady))
  },
)

t.test("a client's own type mapping does not reach the store's replies", async (t) => {
  const client = await (await startRedis(t)).client()
  const [one, two] = [
    await replica(t, client),
    await replica(t, client.withTypeMapping({ [RESP_TYPES.BLOB_STRING]: Buffer })),
  ]
  for (const sid of ['a', 'b']) {
    const token = await realm.token({ sid })
    await postLogout(one, logoutToken(realm, { sid }))
    await t.resolves(refuses(two, token))
  }
  t.equal(await client.xLen(STREAM), 2)
})

t.test('once Redis has been emptied, a used proof is refused only where it was used', async (t) => {
  const client = await (await startRedis(t)).client()
  const [one, two] = [await replica(t, client), await replica(t, client)]
  const key = await dpopKey()
  const bound = await realm.token({ typ: 'DPoP', cnf: key.cnf })
  const request = { headers: await dpopHeaders(bound, key.proof('https://api.example/', bound)) }
  t.equal(await outcome(one, '/', undefined, request), 'ok')
  await client.flushAll()
  t.same(
    [await outcome(one, '/', undefined, request), await outcome(two, '/', undefined, request)],
    ['401 proof_invalid', 'ok'],
  )
})

t.test('a full Redis loses a used proof unless its policy is noeviction', async (t) => {
  const client = await (await startRedis(t)).client()
  const [one, two] = [await replica(t, client), await replica(t, client)]
  const key = await dpopKey()
  const bound = await realm.token({ typ: 'DPoP', cnf: key.cnf })
  for (const [policy, expected] of Object.entries({
    noeviction: '401 proof_invalid',
    'volatile-lru': 'ok',
  })) {
    const request = { headers: await dpopHeaders(bound, key.proof('https://api.example/', bound)) }
    t.equal(await outcome(one, '/', undefined, request), 'ok')
    await client.configSet({ 'maxmemory-policy': policy, maxmemory: '1' })
    await client.configSet('maxmemory', '0')
    t.equal(await outcome(two, '/', undefined, request), expected, policy)
  }
})

t.test(
  'a Redis that stalls gives a new proof 503, and a blocking command of the app is left alone',
  async (t) => {
    const redis = await startRedis(t)
    const client = await redis.client()
    const options = {
      ...realm.options,
      resourceUrl: 'https://api.example',
      timeoutSeconds: 0.5,
      revocation: { store: redisStore(client) },
    }
    const app = await guardedApp(t, options)
    const key = await dpopKey()
    const bound = await realm.token({ typ: 'DPoP', cnf: key.cnf })
    const request = { headers: await dpopHeaders(bound, key.proof('https://api.example/', bound)) }
    await app.realmgate.verify(await realm.token())
    t.same(await Promise.all([client.blPop('jobs', 0.8), outcome(app, '/', undefined, request)]), [
      null,
      '503 store_unavailable',
    ])
    t.equal(await client.blPop('jobs', 2.5), null)
  },
)

t.test(
  'an access list that names just the keys of format 1 will do, and a trim that fails is logged',
  async (t) => {
    const client = await (await startRedis(t)).client()
    await client.sendCommand([
      'ACL',
      'SETUSER',
      'api',
      'on',
      '>secret',
      `~${STREAM}`,
      '~realmgate:v1:proof:*',
      '+@all',
      '-xtrim',
    ])
    const limited = await client.duplicate({ username: 'api', password: 'secret' }).connect()
    t.teardown(() => limited.destroy())
    const app = await replica(t, limited)
    await postLogout(app, logoutToken(realm, { sid: 's' }))
    t.match(
      [await outcome(app, '/', realm.token()), app.logs.find(({ level }) => level === 40)],
      ['ok', { msg: 'cannot trim', problem: 'NOPERM' }],
    )
  },
)

t.test(
  'an outage closes a connection only once new requests fail, and status() says why',
  async (t) => {
    const cable = await startCable(t, (await startRedis(t)).url)
    const io = ioRedis(cable.url).on('error', () => {})
    t.teardown(() => io.disconnect())
    const app = await guardedApp(t, {
      ...realm.options,
      logoutClients: ['web'],
      timeoutSeconds: 0.5,
      revocation: { store: redisStore(io, { maxStaleSeconds: 3 }) },
    })
    await until(app.realmgate.isReady)
    const token = await realm.token({ sid: 'open' })
    const { signal } = await app.realmgate.follow(token)
    cable.isCut = true
    await until(() => signal.aborted)
    t.match(signal.reason, { statusCode: 503, code: 'store_unavailable' })
    t.equal(await outcome(app, '/', token), '503 store_unavailable')
    t.match(app.realmgate.status(), { ready: false, problems: [{ code: 'store_unavailable' }] })
  },
)
