// Importing this skips the test file where there is no Chromium.
import { chromium } from 'playwright-core'
import { findProgram } from '../../scripts/servers/process.js'
import { cleanEnv } from './cli.js'
import { cannotRun } from './needs.js'

const executablePath =
  process.env.CHROMIUM_PATH ?? findProgram('chromium', 'chromium-browser', 'google-chrome') ?? (await cannotRun('Chromium is not on the PATH, and CHROMIUM_PATH is not set'))

const options = { executablePath, env: cleanEnv(), args: ['--disable-gpu', '--disable-quic'] }

/** An ordinary window. The contexts of `startBrowser` are incognito ones, which block third-party cookies. */
export async function startProfile(t) {
  const context = await chromium.launchPersistentContext('', options)
  t.teardown(() => context.close())
  return context
}

export async function startBrowser(t) {
  const browser = await chromium.launch(options)
  t.teardown(() => browser.close())
  return browser
}

/** Fills in Keycloak's login page. */
export async function submitLogin(page, username) {
  await page.fill('#username', username)
  await page.fill('#password', username)
  await page.click('#kc-login')
}
