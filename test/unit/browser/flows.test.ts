// The callback, refresh and logout on a model of Keycloak. test/integration/browser has the real one.
import t from 'tap'
import { controlClock, lastRefusal, times, until } from '../../support/app.js'
import { APP, browserApp, holdRefreshes, PAGE } from '../../support/browser-app.js'
import { keycloakModel } from '../../support/keycloak-model.js'

/** The model's tokens are said to last 300 s, and are refreshed after nine tenths of that. */
const REFRESH_DUE_SECONDS = 270
/** Their `exp` is much later. */
const TOKEN_EXPIRED_SECONDS = 36_010
const INVALID_GRANT = [{ error: 'invalid_grant' }, 400]

async function setUp(t, options, mainOptions) {
  const clock = controlClock(t)
  const server = keycloakModel()
  const realm = server.realm()
  const visitor = await browserApp(t, realm, options, mainOptions)

  /** Starts a sign-in. The model takes the nonce as the authorization code. */
  async function startLogin(query = '') {
    const { searchParams } = new URL((await visitor.visit(`/auth/login${query}`)).headers.location)
    const [state, code] = [searchParams.get('state'), searchParams.get('nonce')]
    return { searchParams, state, code, callback: `/auth/callback?state=${state}&code=${code}` }
  }
  const signIn = async () => visitor.visit((await startLogin()).callback)
  const hasSessionCookie = () => visitor.jar.header().includes('-session.')
  return { ...visitor, clock, server, realm, startLogin, signIn, hasSessionCookie }
}

t.test('the callback', async (t) => {
  await t.test('redeems the code with the PKCE verifier, and returns to the page', async (t) => {
    const { startLogin, status, realm, jar } = await setUp(t)
    let form
    realm.overrides.code = (sent) => void (form = sent)
    const { callback, searchParams } = await startLogin('?returnTo=/me')
    t.equal(await status(callback, PAGE), `302 ${APP}/me`)
    t.equal(await status('/me'), '200')

    const verifier = new TextEncoder().encode(form.get('code_verifier'))
    const challenge = Buffer.from(await crypto.subtle.digest('SHA-256', verifier))
    t.equal(challenge.toString('base64url'), searchParams.get('code_challenge'))
    t.notMatch(jar.header(), '-login.', 'the login cookie is cleared')
  })

  await t.test('refuses a state that this browser did not start, with no call', async (t) => {
    const { startLogin, status, server, hasSessionCookie } = await setUp(t)
    const { code } = await startLogin()
    t.equal(await status(`/auth/callback?state=other&code=${code}`), '400 login_failed')
    t.same([server.count('code'), hasSessionCookie()], [0, false])
  })

  await t.test('refuses an ID token with another nonce', async (t) => {
    const { startLogin, status, server, hasSessionCookie } = await setUp(t)
    const { state } = await startLogin()
    t.equal(await status(`/auth/callback?state=${state}&code=other`), '400 login_failed')
    t.same([server.count('code'), hasSessionCookie()], [1, false])
  })

  await t.test('works only once', async (t) => {
    const { startLogin, status, server } = await setUp(t)
    const { callback } = await startLogin()
    t.same([await status(callback), await status(callback)], [`302 ${APP}/`, '400 login_failed'])
    t.equal(server.count('code'), 1)
  })

  await t.test('shows the error page after a cancel', async (t) => {
    const { startLogin, status } = await setUp(t)
    const { state } = await startLogin()
    const cancelled = `/auth/callback?state=${state}&error=access_denied`
    t.equal(await status(cancelled, PAGE), 'page 400 login_failed')
  })

  await t.test('starts no session for a token that the API would refuse', async (t) => {
    const { startLogin, status, realm, hasSessionCookie } = await setUp(t)
    const { callback, code } = await startLogin()
    const user = realm.user()
    realm.overrides.code = [
      {
        access_token: realm.token(user, { aud: 'other' }),
        id_token: realm.token(user, { aud: 'web', nonce: code }),
        token_type: 'Bearer',
      },
    ]
    t.same([await status(callback), hasSessionCookie()], ['401 audience_wrong', false])
  })

  await t.test('is 503 in an outage, and a reload finishes it', async (t) => {
    const { startLogin, status, server } = await setUp(t)
    const { callback } = await startLogin('?returnTo=/me')
    server.outage = 503
    t.equal(await status(callback, PAGE), 'page 503 issuer_unavailable')
    server.outage = undefined
    t.equal(await status(callback, PAGE), `302 ${APP}/me`)
  })
})

