// Signing out through Keycloak's logout, in a realm with an identity provider and a front-channel client.
import { once } from 'node:events'
import { createServer } from 'node:http'
import t from 'tap'
import { findFreePort } from '../../../scripts/servers/process.js'
import browserPlugin from '../../../src/browser/index.js'
import { redisSessions } from '../../../src/redis/index.js'
import { guardedApp } from '../../support/app.js'
import {
  APP,
  asksPassword,
  browserApp,
  manyRoles,
  PAGE,
  SECRET,
  webClient,
} from '../../support/browser-app.js'
import { startBrowser, submitLogin } from '../../support/browser.js'
import { realmgateJson, saveBrowserApp, saveJson } from '../../support/cli.js'
import { createRealm } from '../../support/keycloak.js'
import { audienceMapper, mapper, person } from '../../support/realms.js'
import { startRedis } from '../../support/redis.js'

const frontChannelCalls = []
const wiki = createServer(({ url }, response) => {
  if (url.startsWith('/logout')) frontChannelCalls.push(url)
  response.setHeader('content-type', 'text/html').end('<h1>Wiki</h1>')
})
await once(wiki.listen(0, '127.0.0.1'), 'listening')
t.teardown(() => wiki.close().closeAllConnections())
const WIKI = `http://localhost:${wiki.address().port}`
const port = await findFreePort()
const SITE = `http://localhost:${port}`

const upstream = await createRealm(t, {
  realm: 'upstream',
  enabled: true,
  users: [person('ada', { realmRoles: ['offline_access'] })],
  clients: [{ clientId: 'broker', secret: 'secret', redirectUris: ['*'] }],
})
const upstreamEndpoints = `${upstream.issuer}/protocol/openid-connect`
const CALLBACK = `${APP}/auth/callback`
/** Values of "Valid post logout redirect URIs", for which `check` must agree with Keycloak. */
const POST_LOGOUT_URIS = ['', '+', '-', `${APP}/`, `${APP}/*`, `${APP}/bye##+`, '/auth/callback']
const json = {
  realm: 'shop',
  enabled: true,
  revokeRefreshToken: true,
  users: [
    person('user', { realmRoles: ['offline_access'] }),
    person('many', { realmRoles: manyRoles(150) }),
  ],
  identityProviders: [
    {
      alias: 'company',
      providerId: 'keycloak-oidc',
      config: {
        clientId: 'broker',
        clientSecret: 'secret',
        clientAuthMethod: 'client_secret_post',
        issuer: upstream.issuer,
        authorizationUrl: `${upstreamEndpoints}/auth`,
        tokenUrl: `${upstreamEndpoints}/token`,
        logoutUrl: `${upstreamEndpoints}/logout`,
      },
    },
  ],
  clients: [
    webClient('web', { redirectUris: [CALLBACK, `${SITE}/auth/callback`] }),
    webClient('no-refresh', { attributes: { 'use.refresh.tokens': 'false' } }),
    webClient('large', {
      protocolMappers: [
        audienceMapper,
        mapper('oidc-usermodel-realm-role-mapper', {
          'claim.name': 'roles',
          multivalued: 'true',
          'access.token.claim': 'false',
          'id.token.claim': 'true',
        }),
      ],
    }),
    ...POST_LOGOUT_URIS.map((uris, index) =>
      webClient(`returns-${index}`, {
        rootUrl: APP,
        attributes: { 'post.logout.redirect.uris': uris },
      }),
    ),
    {
      clientId: 'wiki',
      secret: 'secret',
      redirectUris: [`${WIKI}/`],
      frontchannelLogout: true,
      attributes: { 'frontchannel.logout.url': `${WIKI}/logout` },
    },
  ],
}
const realm = await createRealm(t, json)
const endpoints = `${realm.issuer}/protocol/openid-connect`
const FORM = { ...PAGE, origin: APP }
const setUp = (t, options, mainOptions) => browserApp(t, realm, options, mainOptions)
const OFF = { rpInitiatedLogout: false }
async function submitForm({ visit }, query = '') {
  const { location } = (await visit(`POST /auth/logout${query}`, FORM)).headers
  // A large ID token takes a second redirect.
  return new URL(
    location.startsWith(APP)
      ? (await visit(location.replace(APP, ''), PAGE)).headers.location
      : location,
  )
}
const SIGNED_OUT = /^[\w-]+-logout\.0=v1$/

async function startSite(t, options) {
  const app = await guardedApp(t, realm.options, async (app) => {
    await app.register(browserPlugin, {
      clientId: 'web',
      clientSecret: 'secret',
      appUrl: SITE,
      cookieSecrets: [SECRET],
      ...options,
    })
    app.get('/:page', { config: { access: 'optional' } }, ({ principal }, reply) =>
      reply
        .type('text/html')
        .send(
          `<h1>Hello ${principal?.username ?? 'visitor'}</h1><form method="post" action="/auth/logout?returnTo=/bye"><button>Sign out</button></form>`,
        ),
    )
  })
  await app.listen({ host: '127.0.0.1', port })
  return app
}

