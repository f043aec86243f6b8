// A front end's own sign-in, in Chromium, on the test issuer and on Keycloak.
import { Auth } from '@auth/core'
import Keycloak from '@auth/core/providers/keycloak'
import Fastify from 'fastify'
import t from 'tap'
import { startKeycloak, startTestIssuer } from '../../../src/testing/index.js'
import { startBrowser, submitLogin } from '../../support/browser.js'
import { saveJson } from '../../support/cli.js'
import { SHARED_SERVER } from '../../support/keycloak.js'
import { kitRealm } from '../../support/kit-realm.js'

const browser = await startBrowser(t)
const json = kitRealm()
json.users[0].credentials = [{ type: 'password', value: 'ann' }]
const realmFile = saveJson(json)

async function startAuthJs(t, issuer) {
  const app = Fastify({ forceCloseConnections: true })
  t.teardown(() => app.close())
  app.addContentTypeParser('*', { parseAs: 'string' }, (_request, body, done) => done(null, body))
  const config = {
    basePath: '/auth',
    secret: 's'.repeat(32),
    trustHost: true,
    providers: [Keycloak({ issuer, clientId: 'web', clientSecret: 'web-secret' })],
  }
  app.all('/auth/*', async ({ method, headers, url, body }) =>
    Auth(new Request(`http://${headers.host}${url}`, { method, headers, body }), config),
  )
  return app.listen({ host: '127.0.0.1', port: 0 })
}

for (const [name, start] of Object.entries({
  'the test issuer': () => startTestIssuer({ realmFile }),
  Keycloak: () => startKeycloak({ realmFile, ...SHARED_SERVER }),
})) {
  await t.test(`Auth.js signs in on ${name}, with the usual login script`, async (t) => {
    const realm = await start()
    t.teardown(realm.close)
    const url = await startAuthJs(t, realm.url)
    const page = await browser.newPage()
    await page.goto(`${url}/auth/signin?callbackUrl=/auth/session`)
    await page.getByRole('button', { name: 'Sign in with Keycloak' }).click()
    await submitLogin(page, 'ann')
    await page.waitForURL(`${url}/auth/session`)
    t.match(await page.innerText('body'), '"email":"ann@example.com"')
  })
}

t.test("the test issuer's page puts 200 users in order, and finds one", async (t) => {
  const users = Array.from({ length: 200 }, (_, at) => ({
    username: `user-${200 - at}`,
    enabled: true,
  }))
  const realm = await startTestIssuer({
    realmFile: saveJson({ ...json, users: [...users, ...json.users] }),
  })
  t.teardown(realm.close)
  const page = await browser.newPage()
  await page.goto(
    `${realm.url}/protocol/openid-connect/auth?client_id=web&response_type=code&redirect_uri=http://localhost/`,
  )
  const shown = () =>
    page.locator('li button:visible').evaluateAll((buttons) => buttons.map(({ value }) => value))
  t.same((await shown()).slice(0, 6), ['ann', 'olga', 'sam', 'user-1', 'user-2', 'user-3'])
  for (const [text, names] of [
    ['user-177', ['user-177']],
    ['staff', ['sam']],
    ['ACME', ['olga']],
    ['nobody', []],
  ]) {
    await page.getByLabel('Search').fill(text)
    t.same(
      [await shown(), await page.getByRole('status').innerText()],
      [names, `${names.length} of 203 users`],
    )
  }
})
