import { once } from 'node:events'
import t from 'tap'
import WebSocket from 'ws'
import { ask, controlClock, times, until } from '../../support/app.js'
import {
  APP,
  asksPassword,
  browserApp,
  FRONT,
  holdRefreshes,
  manyRoles,
  PAGE,
  SECRET as OLD,
  webClient,
} from '../../support/browser-app.js'
import { createRealm, demoRealm } from '../../support/keycloak.js'
import { person } from '../../support/realms.js'

const NEW = 'n'.repeat(32)

const demo = demoRealm()
const realm = await createRealm(t, {
  ...demo,
  revokeRefreshToken: true,
  users: [
    ...demo.users,
    person('large', { realmRoles: manyRoles(300) }),
    person('huge', { realmRoles: manyRoles(600) }),
  ],
  clients: [
    ...demo.clients,
    webClient('web'),
    webClient('no-refresh', { attributes: { 'use.refresh.tokens': 'false' } }),
    webClient('no-audience', { protocolMappers: [] }),
  ],
})
const setUp = (t, ...options) => browserApp(t, realm, ...options)

t.test('a page goes to the login and comes back; an API call gets 401', async (t) => {
  const { app, visit, status, signIn, jar } = await setUp(t)
  t.same(
    [await status('/me'), await status('POST /me', PAGE), await status('/open', PAGE)],
    ['401 token_missing', 'page 401 token_missing', 'page 401 token_missing'],
  )
  t.strictSame((await visit('/auth/session')).json(), { authenticated: false, principal: null })
  const login = new URL((await visit('/me?tab=2', PAGE)).headers.location)
  const atKeycloak = new URL((await visit(login.pathname + login.search)).headers.location)
  t.match(
    [atKeycloak.href, Object.fromEntries(atKeycloak.searchParams)],
    [realm.issuer, { code_challenge_method: 'S256', state: /.{40}/, nonce: /.{40}/ }],
  )

  const back = await signIn('user', login.search)
  t.match(back, {
    statusCode: 302,
    headers: { location: `${APP}/me?tab=2`, 'cache-control': 'no-store' },
  })
  t.match(
    back.cookies.find(({ value }) => value),
    {
      name: /^__Host-/,
      value: /^\d\.v2\./,
      httpOnly: true,
      secure: true,
      sameSite: 'Lax',
      path: '/',
    },
  )
  t.ok(
    Math.abs(back.cookies.find(({ value }) => value).maxAge - 1800) < 30,
    'it lasts as long as the refresh token',
  )
  const session = await visit('/auth/session')
  t.match(session.json(), { authenticated: true, principal: { username: 'user' } })
  t.notMatch(session.body + Buffer.from(jar.header().split('.').at(-2), 'base64url'), 'eyJ')
  t.equal((await visit('/me')).headers['cache-control'], 'private')
  t.notMatch(JSON.stringify(app.logs), /code=|eyJ/)
})

t.test(
  'the same rules hold, a header wins, and nothing but a missing session redirects to the login',
  async (t) => {
    const { visit, status, signIn } = await setUp(t)
    await signIn('user')
    t.same(
      [await status('/admin'), await status('/admin', PAGE), await status('/sorry', PAGE)],
      ['403 role_missing', `302 ${APP}/sorry`, 'page 403 role_missing'],
    )
    t.same(
      [await status('/dpop', PAGE), await status('/gold')],
      ['page 401 proof_required', '401 step_up_required'],
    )
    t.equal(
      (await visit('/admin', { authorization: `Bearer ${await realm.token('admin')}` })).json()
        .principal.username,
      'admin',
    )
    t.equal(await status('/me', { ...PAGE, authorization: 'Bearer junk' }), '401 token_malformed')
    t.match(
      (await visit('/auth/login?acr_values=gold&max_age=60&scope=x')).headers.location,
      /\?acr_values=gold&max_age=60&.*scope=openid&/,
    )

    const broken = await setUp(t, { clientId: 'no-audience' })
    t.equal(
      await broken.status(await broken.start('user'), PAGE),
      'page 401 audience_wrong',
      'a token that we would refuse ends at the callback',
    )
  },
)

