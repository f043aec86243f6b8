// A realm and a database for the example, and its page in Chromium. With SCREENSHOTS set to a folder, pictures of the page are saved there.
import { once } from 'node:events'
import { createServer } from 'node:http'
import axe from 'axe-core'
import t from 'tap'
import { findFreePort } from '../../scripts/servers/process.js'
import { startBrowser, submitLogin } from './browser.js'
import { GREETINGS_REALM } from './greetings.js'
import { callbackHost, createRealm, realmJson } from './keycloak.js'
import { startPostgres } from './postgres.js'

export const PORT = String(await findFreePort())
export const APP = `http://localhost:${PORT}`
const json = realmJson(GREETINGS_REALM, {
  GREETINGS_URL: APP,
  REALMGATE_CALLBACK_URL: `http://${callbackHost}:${PORT}`,
})
export const realm = await createRealm(t, {
  ...json,
  users: json.users.map((user) => ({ ...user, id: undefined })),
})
export const env = {
  KEYCLOAK_ISSUER: realm.issuer,
  PUBLIC_URL: APP,
  DATABASE_URL: await startPostgres(t),
}
export const browser = await startBrowser(t)
export const violations = []

export async function open(username, options) {
  const page = await (
    await browser.newContext({ viewport: { width: 900, height: 720 }, ...options })
  ).newPage()
  page.setDefaultTimeout(90_000)
  page.on(
    'console',
    (message) =>
      page.url().startsWith(APP) &&
      /Content Security Policy|Trusted/.test(message.text()) &&
      violations.push(message.text()),
  )
  await page.goto(APP)
  if (username) {
    await page.getByRole('link', { name: 'Sign in' }).click()
    await submitLogin(page, username)
  }
  await page.locator(username ? '#compose' : '#welcome').waitFor()
  return page
}
export const item = (page, text) => page.getByRole('listitem').filter({ hasText: text })

export async function post(page, text) {
  await page.getByLabel('Your greeting').fill(text)
  await page.getByRole('button', { name: 'Post' }).click()
  await item(page, text).first().waitFor()
}

export async function look(t, page, name) {
  await page.evaluate(axe.source)
  const found = await page.evaluate(
    'axe.run().then(({ violations }) => [violations.map(({ id }) => id), document.documentElement.scrollWidth <= innerWidth])',
  )
  t.strictSame(found, [[], true], `${name}: accessible, and no wider than the window`)
  if (process.env.SCREENSHOTS) {
    await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}.png` })
  }
}

/** Presses Delete, and confirms. */
export async function remove(page, text) {
  await item(page, text).first().getByRole('button', { name: 'Delete' }).click()
  await page.getByRole('dialog').getByRole('button', { name: 'Delete' }).click()
}

export async function blankSite(t, host) {
  const site = createServer((_, response) =>
    response.setHeader('content-type', 'text/html').end('<!doctype html><title>A site</title>'),
  )
  await once(site.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => site.close().closeAllConnections())
  return `http://${host}:${site.address().port}`
}
