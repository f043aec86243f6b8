import t from 'tap'
import browser from '../../src/browser/index.js'
import { createSeal } from '../../src/browser/seal.js'
import { ask, bareApp, controlClock, guardedApp, outcome } from '../support/app.js'
import { now, startRealm } from '../support/issuer.js'

const realm = await startRealm(t)
realm.discovery = {
  authorization_endpoint: `${realm.url}/protocol/openid-connect/auth`,
  token_endpoint: `${realm.url}/protocol/openid-connect/token`,
}
const SECRET = 'a secret of thirty-two characters'
const options = { clientId: 'web', clientSecret: 'secret', appUrl: 'https://app.example', cookieSecrets: [SECRET] }
const build = (t, more, main = realm.options) => guardedApp(t, main, (app) => app.register(browser, { ...options, ...more }))

t.test('a bad option or a wrong place stops the boot', async (t) => {
  const cases = [
    [{ cookieSecrets: ['short'] }, 'cookieSecrets[0] must have at least 32 characters'],
    [{ cookieSecrets: [] }, 'cookieSecrets must not be empty'],
    [{ appUrl: 'app.example' }, 'appUrl must be'],
    [{ frontendOrigins: ['*'] }, 'frontendOrigins[0] must be'],
    [{ frontendOrigins: ['https://front.example/app'] }, 'must be one origin'],
    [{ sameSite: 'strict' }, "sameSite must be 'lax' or 'none'"],
    [{ forbiddenPage: '//evil.example' }, 'forbiddenPage must be a path'],
    [{ secret: 'x' }, 'unknown field "secret"'],
  ]
  for (const [more, message] of cases) await t.rejects(build(t, more), { name: 'TypeError', message })
  await t.rejects(bareApp(t).register(browser, options).ready(), /after fastify-realmgate/)
  await t.rejects(build(t, {}, { realms: [realm.options, realm.server.realm('two').options] }), /signs in at one realm/)
  t.match((await build(t)).logs, [{ level: 40, msg: /not in logoutClients/ }])
})

t.test('cookies are Secure off loopback', async (t) => {
  for (const [more, secure] of [
    [{ appUrl: 'http://localhost:3000' }, undefined],
    [{ appUrl: 'http://localhost:3000', sameSite: 'none' }, true],
    [{ appUrl: 'http://app.example' }, true],
    [{}, true],
  ]) {
    t.equal((await ask(await build(t, more), '/auth/login')).cookies[0].secure, secure, JSON.stringify(more))
  }
})

t.test('the login is 503 while Keycloak has never answered', async (t) => {
  const away = await startRealm(t)
  away.server.fault = 'down'
  t.equal(await outcome(await build(t, {}, away.options), '/auth/login'), '503 issuer_unavailable')
})

t.test('a seal opens only for its purpose, and only until it expires', async (t) => {
  const clock = controlClock(t)
  const value = { expiresAt: now() + 10 }
  const sealed = await createSeal([SECRET], ['session']).seal(value)
  t.strictSame(
    [await createSeal([SECRET], ['session']).open(sealed), await createSeal([SECRET], ['login']).open(sealed)],
    [value, undefined],
  )
  clock.advance(10)
  t.equal(await createSeal([SECRET], ['session']).open(sealed), undefined)
})

t.test('a session cookie of format 1 opens', async (t) => {
  const stored =
    '__Host-realmgate-27d768-session.0=1.v1.eyJhbGciOiJkaXIiLCJlbmMiOiJBMjU2R0NNIn0..1qfId_yIPGJeKMaA.aycXI3wzQqJGejbw78EYrM9-SapOIQlc3YmKgtK4i5qsy7vKNoCgq5pTyq5rGQuOVihalrWoSfpTZOS7pFKFyXd00cL4ZihTi4KGXpmxzCOJASLkE47YxoVnfVZMHJescdXiK2KCif6XupVV0nVm5aOXioRVF8B-6FvP1ZGeezfENRs7Y1pppKIzEVZ0.Gp0YtMtyHAKql2DTFgJpmw'
  const issuer = 'https://id.example/realms/test'
  const app = await guardedApp(t, { issuer, internalUrl: realm.url, audience: 'api' }, async (app) => app.register(browser, options))
  await ask(app, '/', undefined, { headers: { cookie: stored } })
  // The token inside is judged next. It names an issuer of its own, which the log repeats.
  t.match(
    app.logs.find(({ code }) => code),
    { code: 'issuer_untrusted', actual: '"stored in format 1"' },
  )
})