t.test('a long link', async (t) => {
  const { app, visit } = await setUp(t)
  const long = 'x'.repeat(1400)
  for (const [link, landing, logged] of [
    [`/me?${long}`, `/me?${long}`, undefined],
    [`/me?${long}${long}`, '/me', /its path/],
    [`/me?${'&'.repeat(1400)}`, '/me', /its path/],
    [`/${long}`, `/${long}`, undefined],
    [`/${long}?${long}`, `/${long}`, /its path/],
    [`/${long}${long}`, '/', /the start page/],
  ]) {
    app.logs.length = 0
    const { searchParams } = new URL((await visit(link, PAGE)).headers.location)
    t.equal(searchParams.get('returnTo'), APP + landing)
    t.match(
      app.logs.filter(({ msg }) => msg.includes('too long')),
      logged ? [{ msg: logged }] : { length: 0 },
    )
  }
})

t.test('the session cookie has one spelling', async (t) => {
  const { signIn, status, jar } = await setUp(t)
  await signIn()
  const cookie = jar.header()
  for (const copy of [
    cookie.replace('=1.', '=01.'),
    cookie.replace('v2.', 'v%32.'),
    `${cookie.slice(0, -50)}%20${cookie.slice(-50)}`,
  ]) {
    t.equal(await status('/me', { cookie: copy }), '401 token_malformed')
  }
})

