// Chromium, and nginx on its defaults, before an app in a child scope. With SCREENSHOTS set to a folder, pictures are saved there.
import { once } from 'node:events'
import { createServer } from 'node:http'
import fastifySse from '@fastify/sse'
import fastifyStatic from '@fastify/static'
import axe from 'axe-core'
import t from 'tap'
import { findFreePort } from '../../../scripts/servers/process.js'
import browserPlugin from '../../../src/browser/index.js'
import realmgate from '../../../src/index.js'
import { bareApp, bearer, until } from '../../support/app.js'
import { manyRoles, SECRET, webClient } from '../../support/browser-app.js'
import { goBack, startBrowser, startProfile, submitLogin } from '../../support/browser.js'
import { createRealm, demoRealm } from '../../support/keycloak.js'
import { authorize, cookieJar } from '../../support/login-form.js'
import { block } from '../../support/docs.js'
import { startNginx } from '../../support/nginx.js'
import { person } from '../../support/realms.js'

const front = createServer((_request, response) =>
  response.setHeader('content-type', 'text/html').end('<title>Front</title>'),
)
await once(front.listen(0, '127.0.0.1'), 'listening')
t.teardown(() => front.close().closeAllConnections())
const FRONT = `http://localhost:${front.address().port}`

// Asked for together and after the front end's, so that all three differ.
const [port, upstreamPort] = await Promise.all([findFreePort(), findFreePort()])
const APP = `http://localhost:${port}`

const demo = demoRealm()
const realm = await createRealm(t, {
  ...demo,
  registrationAllowed: true,
  users: [
    ...demo.users,
    person('sixty', { realmRoles: manyRoles(60) }),
    person('many', { realmRoles: manyRoles(300) }),
    person('forgetful'),
  ],
  clients: [
    ...demo.clients,
    webClient('web', { redirectUris: [`${APP}/auth/callback`], fullScopeAllowed: true }),
  ],
})

const root = bareApp(t)
root.put('/outside', async () => 'Not ours')
await root.register(async (app) => {
  await app.register(realmgate, { ...realm.options, timeoutSeconds: 30 })
  await app.register(browserPlugin, {
    clientId: 'web',
    clientSecret: 'secret',
    appUrl: APP,
    cookieSecrets: [SECRET],
    frontendOrigins: [FRONT],
  })
  await app.register(fastifyStatic, {
    root: t.testdir({ 'report.txt': 'The report' }),
    prefix: '/files/',
    maxAge: '1h',
  })
  await app.register(fastifySse)
  app.get('/events', { sse: true }, (_request, reply) =>
    reply.sse.send({ data: 'From the plugin' }),
  )
  app.get('/raw-events', (_request, reply) =>
    reply
      .hijack()
      .raw.writeHead(200, { 'content-type': 'text/event-stream', 'x-accel-buffering': 'no' })
      .end('data: From a hijacked reply\n\n'),
  )
  app.addContentTypeParser(
    'application/x-www-form-urlencoded',
    { parseAs: 'string' },
    (_request, body, done) => done(null, body),
  )
  const html = (text) => (request, reply) =>
    reply
      .type('text/html')
      .header('cache-control', 'public, max-age=3600')
      .send(`<!doctype html><title>App</title>${text(request)}`)
  const forms =
    '<form method="post" action="/notes"><button name="note" value="kept">Save</button></form><form method="post" action="/auth/logout"><button>Sign out</button></form>'
  app.get(
    '/',
    { config: { access: 'optional' } },
    html(({ principal }) => `<h1>Hello ${principal?.username ?? 'visitor'}</h1>`),
  )
  app.get(
    '/private/:id',
    html(({ principal }) => `<h1>Private to ${principal.username}</h1>${forms}`),
  )
  app.post(
    '/notes',
    html(({ body }) => `<h1>Saved ${body}</h1>`),
  )
  app.get(
    '/admin',
    { config: { access: { role: 'ADMIN' } } },
    html(() => '<h1>Admin</h1>'),
  )
  app.put('/things/:id', async () => 'Ours')
  app.get('/raw', (_request, reply) =>
    reply
      .hijack()
      .raw.writeHead(200, { 'Cache-Control': 's-maxage=600', 'X-Accel-Expires': '600' })
      .end('Raw'),
  )
  app.get(
    '/late',
    {
      onSend: async (_request, reply) => void reply.header('cache-control', 'public, max-age=600'),
    },
    async () => 'Late',
  )
  app.get(
    '/open',
    { config: { access: 'public' } },
    html(() => '<h1>Open</h1>'),
  )
  app.get('/worker.js', { config: { access: 'public' } }, (_request, reply) =>
    reply
      .type('text/javascript')
      .send("addEventListener('fetch', (event) => event.respondWith(fetch(event.request)))"),
  )
})
const upstream = await root.listen({ host: '127.0.0.1', port: upstreamPort })
// As a staging proxy would, it passes on Basic credentials wherever the client sends no header of its own.
await startNginx(
  t,
  `location /auth/ { proxy_pass ${upstream}; }
  location / {
    set $credentials $http_authorization; if ($credentials = '') { set $credentials 'Basic c3RhZ2luZzpzdGFnaW5n'; }
    proxy_set_header Authorization $credentials; proxy_pass ${upstream};
    proxy_cache pages; proxy_cache_valid 200 302 10m; add_header X-Cache $upstream_cache_status always;
  }`,
  { port },
)

