// Importing this skips the test file where there is no Chromium.
import { mkdirSync, writeFileSync } from 'node:fs'
import { chromium } from 'playwright-core'
import { findProgram, createTempFolder } from '../../scripts/servers/process.js'
import { cleanEnv } from './cli.js'
import { cannotRun } from './needs.js'

const executablePath =
  process.env.CHROMIUM_PATH ??
  findProgram('chromium', 'chromium-browser', 'google-chrome') ??
  (await cannotRun('Chromium is not on the PATH, and CHROMIUM_PATH is not set'))

const options = { executablePath, env: cleanEnv(), args: ['--disable-gpu', '--disable-quic'] }

/**
 * A profile as people have it. It has the back/forward cache, which Playwright turns off, and allows
 * third-party cookies, which incognito contexts and some builds of Chromium do not.
 */
export async function startProfile(t, { blocksCookies = false } = {}) {
  const folder = createTempFolder()
  mkdirSync(`${folder}/Default`)
  writeFileSync(
    `${folder}/Default/Preferences`,
    JSON.stringify({
      profile: {
        cookie_controls_mode: 0,
        block_third_party_cookies: false,
        ...(blocksCookies && { default_content_setting_values: { cookies: 2 } }),
      },
    }),
  )
  const context = await chromium.launchPersistentContext(folder, {
    ...options,
    ignoreDefaultArgs: ['--disable-back-forward-cache'],
  })
  t.teardown(() => context.close())
  return context
}

export async function startBrowser(t) {
  // The headless shell has no browser UI, and takes half the CPU time.
  const headlessShell = process.env.CHROMIUM_PATH ?? findProgram('chromium-headless-shell')
  const browser = await chromium.launch({
    ...options,
    executablePath: headlessShell ?? executablePath,
  })
  t.teardown(() => browser.close())
  return browser
}

/** Fills in Keycloak's login page. */
export async function submitLogin(page, username) {
  await page.fill('#username', username)
  await page.fill('#password', username)
  await page.click('#kc-login')
}

/**
 * Presses Back. Playwright loses track of a page that comes from the back/forward cache, so this
 * returns a function that evaluates an expression there. It gives `undefined` during a navigation.
 */
export async function goBack(page) {
  const protocol = await page.context().newCDPSession(page)
  const evaluate = (expression) =>
    protocol.send('Runtime.evaluate', { expression, returnByValue: true }).then(
      ({ result }) => result.value,
      () => undefined,
    )
  await evaluate('history.back()')
  return evaluate
}