t.test('a refresh', async (t) => {
  await t.test('happens when it is due, once for concurrent requests', async (t) => {
    const { signIn, status, clock, network, jar } = await setUp(t)
    await signIn()
    const oldCookie = jar.header()
    clock.advance(REFRESH_DUE_SECONDS - 1)
    t.same([await status('/me'), network.refreshes], ['200', 0])
    clock.advance(1)
    t.same(new Set(await times(10, () => status('/me'))), new Set(['200']))
    t.equal(network.refreshes, 1)
    t.not(jar.header(), oldCookie)
  })

  await t.test('is not repeated for the old cookie, which works for one more minute', async (t) => {
    const { signIn, status, clock, network, jar } = await setUp(t)
    await signIn()
    const old = { cookie: jar.header() }
    clock.advance(REFRESH_DUE_SECONDS)
    await status('/me')
    await status('/me')
    t.equal(await status('/me', old), '200')
    clock.advance(61)
    t.same([await status('/me', old), network.refreshes], ['401 token_expired', 1])
  })

  await t.test('that hangs holds up no request with a valid token, and is not lost', async (t) => {
    // With this timeout, a request that did wait would outlast the test.
    const { signIn, status, clock, network, jar } = await setUp(t, {}, { timeoutSeconds: 3600 })
    await signIn()
    const oldCookie = jar.header()
    clock.advance(REFRESH_DUE_SECONDS)
    const release = holdRefreshes(network)
    const statuses = []
    void times(3, async () => statuses.push(await status('/me')))
    await until(() => statuses.length === 3, 20).finally(release)
    t.same([statuses, jar.header()], [['200', '200', '200'], oldCookie])
    await network.pendingRefresh
    await until(async () => (await status('/me')) === '200' && jar.header() !== oldCookie)
    t.equal(network.refreshes, 1)
  })

  await t.test('that is refused late ends the session at the next request', async (t) => {
    const { app, signIn, status, clock, network, realm } = await setUp(t)
    await signIn()
    realm.overrides.refresh = INVALID_GRANT
    clock.advance(REFRESH_DUE_SECONDS)
    const release = holdRefreshes(network)
    t.equal(await status('/me'), '200')
    release()
    await until(() => app.logs.some(({ msg }) => msg.includes('refresh was refused')))
    t.same([await status('/me'), network.refreshes], ['401 token_inactive', 1])
  })

  await t.test('ends the session only for an error about the grant', async (t) => {
    for (const [error, httpStatus, expected] of [
      ['invalid_scope', 400, '401 token_inactive'],
      ['not_allowed', 400, '401 token_inactive'],
      ['invalid_request', 400, '401 token_inactive'],
      ['invalid_client', 400, '503 issuer_unavailable'],
      ['unauthorized_client', 401, '503 issuer_unavailable'],
      ['unknown_error', 400, '503 issuer_unavailable'],
      ['access_denied', 403, '503 issuer_unavailable'],
    ]) {
      await t.test(`${httpStatus} ${error}`, async (t) => {
        const { app, signIn, status, clock, realm } = await setUp(t)
        await signIn()
        realm.overrides.refresh = [{ error, error_description: 'Why' }, httpStatus]
        clock.advance(TOKEN_EXPIRED_SECONDS)
        t.equal(await status('/me'), expected)
        t.match(lastRefusal(app).actual, 'Why')
        t.equal(/clientSecret/.test(lastRefusal(app).hint), error.endsWith('_client'))
      })
    }
  })

  await t.test(
    'is awaited if the token has just expired, within the clock tolerance',
    async (t) => {
      const { signIn, app, jar, clock, server } = await setUp(t)
      await signIn()
      clock.advance(36_001)
      server.delay = (kind) => (kind === 'refresh' ? 600 : 0)
      const { headers } = await app.inject({ url: '/me', headers: { cookie: jar.header() } })
      t.ok(headers['set-cookie'])
    },
  )

  await t.test('replaces an expired token', async (t) => {
    const { signIn, status, clock, network } = await setUp(t)
    await signIn()
    clock.advance(TOKEN_EXPIRED_SECONDS)
    t.same([await status('/me'), network.refreshes], ['200', 1])
  })

  await t.test('that Keycloak rejects ends the session', async (t) => {
    const { signIn, status, clock, realm, hasSessionCookie } = await setUp(t)
    await signIn()
    realm.overrides.refresh = INVALID_GRANT
    clock.advance(REFRESH_DUE_SECONDS)
    t.same([await status('/me'), hasSessionCookie()], ['401 token_inactive', false])
    t.match(await status('/me', PAGE), `302 ${APP}/auth/login`)
  })

  await t.test(
    'in an outage keeps the session, whose token serves while it is valid',
    async (t) => {
      const { signIn, status, clock, realm } = await setUp(t)
      await signIn()
      realm.overrides.refresh = [{}, 502]
      clock.advance(REFRESH_DUE_SECONDS)
      t.equal(await status('/me'), '200')
      clock.advance(TOKEN_EXPIRED_SECONDS)
      t.equal(await status('/me'), '503 issuer_unavailable')
      realm.overrides.refresh = undefined
      t.equal(await status('/me'), '200')
    },
  )
})