t.test('an edited cookie, a wrong state and a foreign return address are refused', async (t) => {
  const { visit, status, start, signIn, jar } = await setUp(t)
  for (const address of [
    'https://evil.example/',
    '//evil.example',
    '/\\evil.example',
    '/\t/evil.example',
    `${APP}.evil.example`,
    `${APP}@evil.example`,
    'javascript:alert(1)',
    `blob:${APP}/x`,
    'http://app.example/',
    `/${'x'.repeat(3000)}`,
  ]) {
    t.equal(
      await status(`/auth/login?returnTo=${encodeURIComponent(address)}`),
      '400 return_to_invalid',
      address.slice(0, 40),
    )
  }
  const callback = await start('user')
  const stranger = await setUp(t)
  t.equal(await stranger.status(callback), '400 login_failed', "in another person's browser")
  for (const url of [
    callback.replace(/(state=[^&]{20})./, '$1~'),
    callback.replace(/state=[^&]*/, ''),
    `${callback}&state=x`,
  ]) {
    t.equal(await status(url), '400 login_failed')
  }
  const theirs = new URL(await stranger.start('admin'), APP).searchParams.get('code')
  t.equal(
    await status(callback.replace(/code=[^&]*/, `code=${theirs}`)),
    '400 login_failed',
    "another sign-in's code",
  )
  for (const edit of [
    (url) => url.replace(/iss=[^&]*/, 'iss=x'),
    (url) => url.replace(/code=[^&]*/, 'error=access_denied'),
    (url) => url.replace(/code=[^&]*/, ''),
    (url) => url.replace('code=', `code=${'x'.repeat(9000)}`),
  ]) {
    t.equal(await status(edit(await start('user'))), '400 login_failed')
  }

  await signIn('user')
  const cookie = jar.header()
  for (const at of [
    cookie.indexOf('=') + 1,
    cookie.indexOf('v2.') + 1,
    200,
    cookie.length - 30,
    cookie.length - 1,
  ]) {
    const edited =
      cookie.slice(0, at) +
      String.fromCharCode(cookie.charCodeAt(at) ^ (at === cookie.indexOf('=') + 1 ? 8 : 3)) +
      cookie.slice(at + 1)
    t.equal(await status('/me', { cookie: edited }), '401 token_malformed')
  }
  t.equal((await visit('/me')).statusCode, 200)
})

t.test('two tabs sign in at once, and abandoned sign-ins do not pile up', async (t) => {
  const { visit, status, start, jar } = await setUp(t)
  const [one, two] = [
    await start('user', '?returnTo=/one'),
    await start('user', `?returnTo=${FRONT}/two`),
  ]
  t.same(
    [await status(one), await status(two), await status(one)],
    [`302 ${APP}/one`, `302 ${FRONT}/two`, '400 login_failed'],
  )
  await times(40, () => visit('/auth/login'))
  t.equal(jar.cookies.size, 1 + 8)
  for (let count = 0; count < 10; count++) await visit(`/auth/login?returnTo=/${'x'.repeat(900)}`)
  t.ok(jar.header().length < 10_000)
})

t.test('writes and WebSocket upgrades by cookie need an allowed Origin', async (t) => {
  const { app, visit, status, signIn, jar } = await setUp(t)
  await signIn('user')
  for (const route of ['POST /me', 'POST /auth/logout']) {
    for (const headers of [
      {},
      { origin: 'https://evil.example' },
      { origin: 'null' },
      { origin: `${APP}:444` },
      { origin: 'null', 'sec-fetch-site': 'same-site' },
    ]) {
      t.equal(await status(route, headers), '403 access_denied')
    }
  }
  t.same(app.handled, [])
  for (const headers of [
    { origin: APP },
    { origin: FRONT },
    { origin: 'null', 'sec-fetch-site': 'same-origin' },
  ]) {
    t.equal(await status('POST /me', headers), '200')
  }
  t.equal(
    (await visit('/me', { origin: 'https://evil.example' })).headers['access-control-allow-origin'],
    undefined,
  )

  const url = `${(await app.listen({ host: '127.0.0.1', port: 0 })).replace('http', 'ws')}/socket`
  const open = (origin) =>
    once(new WebSocket(url, { origin, headers: { cookie: jar.header() } }), 'open')
  await t.resolves(open(APP))
  await t.rejects(open('https://evil.example'), /403/)
})

t.test('a large session is split; one that would lock the browser out is refused', async (t) => {
  const { status, signIn, jar, atKeycloak } = await setUp(t)
  await signIn('large')
  t.ok(
    jar.cookies.size > 1 &&
      [...jar.cookies].every(([name, value]) => name.length + value.length <= 4096),
  )
  t.equal(await status('/me'), '200')
  atKeycloak.cookies.clear()
  await signIn('user')
  t.same([jar.cookies.size, await status('/me')], [1, '200'], 'the spare parts are cleared')
  atKeycloak.cookies.clear()
  t.equal((await signIn('huge')).json().code, 'token_too_large')
})

t.test('any listed secret opens, and the first seals', async (t) => {
  const [before, during, after] = [
    await setUp(t),
    await setUp(t, { cookieSecrets: [NEW, OLD] }),
    await setUp(t, { cookieSecrets: [NEW] }),
  ]
  await before.signIn('user')
  await during.signIn('user')
  const opens = ({ jar }) =>
    Promise.all(
      [before, during, after].map(
        async ({ app }) =>
          (await ask(app, '/me', undefined, { headers: { cookie: jar.header() } })).statusCode,
      ),
    )
  t.same(
    [await opens(before), await opens(during)],
    [
      [200, 200, 401],
      [401, 200, 200],
    ],
  )
})

