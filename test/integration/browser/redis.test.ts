// Sessions in Redis, in a realm where a second use of a refresh token ends the session.
import { resolve } from 'node:path'
import t from 'tap'
import { redisSessions } from '../../../src/redis/index.js'
import { controlClock, times, until } from '../../support/app.js'
import { ioRedis } from '../../support/ioredis.js'
import {
  APP,
  browserApp,
  holdRefreshes,
  manyRoles,
  PAGE,
  webClient,
} from '../../support/browser-app.js'
import { startServer } from '../../support/cli.js'
import { createRealm, demoRealm } from '../../support/keycloak.js'
import { person } from '../../support/realms.js'
import { startRedis } from '../../support/redis.js'

const demo = demoRealm()
const realm = await createRealm(t, {
  ...demo,
  revokeRefreshToken: true,
  users: [...demo.users, person('huge', { realmRoles: manyRoles(600) })],
  clients: [
    ...demo.clients,
    webClient('web'),
    webClient('brief', { attributes: { 'access.token.lifespan': '100' } }),
  ],
})
const redis = await startRedis(t)
const client = await redis.client()
const LATE = { clockToleranceSeconds: 10_000, logoutClients: undefined }
const setUp = (t, store = redisSessions(client), more = {}) =>
  browserApp(t, realm, { store, ...more }, LATE)
/** Each access token has its own id, so a new id shows that a background refresh has finished. */
const tokenIdOf = async ({ visit }, headers) =>
  (await visit('/me', headers)).json().principal?.claims.jti
const untilRefreshed = (visitor, oldId, headers) =>
  until(async () => ((await tokenIdOf(visitor, headers)) ?? oldId) !== oldId)

t.test(
  'the cookie is an id, Redis has the session sealed, and a sign-out ends it for a copy too',
  async (t) => {
    const { signIn, status, jar, atKeycloak } = await setUp(
      t,
      redisSessions(client, { keyPrefix: 'shop:' }),
    )
    await signIn('huge')
    const [first, [key]] = [jar.header(), await client.keys('shop:*')]
    t.match(
      [first, key, await status('/me')],
      [/^[^;]+=1\.id1\.[\w-]{43}$/, /^shop:v1:session:/, '200'],
    )
    const sealed = await client.get(key)
    t.ok(
      sealed.startsWith('v1.') &&
        !key.includes(first.slice(-43)) &&
        !Buffer.from(sealed.split('.').at(-2), 'base64url').includes('eyJ'),
    )
    t.ok(Math.abs((await client.ttl(key)) - 1800) < 60)

    atKeycloak.cookies.clear()
    await signIn('guest')
    const second = jar.header()
    t.equal(
      await status('/me', { cookie: first }),
      '401 token_malformed',
      'a new sign-in has a new id',
    )
    const [ownKey] = await client.keys('shop:*')
    const own = await client.set(ownKey, sealed, { GET: true })
    t.equal(
      await status('/me'),
      '401 token_malformed',
      "another's session does not open under this id",
    )
    await client.set(ownKey, own)
    t.same(
      [
        await status('POST /auth/logout', { origin: APP }),
        await status('/me', { cookie: second }),
        await client.keys('shop:*'),
      ],
      ['204', '401 token_malformed', []],
    )
  },
)

t.test(
  'a cookie from before there was a store moves into it, and instances on either client share one refresh',
  async (t) => {
    const clock = controlClock(t)
    const before = await browserApp(t, realm)
    await before.signIn('user')
    const cookie = before.jar.header()
    const io = ioRedis(redis.url).on('error', () => {})
    t.teardown(() => io.disconnect())
    await until(() => io.status === 'ready')
    const apps = [await setUp(t), await setUp(t, redisSessions(io))]
    for (const round of [1, 2]) {
      const oldId = await tokenIdOf(apps[0], { cookie })
      clock.advance(280)
      const statuses = await times(20, (at) => apps[at % 2].status('/me', { cookie }))
      await untilRefreshed(apps[0], oldId, { cookie })
      t.same(
        [new Set(statuses), apps[0].network.refreshes + apps[1].network.refreshes],
        [new Set(['200']), round],
      )
    }
    t.match([apps[0].jar.header(), await apps[0].status('/me')], [/=1\.id1\./, '200'])
    t.same(
      [
        await apps[0].status('POST /auth/logout', { origin: APP }),
        await apps[1].status('/me', { cookie }),
      ],
      ['204', '401 token_malformed'],
    )
  },
)