t.test('a logout', async (t) => {
  await t.test("ends Keycloak's session, and a copy of the cookie", async (t) => {
    const { signIn, status, clock, realm, jar, network, hasSessionCookie } = await setUp(t)
    await signIn()
    const copy = { cookie: jar.header() }
    t.equal(await status('POST /auth/logout', { origin: APP }), '204')
    t.same([realm.signedOut.size, hasSessionCookie()], [1, false])
    t.equal(await status('/me', copy), '401 token_revoked')
    clock.advance(REFRESH_DUE_SECONDS)
    t.same([await status('/me', copy), network.refreshes], ['401 token_revoked', 0])
  })

  await t.test('ends a copy of the cookie without logoutClients too', async (t) => {
    const { signIn, status, jar } = await setUp(t, {}, { logoutClients: undefined })
    await signIn()
    const copy = { cookie: jar.header() }
    t.equal(await status('/me', copy), '200')
    await status('POST /auth/logout', { origin: APP })
    t.equal(await status('/me', copy), '401 token_revoked')
  })

  await t.test('makes the next sign-in ask for a password, and only the next', async (t) => {
    const { signIn, status, startLogin } = await setUp(t)
    const prompt = async () => (await startLogin()).searchParams.get('prompt')
    await signIn()
    t.equal(await prompt(), null)
    await status('POST /auth/logout', { origin: APP })
    t.same([await prompt(), await prompt()], ['login', 'login'])
    await signIn()
    t.equal(await prompt(), null)
  })

  await t.test('by a form can be repeated, with the old cookie or without one', async (t) => {
    for (const padding of ['', 'x'.repeat(1400)]) {
      const { signIn, visit, jar, realm } = await setUp(t)
      realm.idTokenClaims = { padding }
      await signIn()
      const old = { cookie: jar.header() }
      async function signOut(headers) {
        let response = await visit('POST /auth/logout', { ...PAGE, origin: APP, ...headers })
        t.equal(response.headers['clear-site-data'], '"cache"')
        t.ok(JSON.stringify(response.headers).length < 3700, "it fits a proxy's buffer")
        if (padding) response = await visit(response.headers.location.slice(APP.length), PAGE)
        return new URL(response.headers.location).searchParams
      }
      const first = await signOut()
      t.match(first.get('id_token_hint'), /^eyJ/)
      t.equal((await signOut()).get('id_token_hint'), first.get('id_token_hint'))
      t.equal((await signOut(old)).get('id_token_hint'), first.get('id_token_hint'))
      await visit(`/auth/callback?state=${first.get('state')}`, PAGE)
      t.notMatch(jar.header(), 'eyJ', 'back from Keycloak, the browser holds no token')
    }
  })

  await t.test('by a form returns to the app without rpInitiatedLogout', async (t) => {
    const { signIn, status } = await setUp(t, { rpInitiatedLogout: false })
    await signIn()
    const form = { ...PAGE, origin: APP }
    t.equal(await status('POST /auth/logout?returnTo=/feed', form), `303 ${APP}/feed`)
  })

  await t.test("without a session sends a form to Keycloak's logout page", async (t) => {
    const { status, realm } = await setUp(t, { rpInitiatedLogout: false })
    t.equal(
      await status('POST /auth/logout', { ...PAGE, origin: APP }),
      `303 ${realm.issuer}/protocol/openid-connect/logout?client_id=web`,
    )
    t.equal(await status('POST /auth/logout', { origin: APP }), '401 token_missing')
  })

  await t.test('from another origin is refused', async (t) => {
    const { signIn, status, realm } = await setUp(t)
    await signIn()
    const foreign = { origin: 'https://other.example' }
    t.equal(await status('POST /auth/logout', foreign), '403 access_denied')
    t.same([await status('/me'), realm.signedOut.size], ['200', 0])
  })

  await t.test('in an outage is 503, but still ends the session in the app', async (t) => {
    const { signIn, status, server, jar, hasSessionCookie } = await setUp(t)
    await signIn()
    const copy = { cookie: jar.header() }
    server.outage = 503
    t.equal(await status('POST /auth/logout', { origin: APP }), '503 issuer_unavailable')
    t.same([hasSessionCookie(), await status('/me', copy)], [false, '401 token_revoked'])
  })
})

t.test("a proxy that quotes the request does not put the client's secret in the log", async (t) => {
  const { signIn, realm, app } = await setUp(t, { clientSecret: 'Top!Secret~(1)' })
  realm.overrides.code = (form) => [
    { error: 'refused', error_description: String(form).split('&').at(-1) },
    403,
  ]
  await signIn()
  t.match(JSON.stringify(app.logs), 'client_secret=')
  t.notMatch(JSON.stringify(app.logs), 'Top')
})

t.test('a question on an open stream does not refresh the session', async (t) => {
  let streaming
  const clock = controlClock(t)
  const server = keycloakModel()
  const { visit, app, jar } = await browserApp(t, server.realm(), {}, {}, (app) =>
    app.get('/stream', { config: { access: 'public' } }, (request, reply) => {
      streaming = request
      reply.hijack()
    }),
  )
  const { searchParams } = new URL((await visit('/auth/login')).headers.location)
  await visit(`/auth/callback?state=${searchParams.get('state')}&code=${searchParams.get('nonce')}`)
  app.inject({ url: '/stream', headers: { cookie: jar.header() } }).catch(() => {})
  await until(() => streaming)
  clock.advance(REFRESH_DUE_SECONDS + 1)
  t.same([await streaming.realmgate.can({ role: 'USER' }), server.count('refresh')], [true, 0])
})