const browser = await startBrowser(t)
async function newTab(context) {
  const page = await (context ?? (await browser.newContext())).newPage()
  page.setDefaultTimeout(60_000)
  return page
}
const shows = (page, name) => page.getByRole('heading', { name }).waitFor()
const at = async (page, name) => (await shows(page, name), page.url().replace(APP, ''))
async function signedIn(username = 'user', path = '/private/1') {
  const page = await newTab()
  await page.goto(APP + path)
  await submitLogin(page, username)
  await shows(page, `Private to ${username}`)
  return page
}
const dropOurCookies = (page) => page.context().clearCookies({ name: /^realmgate/ })

async function look(t, page, name) {
  for (const [size, width, colorScheme] of [
    ['desktop', 1280, 'light'],
    ['phone', 320, 'dark'],
  ]) {
    await page.setViewportSize({ width, height: 640 })
    await page.emulateMedia({ colorScheme })
    await page.evaluate(axe.source)
    const found = await page.evaluate(
      'axe.run().then(({ violations }) => [violations.map(({ id }) => id), document.documentElement.scrollWidth <= innerWidth, getComputedStyle(document.body).maxWidth])',
    )
    t.strictSame(
      found,
      [[], true, '512px'],
      `${name} at ${size} width: accessible, no wider than the window, and styled`,
    )
    if (process.env.SCREENSHOTS) {
      await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}-${size}.png` })
    }
  }
}

t.test(
  'Back after signing in, and a bookmarked callback or login page, lead to the page',
  async (t) => {
    const page = await newTab()
    const urls = []
    page.on('request', (request) => urls.push(request.url()))
    await page.goto(`${APP}/private/1?tab=2`)
    await submitLogin(page, 'user')
    await shows(page, 'Private to user')
    const bookmarks = ['/auth/callback?', '/openid-connect/auth?'].map((part) =>
      urls.find((url) => url.includes(part)),
    )
    await page.goBack()
    t.same(
      [
        await at(page, 'Private to user'),
        urls.filter((url) => url.includes('/auth/callback?')).length,
      ],
      ['/private/1?tab=2', 2],
    )
    for (const bookmark of bookmarks) {
      await dropOurCookies(page)
      await page.goto(bookmark)
      t.equal(await at(page, 'Private to user'), '/private/1?tab=2')
    }
  },
)

t.test('the oldest of ten tabs, and the app under another host name, sign in', async (t) => {
  const oldest = await newTab()
  await oldest.goto(`${APP}/private/oldest`)
  for (let tab = 1; tab < 10; tab++) {
    await oldest.context().request.get(`${APP}/auth/login`, { maxRedirects: 0 })
  }
  await submitLogin(oldest, 'user')
  t.equal(await at(oldest, 'Private to user'), '/private/oldest')

  const page = await newTab()
  await page.goto(`http://127.0.0.1:${port}/auth/login?returnTo=/private/2`)
  await submitLogin(page, 'user')
  t.equal(await at(page, 'Private to user'), '/private/2')
})

t.test('a cancel ends on a page with a way on', async (t) => {
  const client = `/clients/${await realm.clientId('web')}`
  await realm.admin('PUT', client, { consentRequired: true })
  t.teardown(() => realm.admin('PUT', client, { consentRequired: false }))
  const page = await newTab()
  await page.goto(`${APP}/private/1`)
  await submitLogin(page, 'user')
  const [response] = await Promise.all([
    page.waitForResponse(/\/auth\/callback\?/),
    page.click('#kc-cancel'),
  ])
  await shows(page, 'The sign-in did not finish')
  t.equal(response.status(), 400)
  await look(t, page, 'cancelled')
  await page.getByRole('link', { name: 'Try again' }).click()
  await page.locator('#password, #kc-cancel').waitFor()
  if (await page.locator('#password').isVisible()) await submitLogin(page, 'user')
  await page.click('#kc-login')
  t.equal(await at(page, 'Hello user'), '/')
})