/** Signs out as a browser would. Returns where it lands, or the status of a page at Keycloak. */
async function signOut(visitor, query) {
  const response = await visitor.atKeycloak.fetch(await submitForm(visitor, query))
  const location = response.headers.get('location')
  return location ? visitor.status(location.replace(APP, ''), PAGE) : `Keycloak ${response.status}`
}

t.test(
  'in Chromium, a sign-out reaches the identity provider and a front-channel app',
  async (t) => {
    const browser = await startBrowser(t)
    for (const scopes of [[], ['offline_access']]) {
      const app = await startSite(t, { scopes })
      const page = await (await browser.newContext()).newPage()
      page.setDefaultTimeout(60_000)
      await page.goto(`${endpoints}/auth?client_id=wiki&response_type=code&kc_idp_hint=company`)
      await submitLogin(page, 'ada')
      await page.getByRole('heading', { name: 'Wiki' }).waitFor()
      await page.goto(`${SITE}/auth/login`)
      await page.getByRole('heading', { name: 'Hello ada' }).waitFor()

      frontChannelCalls.length = 0
      await page.getByRole('button', { name: 'Sign out' }).click()
      await page.getByRole('heading', { name: 'Hello visitor' }).waitFor()
      t.same([page.url(), frontChannelCalls.length], [`${SITE}/bye`, 1], `scopes: [${scopes}]`)
      await page.context().clearCookies({ name: /realmgate/ })
      await page.goto(`${SITE}/auth/login?kc_idp_hint=company`)
      t.match([await page.locator('#password').count(), page.url()], [1, upstream.issuer])
      await app.close()
    }
  },
)

t.test("in Chromium, a script's sign-out also makes the identity provider ask again", async (t) => {
  const page = await (await startBrowser(t)).newPage()
  await startSite(t)
  await page.goto(`${SITE}/auth/login?kc_idp_hint=company`)
  await submitLogin(page, 'ada')
  await page.getByRole('heading', { name: 'Hello ada' }).waitFor()
  t.equal(
    await page.evaluate("fetch('/auth/logout', { method: 'POST' }).then((r) => r.status)"),
    204,
  )
  await page.goto(`${SITE}/auth/login?kc_idp_hint=company`)
  t.match([await page.locator('#password').count(), page.url()], [1, upstream.issuer])
})

t.test('in Chromium, a double click on Sign out is one sign-out', async (t) => {
  const browser = await startBrowser(t)
  const store = redisSessions(await (await startRedis(t)).client())
  for (const options of [{}, { store }]) {
    const app = await startSite(t, options)
    const page = await (await browser.newContext()).newPage()
    for (const delayMs of [1, 10, 25, 50, 100, 200]) {
      await page.goto(`${SITE}/auth/login`)
      await submitLogin(page, 'user')
      await page.getByRole('heading', { name: 'Hello user' }).waitFor()
      await page.evaluate(
        `for (const ms of [0, ${delayMs}]) setTimeout(() => document.forms[0].submit(), ms)`,
      )
      await page.getByText(/Hello visitor|Do you want to log out/).waitFor()
      t.equal(page.url(), `${SITE}/bye`, `${Object.keys(options)} after ${delayMs} ms`)
    }
    t.same(
      app.logs.filter(({ level }) => level >= 40),
      [],
    )
    await app.close()
  }
})

t.test('a repeated sign-out needs no confirmation at another instance either', async (t) => {
  const store = redisSessions(await (await startRedis(t)).client())
  for (const [options, keepsCookie] of [
    [{}, false],
    [{ store }, false],
    [{ store }, true],
  ]) {
    const [first, second] = [await setUp(t, options), await setUp(t, options)]
    await first.signIn('user')
    const before = first.jar.header()
    await submitForm(first)
    second.jar.keep((keepsCookie ? before : first.jar.header()).split('; '))
    t.equal(await signOut({ ...second, atKeycloak: first.atKeycloak }), `302 ${APP}/`)
  }
})

t.test('there is no confirmation page, wherever the session is kept', async (t) => {
  const store = redisSessions(await (await startRedis(t)).client())
  for (const options of [{}, { store }, { clientId: 'no-refresh' }]) {
    const visitor = await setUp(t, options)
    await visitor.signIn('user')
    t.equal(await signOut(visitor, '?returnTo=/feed'), `302 ${APP}/feed`)
    t.match([visitor.jar.header(), await asksPassword(visitor)], [SIGNED_OUT, true])
  }

  for (const options of [{}, { store }]) {
    const [before, after] = [await setUp(t, { ...options, ...OFF }), await setUp(t, options)]
    await before.signIn('user')
    after.jar.keep([before.jar.header()])
    const visitor = { ...after, atKeycloak: before.atKeycloak }
    t.equal(await signOut(visitor), `302 ${APP}/`, 'a session from before the option')
  }
})

t.test('the option does not enlarge the cookie, and leaves a script as it was', async (t) => {
  const [plain, visitor] = [await setUp(t, OFF), await setUp(t)]
  for (const { signIn } of [plain, visitor]) await signIn('user')
  // The tokens' random ids compress to slightly different lengths. An ID token would add over 1,000.
  const growth = visitor.jar.header().length - plain.jar.header().length
  t.ok(growth < 50, `${growth} characters more`)
  t.equal(await visitor.status('POST /auth/logout', { origin: APP }), '204')
  t.ok(await asksPassword(visitor))
})

