import { decodeJwt } from 'jose'
import t from 'tap'
import { findFreePort } from '../../../scripts/servers/process.js'
import { startBrowser, submitLogin } from '../../support/browser.js'
import { CLI, serve, startServer } from '../../support/cli.js'
import { createRealm, demoRealm } from '../../support/keycloak.js'

const browser = await startBrowser(t)

async function callAsAdmin(docsUrl, signIn) {
  const page = await browser.newPage()
  await page.goto(docsUrl)
  await page.click('button.authorize')
  await signIn(page, () => page.click('.modal-ux button.authorize'))
  await page.locator('.modal-ux').getByText('Authorized', { exact: true }).waitFor()
  await page.click('.modal-ux button.btn-done')
  await page.click('[data-path="/admin/something"]')
  await page.click('button.try-out__btn')
  await page.click('button.execute')
  return page.locator('.live-responses-table .highlight-code').innerText()
}

t.test('Authorize signs in at Keycloak, and /admin/something answers', async (t) => {
  const PORT = String(await findFreePort())
  const realm = await createRealm(t, demoRealm({ REALMGATE_PORT: PORT }))
  const server = await serve(t, { ...realm.env, PORT })
  t.equal(await server.outcome('/', undefined, { accept: 'text/html' }), '401 token_missing')
  const answer = await callAsAdmin(`http://localhost:${PORT}/docs`, async (page, authorize) => {
    const [popup] = await Promise.all([page.waitForEvent('popup'), authorize()])
    await submitLogin(popup, 'admin')
  })
  t.match(answer, 'Something from admin!')
})

t.test(
  'in dev, the first address leads there, and it names the users and signs in with a click',
  async (t) => {
    const { url } = await startServer(t, [process.execPath, CLI, 'dev'], { env: { PORT: '0' } })
    const answer = await callAsAdmin(url, async (page, authorize) => {
      t.match(await page.innerText('.modal-ux'), /guest.*user.*admin.*super-admin/)
      const [popup] = await Promise.all([page.waitForEvent('popup'), authorize()])
      await popup.click('button[value="admin"]')
    })
    t.match(answer, 'Something from admin!')
  },
)

/** Signs in as three users in turn: after Logout in the same dialog, and after a reload. */
async function changeUsers(t, docsUrl) {
  const page = await browser.newPage()
  async function signInAs(username) {
    const [popup] = await Promise.all([
      page.waitForEvent('popup'),
      page.click('.modal-ux button.authorize'),
    ])
    const response = page.waitForResponse(/\/token$/)
    await submitLogin(popup, username)
    const { access_token: token, error_description: problem } = await (await response).json()
    t.equal(problem ?? decodeJwt(token).preferred_username, username)
    await page.locator('.modal-ux').getByText('Authorized', { exact: true }).waitFor()
  }
  await page.goto(docsUrl)
  await page.click('button.authorize')
  await signInAs('admin')
  await page.locator('.modal-ux').getByText('Logout').click()
  await signInAs('user')
  await page.reload()
  await page.click('button.authorize')
  await signInAs('guest')
}

t.test('another user can sign in, on Keycloak and on the test issuer', async (t) => {
  const PORT = String(await findFreePort())
  const realm = await createRealm(t, demoRealm({ REALMGATE_PORT: PORT }))
  await serve(t, { ...realm.env, PORT })
  await changeUsers(t, `http://localhost:${PORT}/docs`)
  const { url } = await startServer(t, [process.execPath, CLI, 'dev'], { env: { PORT: '0' } })
  await changeUsers(t, url)
})
