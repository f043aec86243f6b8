// Sign-ins and sign-outs that do not go straight. Those that need a real browser or proxy are in chromium.test.ts.
import t from 'tap'
import { controlClock, lastRefusal, until } from '../../support/app.js'
import { APP, asksPassword, browserApp, PAGE, webClient } from '../../support/browser-app.js'
import { createRealm, demoRealm } from '../../support/keycloak.js'
import { authorize } from '../../support/login-form.js'
import { person } from '../../support/realms.js'

const demo = demoRealm()
const realm = await createRealm(t, {
  ...demo,
  users: [...demo.users, person('roamer', { realmRoles: ['offline_access'] })],
  clients: [
    ...demo.clients,
    webClient('web', { redirectUris: [`${APP}/auth/callback`, `${APP}/shop/auth/callback`] }),
    webClient('consenting', {
      consentRequired: true,
      defaultClientScopes: ['basic', 'profile'],
      optionalClientScopes: [],
    }),
    webClient('idle', { attributes: { 'client.session.idle.timeout': '60' } }),
    webClient('no-refresh', { attributes: { 'use.refresh.tokens': 'false' } }),
  ],
})
const setUp = (t, ...options) => browserApp(t, realm, ...options)
/** For tests that move the app's clock, since Keycloak's cannot be moved. */
const LENIENT = { clockToleranceSeconds: 100_000 }
const FORM = { ...PAGE, origin: APP }
const LOGOUT_PAGE = (client) =>
  `303 ${realm.issuer}/protocol/openid-connect/logout?client_id=${client}`
const local = (url) => url.pathname + url.search

t.test(
  'a callback that has lost its cookie starts again once, for the same page and with the same demands',
  async (t) => {
    const { follow, start, status, jar } = await setUp(t)
    for (const page of ['/me?tab=2', `/me?${'x'.repeat(950)}`]) {
      const query = `?${new URLSearchParams({ returnTo: page, max_age: '600', acr_values: 'gold', ui_locales: 'de' })}`
      t.match(await follow(await start('user', query), 'user'), {
        path: page,
        result: '200',
        trips: { length: 0 },
      })
      const bookmark = await start('user', query)
      jar.cookies.clear()
      t.match(await follow(bookmark, 'user'), {
        path: page,
        result: '200',
        trips: { length: 1, 0: { max_age: '600', acr_values: 'gold', ui_locales: 'de' } },
      })
    }
    const used = await start('user', '?returnTo=/feed&prompt=login')
    t.match(
      [await follow(used), await follow(used)],
      Array(2).fill({ path: '/feed', result: '200', trips: { length: 0 } }),
    )

    const blocked = { ...PAGE, cookie: '' }
    const again = await status(used, blocked)
    t.equal(
      await status(local(await authorize(again.slice(4), 'user')), blocked),
      'page 400 login_failed',
      'where cookies are blocked',
    )
  },
)

t.test('a state that anyone has written asks for no more than a link can', async (t) => {
  const { follow } = await setUp(t)
  const fields = {
    to: 'https://evil.example/',
    scope: 'offline_access',
    prompt: 'none',
    redirect_uri: 'https://evil.example/',
  }
  for (const state of [
    `x.1${Buffer.from(JSON.stringify(fields)).toString('base64url')}`,
    'x.1bnVsbA',
    'x.1{',
    '',
  ]) {
    const { path, trips } = await (
      await setUp(t)
    ).follow(`/auth/callback?code=x&state=${state}`, 'user')
    t.match(
      [path, trips],
      [/^\/$/, { length: 1, 0: { scope: /^openid$/, prompt: undefined, redirect_uri: APP } }],
    )
  }
  t.match(await follow('/auth/callback?error=access_denied'), {
    result: 'page 400 login_failed',
    trips: { length: 0 },
  })
})

t.test("a stale tab goes on after Keycloak's authentication_expired", async (t) => {
  const { visit, follow, signIn, atKeycloak, jar } = await setUp(t)
  const form = await (
    await atKeycloak.fetch((await visit('/auth/login?returnTo=/feed')).headers.location)
  ).text()
  await signIn('user')
  // What Keycloak knew of that tab has gone.
  for (const name of ['AUTH_SESSION_ID', 'KC_RESTART']) atKeycloak.cookies.delete(name)
  const action = /action="([^"]+)"/.exec(form)[1].replaceAll('&amp;', '&')
  const sent = await atKeycloak.fetch(action, {
    method: 'POST',
    body: new URLSearchParams({ username: 'user', password: 'user' }),
  })
  const back = new URL(sent.headers.get('location'))
  t.equal(back.searchParams.get('error_description'), 'authentication_expired')
  t.match(await follow(local(back)), { path: '/feed', result: '200', trips: { length: 0 } })
  jar.cookies.clear()
  t.match(await follow(local(back)), { path: '/feed', result: '200', trips: { length: 1 } })
})