t.test(
  'without a session, or with a huge ID token, Keycloak asks the user to confirm',
  async (t) => {
    const visitor = await setUp(t, { clientId: 'large' })
    t.equal(await signOut(visitor), `302 ${APP}/`, 'unless it has no session either')
    await visitor.signIn('many')
    t.same([await signOut(visitor), await signOut(visitor)], ['Keycloak 200', 'Keycloak 200'])
  },
)

t.test('the return from a sign-out cannot be aimed at another site', async (t) => {
  const { status } = await setUp(t)
  const state = `logout.1${Buffer.from('{"to":"https://other.example/"}').toString('base64url')}`
  t.equal(await status(`/auth/callback?state=${state}`, PAGE), `302 ${APP}/`)
})

t.test("if the browser never reaches Keycloak's page", async (t) => {
  await t.test("the app's session ends at once, and Keycloak's later", async (t) => {
    const [visitor, other] = [await setUp(t), await setUp(t)]
    await visitor.signIn('user')
    const copy = { cookie: visitor.jar.header() }
    t.match((await submitForm(visitor)).searchParams.get('id_token_hint'), /^eyJ/)
    t.notMatch(visitor.jar.header(), '-session.')
    t.equal(await visitor.status('/me', copy), '401 token_revoked')
    const browser = { ...other, atKeycloak: visitor.atKeycloak }
    t.notOk(await asksPassword(browser))
    // Closing the app cuts the delay short.
    await visitor.app.close()
    t.ok(await asksPassword(browser))
  })

  await t.test('an offline token ends at once', async (t) => {
    const visitor = await setUp(t, { scopes: ['offline_access'] })
    const offlineSessions = `/users/${await realm.userId('user')}/offline-sessions/${await realm.clientId('web')}`
    await visitor.signIn('user')
    t.equal((await realm.admin('GET', offlineSessions)).length, 1)
    t.match((await submitForm(visitor)).searchParams.get('id_token_hint'), /^eyJ/)
    t.equal((await realm.admin('GET', offlineSessions)).length, 0)
  })
})

t.test("the server's own logout does not end the user's next session", async (t) => {
  const [visitor, other] = [await setUp(t), await setUp(t)]
  await visitor.signIn('user')
  t.equal(await signOut(visitor), `302 ${APP}/`)
  await visitor.signIn('user')
  await visitor.app.close()
  t.notOk(await asksPassword({ ...other, atKeycloak: visitor.atKeycloak }))
})

t.test('in an outage the session ends in the app, and Keycloak is told later', async (t) => {
  const [visitor, other] = [await setUp(t), await setUp(t)]
  await visitor.signIn('user')
  const copy = { cookie: visitor.jar.header() }
  visitor.network.send = () => Promise.reject(new Error('down'))
  t.same(
    [await visitor.status('POST /auth/logout', FORM), await visitor.status('/me', copy)],
    ['page 503 issuer_unavailable', '401 token_revoked'],
  )
  visitor.network.send = fetch
  await visitor.app.close()
  t.ok(await asksPassword({ ...other, atKeycloak: visitor.atKeycloak }))
})

t.test('check', async (t) => {
  const check = async (realmJson, options) => {
    const args = ['check', '--realm', saveJson(realmJson), '--app', saveBrowserApp(options)]
    const { problems } = await realmgateJson(args, {
      env: { KEYCLOAK_ISSUER: 'https://id.example/realms/shop' },
    })
    return problems.filter(({ code }) => code.startsWith('logout_'))
  }

  await t.test('warns when a realm needs the option', async (t) => {
    t.match(await check(json, OFF), [
      { level: 'warning', code: 'logout_incomplete', message: /identity provider "company"/ },
      { level: 'warning', code: 'logout_incomplete', message: /client "wiki"/ },
    ])
    t.same(await check(json, {}), [])
    const [provider] = json.identityProviders
    const unaffected = {
      ...json,
      identityProviders: [
        { ...provider, enabled: false },
        { ...provider, alias: 'back', config: { backchannelSupported: 'true' } },
        { alias: 'github', providerId: 'github' },
      ],
      // The admin console switches this on for every new client.
      clients: [webClient('web'), webClient('new', { frontchannelLogout: true })],
    }
    t.same(await check(unaffected, OFF), [])
  })

  await t.test('warns of just the return addresses that Keycloak rejects', async (t) => {
    const results = new Set()
    for (const [index, uris] of POST_LOGOUT_URIS.entries()) {
      const clientId = `returns-${index}`
      const result = await signOut(await setUp(t, { clientId }))
      results.add(result)
      t.same(
        (await check(json, { clientId })).map(({ code }) => code),
        result === 'Keycloak 400' ? ['logout_redirect_rejected'] : [],
        `"${uris}"`,
      )
    }
    t.same(results, new Set([`302 ${APP}/`, 'Keycloak 400']))
  })
})
