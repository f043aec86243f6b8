// The example in Chromium: its main tasks, and its deployment. mishaps.test.ts has what goes wrong.
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { findFreePort } from '../../../scripts/servers/process.js'
import browserPlugin from '../../../src/browser/index.js'
import { guardedApp, handler, until } from '../../support/app.js'
import { startProfile, submitLogin } from '../../support/browser.js'
import {
  APP,
  blankSite,
  browser,
  env as baseEnv,
  item,
  look,
  open,
  PORT,
  post,
  realm,
  remove,
  violations,
} from '../../support/greetings-page.js'
import { startGreetings } from '../../support/greetings.js'
import { startNginx } from '../../support/nginx.js'
import { startRedis } from '../../support/redis.js'

const env = { ...baseEnv, REDIS_URL: (await startRedis(t)).url }
const [, second] = await Promise.all([startGreetings(t, { ...env, PORT }), startGreetings(t, env)])

const cookieOf = async (page) =>
  (await page.context().cookies(APP))
    .filter(({ name }) => name.startsWith('realmgate'))
    .map(({ name, value }) => `${name}=${value}`)
    .join('; ')
const statusWith = async (cookie, url = APP) =>
  (await fetch(`${url}/api/profiles/me`, { headers: { cookie } })).status

const visitor = await open()
const [user, rival, admin] = [
  await open('acme-user'),
  await open('globex-user'),
  await open('acme-admin'),
]

t.test('a user posts and deletes, and a visitor reads; a greeting is always text', async (t) => {
  t.ok(await visitor.getByText('No greetings yet').isVisible())
  await look(t, visitor, 'empty')
  const markup = `<img src=x onerror=alert(1)> ${'w'.repeat(80)}`
  await post(user, markup)
  await visitor.reload()
  t.same(
    [
      await item(visitor, markup).locator('.text').innerText(),
      await visitor.locator('li img, li button').count(),
    ],
    [markup, 0],
  )
  await visitor.setViewportSize({ width: 320, height: 600 })
  await look(t, visitor, 'narrow')
  t.equal(await user.evaluate('document.cookie'), '')
  await remove(user, markup)
  await t.resolves(user.getByText('No greetings yet').waitFor())
})

t.test("an admin deletes a colleague's greeting, and is refused another company's", async (t) => {
  await post(rival, 'Hello from across the street!')
  await post(user, 'Good morning, everyone. There is cake in the kitchen.')
  await post(admin, 'Welcome to Greetings. Be kind.')
  await admin.reload()
  await item(admin, 'across the street').waitFor()
  t.same(
    [await admin.innerText('#standing'), await user.innerText('#standing')],
    ['Admin at Acme', 'Member at Acme'],
  )
  await look(t, admin, 'desktop')
  await admin.setViewportSize({ width: 375, height: 720 })
  await look(t, admin, 'phone')
  await admin.emulateMedia({ colorScheme: 'dark' })
  await look(t, admin, 'dark')

  t.equal(await item(admin, 'across the street').getByRole('button').count(), 0)
  const { greetings } = await (await fetch(`${APP}/api/greetings`)).json()
  t.equal(
    await admin.evaluate(
      `fetch('/api/greetings/${greetings[2].id}', { method: 'DELETE' }).then(({ status }) => status)`,
    ),
    403,
  )
  await remove(admin, 'cake')
  await item(admin, 'cake').waitFor({ state: 'detached' })
  t.same(
    (await (await fetch(`${APP}/api/greetings`)).json()).greetings.map(({ author }) => author),
    ['acme-admin', 'globex-user'],
  )
})

t.test('a failure is shown, and loses nothing that was typed', async (t) => {
  await user.route('**/api/**', (route) => route.abort())
  await user.getByLabel('Your greeting').fill('Not lost')
  await user.getByRole('button', { name: 'Post' }).click()
  await user.getByRole('alert').getByText('may not have been posted').waitFor()
  await look(t, user, 'error')
  await user.reload()
  await user.getByRole('alert').getByText('could not be loaded').waitFor()
  await user.unroute('**/api/**')
  await user.route('**/auth/session', (route) => route.fulfill({ status: 503, json: {} }))
  await user.reload()
  await user.getByRole('alert').getByText('you can only read').waitFor()
  t.same(
    [
      await item(user, 'Be kind').count(),
      await user.getByRole('button', { name: 'Sign out' }).isVisible(),
    ],
    [1, true],
  )
  await user.unroute('**/auth/session')
  await user.getByRole('button', { name: 'Try again' }).click()
  await user.locator('#compose').waitFor()
  t.equal(await user.getByLabel('Your greeting').inputValue(), 'Not lost')
})