t.test(
  'if Keycloak is away at the callback a reload finishes, also when only its answer was lost',
  async (t) => {
    for (const [send, trips] of [
      [() => Promise.reject(new Error('down')), 0],
      [(...call) => fetch(...call).then(() => Promise.reject(new Error('lost'))), 1],
    ]) {
      const { start, status, follow, network } = await setUp(t, { errorPage: '/oops' })
      const callback = await start('user', '?returnTo=/me')
      network.send = send
      t.equal(await status(callback, PAGE), 'page 503 issuer_unavailable')
      network.send = fetch
      t.match(await follow(callback, 'user'), {
        path: '/me',
        result: '200',
        trips: { length: trips },
      })
    }
  },
)

t.test('so it does for a sign-in that has already started again', async (t) => {
  const { start, status, follow, network, jar, atKeycloak } = await setUp(t)
  const stale = await start('user', '?returnTo=/me')
  jar.cookies.clear()
  const callback = local(await authorize((await status(stale, PAGE)).slice(4), 'user', atKeycloak))
  network.send = (...call) => fetch(...call).then(() => Promise.reject(new Error('lost')))
  t.equal(await status(callback, PAGE), 'page 503 issuer_unavailable')
  network.send = fetch
  t.match(await follow(callback, 'user'), { path: '/me', result: '200' })
})

t.test('a page that needs a step-up or an optional scope makes one trip', async (t) => {
  const { follow, signIn, status, visit, atKeycloak } = await setUp(
    t,
    { forbiddenPage: undefined },
    LENIENT,
  )
  await signIn('user')
  const login = (await visit('/auth/login?max_age=2')).headers.location
  const isTooOldForKeycloak = async () => (await atKeycloak.fetch(login)).status === 200
  await until(isTooOldForKeycloak)
  // With the clock stopped, the next sign-in stays recent however slow the machine is.
  controlClock(t)
  t.same([await status('/recent'), await status('POST /me', FORM)], ['403 scope_missing', '200'])
  t.match(await follow('/recent', 'user'), {
    result: '200',
    trips: { length: 1, 0: { max_age: '2', scope: 'openid phone' } },
  })
  t.match(await follow('/address', 'user'), {
    result: '200',
    trips: { length: 1, 0: { scope: 'openid phone address' } },
  })
  t.match(await follow('/address', 'user'), { result: '200', trips: { length: 0 } })
  for (let visits = 0; visits < 2; visits++) {
    t.match(await follow('/gold', 'user'), {
      result: 'page 401 step_up_required',
      trips: { length: 1, 0: { acr_values: 'gold' } },
    })
    t.match(await follow('/unheard-of', 'user'), {
      result: 'page 403 scope_missing',
      trips: { length: 1 },
    })
  }
  t.equal(await status('/address'), '200')
})

t.test("scopes and Keycloak's login parameters are passed on, and nothing else", async (t) => {
  const { follow, status } = await setUp(t, { scopes: ['address'] })
  const passed = { kc_idp_hint: 'none', login_hint: 'user', ui_locales: 'de', prompt: 'login' }
  const { trips } = await follow(
    `/auth/login?${new URLSearchParams({ ...passed, scope: 'phone', claims: '{}', returnTo: '/me' })}`,
    'user',
  )
  t.match(
    [trips[0], await status('/address')],
    [{ ...passed, scope: /^openid address$/, claims: undefined }, '200'],
  )
  t.notMatch(await status('/auth/login?prompt=none&login_hint=a&login_hint=b'), /prompt|login_hint/)
})

t.test(
  "errorPage gets a failed sign-in, and the app's own error handler wins over our page",
  async (t) => {
    const cancelled =
      '/auth/callback?error=access_denied&error_description=%3Cb%3Efrom-the-url&state=from-the-url'
    const plain = await (await setUp(t)).visit(cancelled, PAGE)
    t.match(plain, {
      statusCode: 400,
      headers: { 'content-type': 'text/html', 'cache-control': 'no-store' },
      body: `href="${APP}/auth/login"`,
    })
    t.notMatch(plain.body, 'from-the-url')

    t.equal(await (await setUp(t)).status('POST /described', FORM), 'page 401 token_missing')

    const own = await setUp(t, { errorPage: '/me?lang=de' })
    t.same(
      [await own.status(cancelled, PAGE), await own.status(cancelled)],
      [`302 ${APP}/me?lang=de&error=login_failed`, '400 login_failed'],
    )
    t.match(
      await own.follow(cancelled),
      { result: 'page 401 token_missing', trips: { length: 0 } },
      'one that needs a sign-in makes no loop',
    )

    const handled = await setUp(t, {}, {}, (app) =>
      app.setErrorHandler((error, _request, reply) =>
        reply.code(error.statusCode).send({ code: `own ${error.code}` }),
      ),
    )
    t.same(
      [await handled.status(cancelled, PAGE), await handled.status('POST /me', FORM)],
      ['400 own login_failed', '401 own token_missing'],
    )
  },
)