t.test(
  'where the realm rotates refresh tokens, parallel and late requests share one refresh',
  async (t) => {
    const clock = controlClock(t)
    const { app, visit, status, signIn, jar, network } = await setUp(
      t,
      {},
      { clockToleranceSeconds: 1000 },
    )
    await signIn('user')
    const oldest = { headers: { cookie: jar.header() } }
    clock.advance(280)
    t.same(
      [
        new Set(
          (await times(10, () => ask(app, '/me', undefined, oldest))).map(
            ({ statusCode }) => statusCode,
          ),
        ),
        network.refreshes,
      ],
      [new Set([200]), 1],
    )

    await network.pendingRefresh
    clock.advance(100)
    const late = await visit('/cached')
    t.match(
      [late.headers['cache-control'], late.cookies.length, network.refreshes],
      ['no-store', 2, 1],
      'the new cookie had not reached the browser',
    )
    clock.advance(180)
    t.same([(await visit('/me')).cookies.length, network.refreshes], [1, 2])
    t.same(
      [await status('/me', oldest.headers), network.refreshes],
      ['200', 2],
      'a straggler gets the newest',
    )
    t.same([await status('/me'), network.refreshes], ['200', 2])

    clock.advance(61)
    t.same(
      [await status('/me', oldest.headers), await status('/me'), network.refreshes],
      ['401 token_expired', '200', 2],
      'after that the old cookie is refused, and harms nobody',
    )
  },
)

t.test('in such a realm, two instances that each refresh one cookie end the session', async (t) => {
  const clock = controlClock(t)
  const [one, two] = [
    await setUp(t, {}, { clockToleranceSeconds: 1000 }),
    await setUp(t, {}, { clockToleranceSeconds: 1000 }),
  ]
  await one.signIn('user')
  const cookie = one.jar.header()
  clock.advance(280)
  t.same(
    [await one.status('/me'), await two.status('/me', { cookie })],
    ['200', '401 token_inactive'],
  )
  clock.advance(280)
  t.same([await one.status('/me'), one.jar.header()], ['401 token_inactive', ''])
})

t.test(
  'Keycloak being away signs nobody out, even if its answer to a refresh comes late',
  async (t) => {
    const clock = controlClock(t)
    const { status, signIn, jar, network } = await setUp(t, {}, { timeoutSeconds: 5 })
    await signIn('user')
    const cookie = jar.header()
    network.send = () => Promise.reject(new Error('down'))
    clock.advance(280)
    t.equal(await status('/me'), '200')
    clock.advance(30)
    for (const send of [
      network.send,
      async () => new Response('<html>', { status: 502 }),
      async () => Response.json({ error: 'invalid_client' }, { status: 401 }),
    ]) {
      network.send = send
      t.same([await status('/me', PAGE), jar.header()], ['page 503 issuer_unavailable', cookie])
    }
    network.send = fetch
    const release = holdRefreshes(network)
    t.equal(await status('/me'), '503 issuer_unavailable')
    clock.advance(-30)
    const before = network.refreshes
    release()
    await until(async () => (await status('/me')) === '200' && jar.header() !== cookie)
    t.equal(network.refreshes, before)
  },
)

t.test(
  "without rpInitiatedLogout, logout clears the cookie, stops a copy of it, and ends Keycloak's session",
  async (t) => {
    const { visit, status, signIn, jar, atKeycloak } = await setUp(t, { rpInitiatedLogout: false })
    await signIn('guest')
    const copy = { cookie: jar.header() }
    t.equal(
      await status('POST /auth/logout?returnTo=/bye', { ...PAGE, origin: APP }),
      `303 ${APP}/bye`,
    )
    t.notMatch(jar.header(), /session/)
    t.match(
      [await status('/me', copy), await status('/me', { ...copy, ...PAGE })],
      ['401 token_revoked', `302 ${APP}/auth/login`],
    )
    t.strictSame((await visit('/feed', copy)).json(), { principal: null })
    t.ok(await asksPassword({ atKeycloak, visit }))
    t.same(
      [
        await status('POST /auth/logout', { origin: APP }),
        await status('POST /auth/logout', { ...copy, origin: APP }),
      ],
      ['401 token_missing', '401 token_missing'],
    )
  },
)

t.test(
  'a logout holds for a cookie whose token has expired, and through an outage, after which Keycloak is told',
  async (t) => {
    const clock = controlClock(t)
    const { status, signIn, jar, network } = await setUp(t)
    await signIn('super-admin')
    const copy = { cookie: jar.header() }
    clock.advance(400)
    network.send = () => Promise.reject(new Error('down'))
    t.same(
      [await status('POST /auth/logout', { origin: APP }), await status('/me')],
      ['503 issuer_unavailable', '401 token_missing'],
    )
    network.send = fetch
    t.same([await status('/me', copy), network.refreshes], ['401 token_revoked', 0])
    const sessions = `/users/${await realm.userId('super-admin')}/sessions`
    await t.resolves(until(async () => (await realm.admin('GET', sessions)).length === 0))
  },
)

t.test(
  'a token that introspection never accepts does not send the browser round in circles',
  async (t) => {
    for (const clientId of ['web', 'no-refresh']) {
      const { status, signIn } = await setUp(
        t,
        { clientId },
        { introspection: { clientId: 'demo-job', clientSecret: 'demo-job-secret' } },
      )
      await signIn('user')
      t.same([await status('/live', PAGE), await status('/me')], ['page 401 token_inactive', '200'])
    }
  },
)
