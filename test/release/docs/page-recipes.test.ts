// The docs' HTML, in Chromium.
import t from 'tap'
import browser from '../../../src/browser/index.js'
import { guardedApp, until } from '../../support/app.js'
import { startBrowser, submitLogin } from '../../support/browser.js'
import { shell } from '../../support/checkout.js'
import { installConsumer, startApp } from '../../support/consumers.js'
import { block, save } from '../../support/docs.js'
import '../../support/keycloak.js'
import { kcadm, startShop } from '../../support/shop.js'

const shop = await startShop(t)
const chromium = await startBrowser(t)

t.test(
  'a single-page app signs in with keycloak-js and calls the API, from any of its URLs',
  async (t) => {
    const [cwd, here] = [await installConsumer('recipes'), await shop.here()]
    save(
      cwd,
      block('docs/recipes/single-page-app.md', '<!doctype', here),
      block('docs/recipes/single-page-app.md', '// spa-server.js', here),
    )
    await shell(block('docs/recipes/single-page-app.md', 'cp node_modules'), cwd)
    await kcadm(block('docs/recipes/single-page-app.md', 'create clients', here))
    const server = await startApp(t, cwd, 'spa-server.js', here[3000])
    const page = await chromium.newPage()
    await page.goto(`${server.url}/orders/1`)
    await submitLogin(page, 'ann')
    await t.resolves(page.getByText('Hello, ann!').waitFor())
    t.same(
      await Promise.all(['/api/hello', '/api/typo', '/typo.js'].map((path) => server.answer(path))),
      ['401 token_missing', '404 ', '404 '],
    )
    t.notMatch(server.output(), 'REALMGATE_')
    await server.stop()

    await t.test(
      'its socket is renewed and its stream reconnects, until access is gone',
      async (t) => {
        const recipe = (part) => block('docs/recipes/live-updates.md', part, here)
        save(cwd, recipe('<!doctype'), recipe('// live-server.js'))
        const setLifespan = (seconds) =>
          kcadm(`bin/kcadm.sh update realms/${shop.name} -s accessTokenLifespan=${seconds}`)
        await setLifespan(6)
        t.teardown(() => setLifespan(300))
        const live = await startApp(t, cwd, 'live-server.js', here[3000])
        await page.goto(`${live.url}/live.html`)
        for (const id of ['#socket', '#stream']) {
          const texts = new Set()
          await until(
            async () =>
              texts.add(await page.locator(id).filter({ hasText: 'Hello, ann' }).innerText())
                .size === 2,
          )
        }
        t.match(live.output(), /"code":"token_expired".*access has ended/)
        await until(() => live.output().split('"url":"/live/stream"').length > 3)
        t.equal(
          live.output().split('"url":"/live/socket"').length,
          2,
          'one socket outlasts two tokens',
        )
        t.notMatch(live.output(), 'eyJ', 'no token is in a URL')
        await kcadm(`bin/kcadm.sh remove-roles -r ${shop.name} --uusername ann --rolename ADMIN`)
        await t.resolves(until(async () => (await page.getByText('No access').count()) === 2))
      },
    )
  },
)

t.test("each link of the browser plugin's page does what it says", async (t) => {
  const { 3000: port } = await shop.here()
  const appUrl = `http://localhost:${port}`
  const audience = {
    name: 'orders',
    protocol: 'openid-connect',
    protocolMapper: 'oidc-audience-mapper',
  }
  const config = { 'included.client.audience': 'orders', 'access.token.claim': 'true' }
  const client = {
    clientId: 'web',
    secret: 'secret',
    redirectUris: [`${appUrl}/auth/callback`],
    protocolMappers: [{ ...audience, config }],
  }
  await kcadm(`
    bin/kcadm.sh update realms/${shop.name} -s registrationAllowed=true
    bin/kcadm.sh create clients -r ${shop.name} -b '${JSON.stringify(client)}'`)
  const app = await guardedApp(t, { issuer: shop.issuer, audience: 'orders' }, async (app) => {
    await app.register(browser, {
      clientId: 'web',
      clientSecret: 'secret',
      appUrl,
      cookieSecrets: ['o'.repeat(32)],
    })
    app.get('/', { config: { access: 'public' } }, (_request, reply) =>
      reply.type('text/html').send(block('docs/browser.md', '<a href')),
    )
    app.get('/orders', async ({ principal }) => `Orders of ${principal.username}`)
  })
  await app.listen({ port })
  const page = await chromium.newPage()
  const click = (text) =>
    page.goto(appUrl).then(() => page.getByText(text, { exact: true }).click())
  const shows = (selector) => t.resolves(page.locator(selector).waitFor(), selector)

  await click('Sign up')
  await shows('#kc-register-form')
  await click('Sign in with GitHub')
  await shows('#kc-form-login')
  t.equal(new URL(page.url()).searchParams.get('kc_idp_hint'), 'github')
  await click('Sign in')
  await submitLogin(page, 'ann')
  await shows('text=Orders of ann')
  await click('Change your password')
  await shows('#password-new')
  await Promise.all([page.waitForResponse(`${appUrl}/auth/logout`), click('Sign out')])
  await page.waitForLoadState()
  await page.goto(`${appUrl}/orders`)
  await shows('#kc-form-login')
})