t.test('older greetings come a page at a time', async (t) => {
  await rival.evaluate(
    `Promise.all(Array.from({ length: 20 }, () => fetch('/api/greetings', { method: 'POST', headers: { 'content-type': 'application/json' }, body: '{"text":"again"}' })))`,
  )
  await visitor.reload()
  await visitor.getByRole('button', { name: 'Show older' }).click()
  await item(visitor, 'across the street').waitFor()
  t.same(
    [await visitor.getByRole('listitem').count(), await visitor.locator('#more').isVisible()],
    [22, false],
  )
})

t.test(
  'two instances serve one session; signing out, or an admin ending it, stops a copied cookie',
  async (t) => {
    const [own, ended] = [await cookieOf(user), await cookieOf(rival)]
    t.same(
      [await statusWith(own), await statusWith(own, second.url), await statusWith(ended)],
      [200, 200, 200],
    )
    await user.getByRole('button', { name: 'Sign out' }).click()
    await user.getByRole('link', { name: 'Sign in' }).click()
    await user.locator('#password').waitFor()
    await realm.admin('POST', `/users/${await realm.userId('globex-user')}/logout`)
    t.same([await statusWith(own), await statusWith(ended)], [401, 401])
    await t.resolves(
      until(
        async () =>
          (await statusWith(own, second.url)) + (await statusWith(ended, second.url)) === 802,
      ),
      'on the other too',
    )
    await rival.getByLabel('Your greeting').fill('Too late')
    await rival.getByRole('button', { name: 'Post' }).click()
    await t.resolves(rival.getByRole('alert').getByText('Your session has ended').waitFor())
  },
)

t.test('two tabs sign in at once, and the session outlives its access token', async (t) => {
  await realm.admin('PUT', '', { accessTokenLifespan: 3 })
  t.teardown(() => realm.admin('PUT', '', { accessTokenLifespan: 300 }))
  const one = await open()
  const two = await one.context().newPage()
  for (const page of [one, two]) await page.goto(`${APP}/auth/login`)
  await submitLogin(one, 'freelancer')
  // Keycloak's page in the other tab notices the sign-in and goes on by itself.
  for (const page of [one, two]) await page.locator('#compose').waitFor({ timeout: 90_000 })
  const expiry = () =>
    two.evaluate(
      "fetch('/auth/session').then((response) => response.json()).then(({ principal }) => principal.expiresAt)",
    )
  const first = await expiry()
  await sleep((first + 6) * 1000 - Date.now())
  await post(one, 'Still here')
  t.ok((await expiry()) > first)
})

t.test('someone who signs up cannot choose a company', async (t) => {
  const page = await open()
  await page.getByRole('link', { name: 'Sign up' }).click()
  for (const [id, value] of Object.entries({
    username: 'newcomer',
    email: 'newcomer@example.com',
    password: 'newcomer',
    'password-confirm': 'newcomer',
  })) {
    await page.fill(`#${id}`, value)
  }
  await page.evaluate(
    "document.forms[0].append(Object.assign(document.createElement('input'), { name: 'company', value: 'Acme' }))",
  )
  await page.getByRole('button', { name: 'Register' }).click()
  await page.locator('#compose').waitFor()
  t.has(await page.evaluate("fetch('/api/profiles/me').then((response) => response.json())"), {
    username: 'newcomer',
    company: null,
  })
})

