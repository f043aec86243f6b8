// The test issuer's pages in Chromium.
import AxeSource from 'axe-core'
import t from 'tap'
import { findFreePort } from '../../../scripts/servers/process.js'
import browser from '../../../src/browser/index.js'
import { startTestIssuer } from '../../../src/testing/index.js'
import { guardedApp } from '../../support/app.js'
import { startBrowser } from '../../support/browser.js'
import { saveJson } from '../../support/cli.js'
import { kitRealm } from '../../support/kit-realm.js'

const NAME = `"><img src=x onerror=alert(1)> &amp; ${'w'.repeat(80)}`
const ROLE = '</small><script>alert(2)</script>'
const json = { ...kitRealm(), realm: '<i>kit' }
json.roles.realm.push({ name: ROLE })
json.users.push({ username: NAME, enabled: true, realmRoles: [ROLE] }, { username: 'off' })
const issuer = await startTestIssuer({ realmFile: saveJson(json) })
t.teardown(issuer.close)

const port = await findFreePort()
const appUrl = `http://localhost:${port}`
const app = await guardedApp(t, { issuer: issuer.url, audience: 'orders' }, async (app) => {
  const cookieSecrets = ['s'.repeat(32)]
  await app.register(browser, {
    clientId: 'web',
    clientSecret: 'web-secret',
    appUrl,
    cookieSecrets,
  })
  app.get('/me', async ({ principal }) => `Hello ${principal.username}`)
  app.get('/', { config: { access: 'public' } }, (_request, reply) =>
    reply
      .type('text/html')
      .send('<form method="post" action="/auth/logout?returnTo=/me"><button>Out</button></form>'),
  )
})
await app.listen({ port })
const chromium = await startBrowser(t)

t.test('it lists the users as text, fits a phone, and one click signs in', async (t) => {
  const page = await chromium.newPage({ viewport: { width: 390, height: 800 } })
  await page.goto(`${appUrl}/me`)
  t.equal(await page.innerText('h1'), 'Sign in to <i>kit')
  t.same(await page.locator('li button').allInnerTexts(), [
    `${NAME}\n${ROLE}`,
    'ann\nADMIN, USER',
    'olga\naudit of client orders, count of client stock\nmember of acme, member of beta',
    'sam\nUSER, STAFF',
  ])
  t.same(
    await page.evaluate(
      '[document.querySelectorAll("img, script, i").length, document.documentElement.scrollWidth]',
    ),
    [0, 390],
  )
  t.same(
    await page.evaluate(
      `${AxeSource.source}; axe.run().then(({ violations }) => violations.map(({ id }) => id))`,
    ),
    [],
  )

  await page.locator('li button').first().click()
  await page.waitForURL(`${appUrl}/me`)
  t.equal(await page.innerText('body'), `Hello ${NAME}`)
  await page.goto(appUrl)
  await page.click('button')
  await t.resolves(page.getByText('Choose who signs in').waitFor(), 'and signs out')

  await page.click('button[value="ann"]')
  await page.waitForURL(`${appUrl}/me`)
  await page.goto(`${issuer.url}/protocol/openid-connect/logout`)
  await page.getByRole('button', { name: 'Sign out' }).click()
  await t.resolves(page.getByText('You are signed out').waitFor(), 'a bare link asks first')
})

t.test('it cannot be framed', async (t) => {
  const page = await chromium.newPage()
  await page.goto(appUrl)
  const query = new URLSearchParams({
    client_id: 'web',
    response_type: 'code',
    redirect_uri: appUrl,
  })
  const blocked = page.waitForEvent('requestfailed')
  await page.setContent(
    `<iframe src="${issuer.url}/protocol/openid-connect/auth?${query}"></iframe>`,
  )
  t.match((await blocked).failure().errorText, 'BLOCKED_BY_RESPONSE')
})