t.test("a path lies beneath appUrl's own, whether it says so or not", async (t) => {
  for (const given of ['/denied', '/shop/denied']) {
    const { status, start } = await setUp(t, {
      appUrl: `${APP}/shop`,
      forbiddenPage: given,
      errorPage: given,
    })
    const callback = (await start('user', `?returnTo=${given}?a=1`)).replace('/shop', '')
    t.same(
      [
        await status(callback),
        await status('/admin', PAGE),
        await status('/auth/callback?error=x', PAGE),
      ],
      ['?a=1', '', '?error=login_failed'].map((query) => `302 ${APP}/shop/denied${query}`),
    )
  }
})

t.test(
  'an active user outlasts an idle time that is shorter than the token, and an offline session its access token',
  async (t) => {
    const clock = controlClock(t)
    const idle = await setUp(t, { clientId: 'idle' }, LENIENT)
    await idle.signIn('user')
    for (let refreshes = 1; refreshes <= 4; refreshes++) {
      clock.advance(20)
      t.same([await idle.status('/me'), idle.network.refreshes], ['200', refreshes])
    }
    clock.advance(61)
    t.match(await idle.status('/me'), '401', 'an inactive user does not')
    clock.advance(-141)

    const offline = await setUp(t, { scopes: ['offline_access'] }, LENIENT)
    t.ok((await offline.signIn('roamer')).cookies.find(({ value }) => value).maxAge > 30 * 86_400)
    const without = await setUp(t, { clientId: 'no-refresh' })
    await without.signIn('user')
    clock.advance(290)
    t.equal(await without.status('/me'), '200')
    clock.advance(86_400)
    t.same([await offline.status('/me'), offline.network.refreshes], ['200', 1])
    t.match(await without.status('/me', PAGE), `302 ${APP}/auth/login`)
  },
)

t.test(
  "without rpInitiatedLogout, a sign-out reports success only if Keycloak's session has ended, and a form otherwise goes to its logout page",
  async (t) => {
    const direct = { rpInitiatedLogout: false }
    const offline = await setUp(t, { ...direct, scopes: ['offline_access'] })
    await authorize(
      (await (await setUp(t)).visit('/auth/login')).headers.location,
      'roamer',
      offline.atKeycloak,
    )
    await offline.signIn('roamer')
    t.same(
      [await offline.status('POST /auth/logout', FORM), await asksPassword(offline)],
      [LOGOUT_PAGE('web'), true],
    )

    const ended = await setUp(t, direct)
    await ended.signIn('guest')
    await realm.admin('POST', `/users/${await realm.userId('guest')}/logout`)
    await ended.start('guest')
    t.equal(
      await ended.status('POST /auth/logout', FORM),
      LOGOUT_PAGE('web'),
      'the browser has a newer session at Keycloak',
    )

    const without = await setUp(t, { ...direct, clientId: 'no-refresh' })
    await without.signIn('user')
    t.equal(
      await without.status('POST /auth/logout?returnTo=/bye', FORM),
      LOGOUT_PAGE('no-refresh'),
    )

    const clock = controlClock(t)
    const expired = await setUp(t, direct)
    await expired.signIn('user')
    const cookie = expired.jar.header()
    t.same(
      [
        await expired.status('POST /auth/logout', { ...FORM, cookie: '' }),
        await asksPassword(expired),
      ],
      [LOGOUT_PAGE('web'), false],
    )
    clock.advance(2000)
    t.same(
      [
        await expired.status('POST /auth/logout', { origin: APP, cookie }),
        await asksPassword(expired),
      ],
      ['204', true],
    )
  },
)

t.test('a new default scope on a client with consent leads to a new sign-in', async (t) => {
  const clock = controlClock(t)
  const { app, follow, status } = await setUp(t, { clientId: 'consenting' }, LENIENT)
  t.match(await follow('/me', 'user'), { result: '200' })
  const { id } = (await realm.admin('GET', '/client-scopes')).find(({ name }) => name === 'email')
  await realm.admin(
    'PUT',
    `/clients/${await realm.clientId('consenting')}/default-client-scopes/${id}`,
  )
  clock.advance(280)
  t.equal(await status('/feed'), '200')
  t.match(
    app.logs.findLast(({ msg }) => msg.includes('refresh was refused')),
    { actual: /invalid_scope.*consent/ },
  )
  t.match(await follow('/me', 'user'), { result: '200', trips: { length: 1 } })
})

t.test('a very long link whose callback has lost its cookie still leads to its path', async (t) => {
  const { follow, start, jar } = await setUp(t)
  const bookmark = await start('user', `?returnTo=/me?${'x'.repeat(1200)}`)
  jar.cookies.clear()
  t.match(await follow(bookmark, 'user'), { path: /^\/me$/, result: '200' })
})

t.test('a user who may not have an offline token gets a failed sign-in', async (t) => {
  const { app, follow } = await setUp(t, { scopes: ['offline_access'] })
  t.match(await follow('/me', 'guest'), { result: 'page 400 login_failed' })
  t.match(lastRefusal(app), { actual: /not_allowed: Offline tokens not allowed/, hint: undefined })
})