t.test('no other spelling, and no sibling, of such a cookie outlives a sign-out', async (t) => {
  const before = await browserApp(t, realm)
  await before.signIn('user')
  const sibling = before.jar.header()
  await before.signIn('user')
  const cookie = before.jar.header()
  const { status } = await setUp(t)
  t.equal(await status('/me', { cookie }), '200')
  t.equal(await status('POST /auth/logout', { cookie, origin: APP }), '204')

  const insert = (text, at) => cookie.slice(0, at) + text + cookie.slice(at)
  const parts = cookie.split('.')
  const bytes = Buffer.concat(parts.slice(-2).map((part) => Buffer.from(part, 'base64url')))
  const withTagOf = (length) =>
    [
      ...parts.slice(0, -2),
      ...[bytes.subarray(0, -length), bytes.subarray(-length)].map((part) =>
        part.toString('base64url'),
      ),
    ].join('.')
  for (const [name, copy] of Object.entries({
    cookie,
    sibling,
    'an encoded space': insert('%20', -100),
    'a space': insert(' ', -100),
    'a tab': insert('\t', -5),
    padding: `${cookie}==`,
    'a longer tag': withTagOf(19),
    'a shorter tag': withTagOf(13),
  })) {
    t.equal(await status('/me', { cookie: copy }), '401 token_malformed', name)
  }
})

t.test(
  'while Keycloak hangs, a request whose token is valid does not wait for a refresh',
  async (t) => {
    const clock = controlClock(t)
    // With this timeout, a request that did wait would outlast the test.
    const visitor = await browserApp(
      t,
      realm,
      { store: redisSessions(client) },
      { ...LATE, timeoutSeconds: 3600 },
    )
    await visitor.signIn('user')
    const oldId = await tokenIdOf(visitor)
    clock.advance(280)
    const release = holdRefreshes(visitor.network)
    t.teardown(release)
    const served = []
    void times(5, async () => served.push(await tokenIdOf(visitor)))
    await until(() => served.length === 5 && visitor.network.refreshes === 1, 20)
    t.same(new Set(served), new Set([oldId]))
    release()
    await untilRefreshed(visitor, oldId)
    t.equal(visitor.network.refreshes, 1, 'the new tokens are not lost')
  },
)

t.test('a sign-out in the middle of a refresh ends the session', async (t) => {
  const clock = controlClock(t)
  const { signIn, status, network } = await setUp(t)
  await signIn('user')
  clock.advance(280)
  const release = holdRefreshes(network)
  await status('/me')
  await until(() => network.refreshes === 1)
  const signedOut = status('POST /auth/logout', { origin: APP })
  setTimeout(release, 100)
  t.equal(await signedOut, '204')
})

t.test('app.close() waits for the refreshes of callers who have hung up', async (t) => {
  const clock = controlClock(t)
  const own = await redis.client()
  const closing = await browserApp(t, realm, { store: redisSessions(own) }, LATE, (app) =>
    // The `onClose` hook that is added last runs first.
    app.addHook(
      'onRoute',
      ({ url }) =>
        url === '/feed' && app.addHook('onClose', async () => own.isOpen && own.destroy()),
    ),
  )
  const cookies = []
  for (let count = 0; count < 8; count++) {
    for (const jar of [closing.jar, closing.atKeycloak]) jar.cookies.clear()
    await closing.signIn('user')
    cookies.push(closing.jar.header())
  }
  const url = await closing.app.listen({ host: '127.0.0.1', port: 0 })
  clock.advance(280)
  const release = holdRefreshes(closing.network)
  const hangUp = new AbortController()
  for (const cookie of cookies) {
    fetch(`${url}/me`, { headers: { cookie }, signal: hangUp.signal }).catch(() => {})
  }
  await until(() => closing.network.refreshes === cookies.length)
  hangUp.abort()
  setTimeout(release, 300)
  await closing.app.close()

  // Keycloak accepts the next refresh only if the previous one has reached Redis.
  const next = await setUp(t)
  const oldIds = await times(cookies.length, (at) => tokenIdOf(next, { cookie: cookies[at] }))
  clock.advance(280)
  await t.resolves(
    times(cookies.length, (at) => untilRefreshed(next, oldIds[at], { cookie: cookies[at] })),
  )
})