t.test('a form that is sent after the session has ended can be sent again', async (t) => {
  const page = await signedIn()
  await dropOurCookies(page)
  const [response] = await Promise.all([
    page.waitForResponse(`${APP}/notes`),
    page.getByRole('button', { name: 'Save' }).click(),
  ])
  await shows(page, 'Please sign in again')
  t.equal(response.status(), 401)
  await look(t, page, 'form')
  const other = await newTab(page.context())
  await other.goto(await page.getByRole('link', { name: 'Sign in' }).getAttribute('href'))
  await shows(other, 'Hello user')
  await page.reload()
  await t.resolves(shows(page, 'Saved note=kept'))
})

t.test('a navigation that a service worker passes on goes to the login', async (t) => {
  const page = await newTab()
  await page.goto(`${APP}/open`)
  await page.evaluate(
    "navigator.serviceWorker.register('/worker.js').then(() => navigator.serviceWorker.ready).then(() => true)",
  )
  const destinations = []
  root.server.on(
    'request',
    ({ url, headers }) => url === '/private/worker' && destinations.push(headers['sec-fetch-dest']),
  )
  await page.goto(`${APP}/private/worker`)
  await submitLogin(page, 'user')
  t.same([await at(page, 'Private to user'), destinations[0]], ['/private/worker', 'empty'])
})

t.test(
  "nginx's cache mixes up no callers, whatever the handler says, and still keeps what is public",
  async (t) => {
    const page = await signedIn()
    const cookie = (await page.context().cookies(APP))
      .map(({ name, value }) => `${name}=${value}`)
      .join('; ')
    const get = (path, headers) => fetch(APP + path, { headers, redirect: 'manual' })
    for (const path of ['/files/report.txt', '/private/cached', '/raw', '/late']) {
      const statuses = []
      for (const headers of [
        { accept: 'text/html' },
        { cookie },
        {},
        bearer(await realm.token('user')),
        {},
      ]) {
        statuses.push((await get(path, headers)).status)
      }
      t.same(statuses, [302, 200, 401, 200, 401], path)
    }
    const greetings = []
    for (const headers of [{}, { cookie }, {}]) {
      greetings.push(/Hello \w+/.exec(await (await get('/', headers)).text())[0])
    }
    t.same(greetings, ['Hello visitor', 'Hello user', 'Hello visitor'])
    t.match(Object.fromEntries((await get('/files/report.txt', { cookie })).headers), {
      'cache-control': /^private, max-age=3600$/,
      vary: 'Cookie',
    })
    await get('/open?again', { cookie })
    t.equal((await get('/open?again')).headers.get('x-cache'), 'HIT')
  },
)

t.test('Back after signing out shows neither the page nor a file', async (t) => {
  const page = await signedIn()
  await page.goto(`${APP}/files/report.txt`)
  await page.goto(`${APP}/private/last`)
  await page.getByRole('button', { name: 'Sign out' }).click()
  await shows(page, 'Hello visitor')
  for (let steps = 0; steps < 2; steps++) {
    await page.goBack()
    await t.resolves(page.locator('#password').waitFor())
  }
})

for (const [name, script] of [
  ['the sign-out', ''],
  ["the docs' script", block('docs/browser.md', 'pageshow').replace(/<\/?script>/g, '')],
]) {
  t.test(`${name} keeps Back from restoring a page after another tab's sign-out`, async (t) => {
    const profile = await startProfile(t)
    const [page, other] = [await newTab(profile), await newTab(profile)]
    await page.goto(`${APP}/private/1`)
    await submitLogin(page, 'user')
    await shows(page, 'Private to user')
    await page.evaluate(script)
    await page.goto(`http://127.0.0.1:${front.address().port}`)
    await other.goto(`${APP}/private/2`)
    // The script is for where the header has no effect, so that case signs out without it.
    if (script) await profile.clearCookies().then(() => other.goto(APP))
    else await other.getByRole('button', { name: 'Sign out' }).click()
    await shows(other, 'Hello visitor')
    const read = await goBack(page)
    // A hidden element's innerText is its whole text, though nothing of it is shown.
    const text = await until(() =>
      read('!document.body.hidden && /Private to|Password/.exec(document.body.innerText)?.[0]'),
    )
    t.equal(text, 'Password')
  })
}

t.test("with the cookie gone, signing out ends Keycloak's session on its own page", async (t) => {
  const page = await signedIn()
  await dropOurCookies(page)
  await page.getByRole('button', { name: 'Sign out' }).click()
  await page.click('#kc-logout')
  await shows(page, 'Hello visitor')
  await page.goto(`${APP}/private/1`)
  await t.resolves(page.locator('#password').waitFor())
})