t.test(
  'under a path prefix, which nginx strips or not, a super admin signs in, deletes any greeting and signs out',
  async (t) => {
    const ports = [await findFreePort(), await findFreePort()]
    const urls = ports.map((port) => `http://localhost:${port}/hello`)
    await realm.admin('PUT', `/clients/${await realm.clientId('greetings')}`, {
      redirectUris: [APP, ...urls].map((url) => `${url}/auth/callback`),
    })
    for (const [at, url] of urls.entries()) {
      const server = await startGreetings(t, { ...env, PUBLIC_URL: url })
      await startNginx(
        t,
        at === 0
          ? `location /hello/ { proxy_pass ${server.url}/; }`
          : `location /hello { proxy_pass ${server.url}; }`,
        {
          port: ports[at],
        },
      )
      const page = await (await browser.newContext()).newPage()
      const failed = []
      page.on('response', (response) => response.status() >= 400 && failed.push(response.url()))
      await page.goto(url)
      await page.getByRole('link', { name: 'Sign in' }).click()
      await submitLogin(page, 'super-admin')
      await page.getByText('Super admin').waitFor()
      const count = await item(page, 'again').count()
      await remove(page, 'again')
      await until(async () => (await item(page, 'again').count()) < count)
      // Once with its cookie, and once with Keycloak's confirmation. Both leave the origin, which the content security policy must allow.
      if (at === 1) await page.context().clearCookies({ name: /^realmgate/ })
      await page.getByRole('button', { name: 'Sign out' }).click()
      if (at === 1) await page.click('#kc-logout')
      await page.getByRole('link', { name: 'Sign up' }).waitFor()
      t.same([failed, page.url()], [[], `${url}/`])
      await page.goto(`${url}/no/such/page`)
      await page.getByRole('link', { name: 'Go to the greetings' }).click()
      t.equal(page.url(), `${url}/`)
    }
  },
)

t.test("another origin's form cannot act with the cookie", async (t) => {
  // Another port is the same site, so SameSite does not help, and the cookie is sent.
  const page = await admin.context().newPage()
  await page.goto(await blankSite(t, 'localhost'))
  const submit = page.evaluate(
    `document.body.appendChild(Object.assign(document.createElement('form'), { method: 'POST', action: '${APP}/api/greetings' })).submit()`,
  )
  const [response] = await Promise.all([page.waitForResponse(`${APP}/api/greetings`), submit])
  t.equal(response.status(), 403)
})

for (const [host, sameSite] of [
  ['localhost', 'lax'],
  ['127.0.0.1', 'none'],
]) {
  t.test(
    `a front end on a listed origin signs in, writes and signs out, with sameSite ${sameSite}`,
    async (t) => {
      const [front, port] = [await blankSite(t, host), await findFreePort()]
      const appUrl = `http://localhost:${port}`
      await realm.admin('PUT', `/clients/${await realm.clientId('greetings')}`, {
        redirectUris: [`${APP}/auth/callback`, `${appUrl}/auth/callback`],
      })
      const api = await guardedApp(
        t,
        { issuer: realm.issuer, audience: 'greetings' },
        async (app) => {
          await app.register(browserPlugin, {
            clientId: 'greetings',
            clientSecret: 'greetings-secret',
            appUrl,
            cookieSecrets: ['f'.repeat(32)],
            frontendOrigins: [front],
            sameSite,
          })
          app.put('/thing', handler)
        },
      )
      await api.listen({ host: '127.0.0.1', port })
      const page = await (await startProfile(t)).newPage()
      const call = (method, path) =>
        page.evaluate(
          `fetch('${appUrl}${path}', { method: '${method}', credentials: 'include', headers: { 'content-type': 'application/json' }, body: '{}' }).then(({ status }) => status)`,
        )
      await page.goto(`${appUrl}/auth/login?returnTo=${front}/back`)
      await submitLogin(page, 'globex-admin')
      await page.waitForURL(`${front}/back`)
      t.same(
        [
          await call('PUT', '/thing'),
          await call('POST', '/auth/logout'),
          await call('PUT', '/thing'),
        ],
        [200, 204, 401],
      )
    },
  )
}

t.test('the page keeps to a strict content security policy', async (t) => {
  t.match(
    (await fetch(APP)).headers.get('content-security-policy'),
    /^default-src 'none';script-src 'self';(?!.*unsafe)/,
  )
  t.strictSame(violations, [])
})