t.test(
  'Redis being away is 503 and signs nobody out, even in the middle of a refresh',
  async (t) => {
    const clock = controlClock(t)
    const visitor = await setUp(t)
    const { signIn, start, status, follow, jar, network } = visitor
    await signIn('user')
    const cookie = jar.header()
    const admin = await redis.client()
    const setAway = (isAway) =>
      admin.sendCommand([
        'ACL',
        'SETUSER',
        'default',
        ...['get', 'set', 'del'].map((name) => (isAway ? '-' : '+') + name),
      ])
    await setAway(true)
    t.same(
      [await status('/me'), await status('/feed'), await status('/me', PAGE), jar.header()],
      ['503 store_unavailable', '503 store_unavailable', 'page 503 store_unavailable', cookie],
    )
    t.match(visitor.app.realmgate.status().problems, [
      { code: 'store_unavailable', message: /session store/ },
    ])
    await setAway(false)

    const firstId = await tokenIdOf(visitor)
    clock.advance(280)
    network.send = (...call) => fetch(...call).finally(() => setAway(true))
    t.equal(await status('/me'), '200', 'the old token still serves')
    await until(async () => (await status('/me')) === '503 store_unavailable')
    network.send = fetch
    await setAway(false)
    await untilRefreshed(visitor, firstId)
    const secondId = await tokenIdOf(visitor)
    clock.advance(280)
    await untilRefreshed(visitor, secondId)
    t.equal(network.refreshes, 2)

    const callback = await start('user', '?returnTo=/me&max_age=9999')
    await setAway(true)
    t.equal(await status(callback, PAGE), 'page 503 store_unavailable')
    t.match(
      await status('POST /auth/logout', { ...PAGE, origin: APP }),
      /^303 .*openid-connect\/logout/,
    )
    await setAway(false)
    t.match(await follow(callback, 'user'), { path: '/me', result: '200' })
  },
)

t.test(
  'two processes keep a session through bursts at each expiry, and through kill -9 of the one that is refreshing',
  async (t) => {
    const start = (more) =>
      startServer(t, [process.execPath, resolve('test/support/session-app.js')], {
        env: { ...realm.env, REDIS_URL: redis.url, ...more },
      })
    const [one, two, doomed] = [await start(), await start(), await start({ HANG: '1' })]
    const { signIn, jar } = await setUp(t, undefined, { clientId: 'brief' })
    await signIn('user')
    const headers = { cookie: jar.header() }
    const burst = async (servers) =>
      new Set(
        await times(40, (at) => servers[at % servers.length].outcome('/me', undefined, headers)),
      )
    // Moves the apps' clocks past the token's expiry. Keycloak's clock cannot be moved, so its next
    // token gets a longer lifespan instead.
    const clientPath = `/clients/${await realm.clientId('brief')}`
    let lifespan = 100
    async function expireToken(servers = [one, two, doomed]) {
      for (const server of servers) await server.get(`/clock/${lifespan + 1}`)
      lifespan += 200
      await realm.admin('PUT', clientPath, {
        attributes: { 'access.token.lifespan': `${lifespan}` },
      })
    }
    const refreshes = () =>
      [one, two]
        .map(({ seen }) => seen.stdout.split('refreshing').length - 1)
        .reduce((sum, count) => sum + count)
    for (let round = 0; round < 3; round++) {
      await expireToken()
      t.same(await burst([one, two]), new Set(['ok']))
    }
    await until(() => refreshes() >= 3)
    t.equal(refreshes(), 3)

    await expireToken()
    const locks = () => client.keys('realmgate:v1:refresh:*')
    const oldLocks = await locks()
    doomed.get('/me', undefined, headers).catch(() => {})
    await until(() => doomed.seen.stdout.includes('refreshing'))
    const lock = (await locks()).find((key) => !oldLocks.includes(key))
    const before = refreshes()
    const waiting = burst([one, two])
    // Each time that the lock is given a long life here, its holder must set it back to a short one.
    for (let extensions = 0; extensions < 2; extensions++) {
      t.ok(await client.pExpire(lock, 60_000))
      await until(async () => (await client.pTTL(lock)) <= 3000)
    }
    t.equal(refreshes(), before, 'the lock lasts as long as its holder lives')
    await doomed.kill('SIGKILL')
    t.same(await waiting, new Set(['ok']))
    await one.kill('SIGKILL')
    await expireToken([two])
    t.same(await burst([two]), new Set(['ok']))

    await redis.kill()
    t.same(await burst([two]), new Set(['503 store_unavailable']))
  },
)