t.test("60 roles, and a long return address, fit nginx's buffers", async (t) => {
  const path = `/private/1?${'x'.repeat(950)}`
  t.equal(await at(await signedIn('sixty'), 'Private to sixty'), '/private/1')
  t.equal(await at(await signedIn('user', path), 'Private to user'), path)
})

t.test('a longer link leads to the page, or at least to its path', async (t) => {
  const page = await signedIn('sixty')
  const link = (length) => `/private/1?${'x'.repeat(length)}`
  for (const [length, landing] of [
    [1100, link(1100)],
    [1460, link(1460)],
    [6000, '/private/1'],
  ]) {
    await dropOurCookies(page)
    await page.goto(APP + link(length))
    t.equal(await at(page, 'Private to sixty'), landing)
  }
  t.notMatch(JSON.stringify(await page.context().cookies(APP)), '-login.')
})

t.test('a guarded page in a frame shows the error page, whose link signs in', async (t) => {
  const page = await newTab()
  const frame = page.frameLocator('iframe')
  const embed = (path) =>
    page.evaluate(
      `document.body.replaceChildren(Object.assign(document.createElement('iframe'), { src: '${APP}${path}', height: 400 }))`,
    )
  // The first is of the same origin, and the second of the same site.
  for (const parent of [`${APP}/open`, FRONT]) {
    await page.goto(parent)
    await embed('/private/framed')
    await t.resolves(shows(frame, 'Please sign in'))
  }
  const [tab] = await Promise.all([
    page.context().waitForEvent('page'),
    frame.getByRole('link', { name: 'Sign in' }).click(),
  ])
  await submitLogin(tab, 'user')
  await shows(tab, 'Hello user')
  await embed('/private/framed')
  await t.resolves(shows(frame, 'Private to user'))
  await embed('/admin')
  await t.resolves(shows(frame, 'You do not have access'))
})

t.test("a front end's EventSource reads a stream, and another origin's does not", async (t) => {
  const page = await signedIn()
  const listen = (path) =>
    page.evaluate(`new Promise((resolve) => {
      const source = new EventSource('${APP}${path}', { withCredentials: true })
      source.onmessage = source.onerror = ({ data = 'blocked' }) => (source.close(), resolve(data))
    })`)
  await page.goto(FRONT)
  t.match(
    [await listen('/events'), await listen('/raw-events')],
    ['From the plugin', 'From a hijacked reply'],
  )
  await page.goto(`http://localhost:${upstreamPort}/open`)
  t.same([await listen('/events'), await listen('/raw-events')], ['blocked', 'blocked'])
})

t.test('300 roles pass with the buffers that the docs name, and not without', async (t) => {
  const buffers = block('docs/browser.md', 'proxy_buffer_size')
  const wide = `http://localhost:${await startNginx(t, `${buffers} location / { proxy_pass ${upstream}; }`)}`
  const statuses = []
  for (const url of [APP, wide]) {
    const jar = cookieJar()
    const { pathname, search } = await authorize(
      (await jar.fetch(`${url}/auth/login`)).headers.get('location'),
      'many',
    )
    statuses.push(
      (await jar.fetch(url + pathname + search)).status,
      (await jar.fetch(`${url}/private/1`)).status,
    )
  }
  t.same(statuses, [502, 401, 302, 200])
})

t.test('links lead to signing up, and to changing the password', async (t) => {
  const page = await newTab()
  await page.goto(`${APP}/auth/login?prompt=create`)
  await page.locator('#password-confirm').waitFor()
  await page.goto(
    `${APP}/auth/login?kc_action=UPDATE_PASSWORD&login_hint=forgetful&returnTo=/private/done`,
  )
  t.equal(await page.inputValue('#username'), 'forgetful')
  await submitLogin(page, 'forgetful')
  for (const id of ['#password-new', '#password-confirm']) await page.fill(id, 'another')
  await page.getByRole('button', { name: 'Submit' }).click()
  t.equal(await at(page, 'Private to forgetful'), '/private/done')
})

t.test(
  "a front end's preflights are answered for this scope's routes, and for no others",
  async (t) => {
    const page = await signedIn()
    await page.goto(FRONT)
    const put = (path) =>
      page.evaluate(
        `fetch('${APP}${path}', { method: 'PUT', credentials: 'include' }).then((response) => response.text(), () => 'blocked')`,
      )
    t.same([await put('/things/7'), await put('/outside')], ['Ours', 'blocked'])
  },
)
