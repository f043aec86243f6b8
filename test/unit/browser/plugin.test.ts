import { deflateRawSync } from 'node:zlib'
import t from 'tap'
import browser from '../../../src/browser/index.js'
import { binarySessionFormat } from '../../../src/browser/session/binary-format.js'
import { createSeal } from '../../../src/browser/session/seal.js'
import { ask, bareApp, controlClock, guardedApp, handler, outcome } from '../../support/app.js'
import { now, roles, startRealm } from '../../support/issuer.js'

const realm = await startRealm(t)
realm.discovery = {
  authorization_endpoint: `${realm.url}/protocol/openid-connect/auth`,
  token_endpoint: `${realm.url}/protocol/openid-connect/token`,
}
const SECRET = 'a secret of thirty-two characters'
const options = {
  clientId: 'web',
  clientSecret: 'secret',
  appUrl: 'https://app.example',
  cookieSecrets: [SECRET],
}
const build = (t, more, main = realm.options) =>
  guardedApp(t, main, (app) => app.register(browser, { ...options, ...more }))

t.test('a bad option or a wrong place stops the boot', async (t) => {
  const cases = [
    [{ cookieSecrets: ['short'] }, 'cookieSecrets[0] must have at least 32 characters'],
    [{ cookieSecrets: [] }, 'cookieSecrets must not be empty'],
    [{ appUrl: 'app.example' }, 'appUrl must be'],
    [{ appUrl: 'http://app.example' }, 'appUrl must use https'],
    [{ clientId: '"web"' }, 'clientId starts or ends with a quote'],
    [{ frontendOrigins: ['*'] }, 'frontendOrigins[0] must be'],
    [{ frontendOrigins: ['https://front.example/app'] }, 'must be one origin'],
    [{ sameSite: 'strict' }, "sameSite must be 'lax' or 'none'"],
    [{ forbiddenPage: '//evil.example' }, 'forbiddenPage must be a path'],
    [{ errorPage: 'https://evil.example' }, 'errorPage must be a path'],
    [{ scopes: ['two words'] }, 'scopes[0] must be one word'],
    [{ store: {} }, 'store must come from redisSessions()'],
    [{ secret: 'x' }, 'unknown field "secret"'],
  ]
  for (const [more, message] of cases) {
    await t.rejects(build(t, more), { name: 'TypeError', message })
  }
  await t.rejects(bareApp(t).register(browser, options).ready(), /after fastify-realmgate/)
  await t.rejects(
    build(t, {}, { realms: [realm.options, realm.server.realm('two').options] }),
    /signs in at one realm/,
  )
  t.same((await build(t)).logs, [], 'a sound set-up draws no warning')
})

t.test('cookies are Secure off loopback', async (t) => {
  for (const [more, secure] of [
    [{ appUrl: 'http://localhost:3000' }, undefined],
    [{ appUrl: 'http://localhost:3000', sameSite: 'none' }, true],
    [{}, true],
  ]) {
    t.equal(
      (await ask(await build(t, more), '/auth/login')).cookies[0].secure,
      secure,
      JSON.stringify(more),
    )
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
    [
      await createSeal([SECRET], ['session']).open(sealed),
      await createSeal([SECRET], ['login']).open(sealed),
    ],
    [value, undefined],
  )
  clock.advance(10)
  t.equal(await createSeal([SECRET], ['session']).open(sealed), undefined)
})

t.test('a session cookie of format 1 opens', async (t) => {
  const stored =
    '__Host-realmgate-27d768-session.0=1.v1.eyJhbGciOiJkaXIiLCJlbmMiOiJBMjU2R0NNIn0..1qfId_yIPGJeKMaA.aycXI3wzQqJGejbw78EYrM9-SapOIQlc3YmKgtK4i5qsy7vKNoCgq5pTyq5rGQuOVihalrWoSfpTZOS7pFKFyXd00cL4ZihTi4KGXpmxzCOJASLkE47YxoVnfVZMHJescdXiK2KCif6XupVV0nVm5aOXioRVF8B-6FvP1ZGeezfENRs7Y1pppKIzEVZ0.Gp0YtMtyHAKql2DTFgJpmw'
  const issuer = 'https://id.example/realms/test'
  const app = await guardedApp(
    t,
    { issuer, internalUrl: realm.url, audience: 'api' },
    async (app) => app.register(browser, options),
  )
  await ask(app, '/', undefined, { headers: { cookie: stored } })
  // The token inside is judged next. It names an issuer of its own, which the log repeats.
  t.match(
    app.logs.find(({ code }) => code),
    { code: 'issuer_untrusted', actual: '"stored in format 1"' },
  )
})

t.test('a session is packed, comes back the same, and cannot inflate without end', async (t) => {
  const seal = createSeal([SECRET], ['session'], binarySessionFormat)
  const large = await realm.token(
    roles(...Array.from({ length: 200 }, (_, index) => `role-${index}`)),
  )
  for (const [accessToken, refreshToken] of [
    [await realm.token(), 'e30.e30.c2ln'],
    [large, 'e30.e30.c2ln'],
    [large, 'opaque: not base64!'],
    [large, undefined],
  ]) {
    const session = {
      accessToken,
      refreshToken,
      renewAt: 1,
      expiresAt: now() + 10,
      scopes: ['phone'],
    }
    const sealed = await seal.seal(session)
    const relabelled = `v1${sealed.slice(2)}`
    t.strictSame(
      [
        sealed.slice(0, 2),
        { refreshToken: undefined, ...(await seal.open(sealed)) },
        await seal.open(relabelled),
      ],
      ['v2', session, undefined],
    )
  }
  await t.rejects(seal.seal({ accessToken: `${large}=` }), { code: 'token_malformed' })
  const bomb = deflateRawSync(Buffer.alloc(40_000))
  t.throws(
    () =>
      binarySessionFormat.unpack(
        Buffer.concat([Buffer.from(`{"sizes":[0,${bomb.length},0]}\n`), bomb]),
      ),
    {
      code: 'ERR_BUFFER_TOO_LARGE',
    },
  )
})

t.test('a cookie of format 2 opens', async (t) => {
  const stored =
    'v2.eyJhbGciOiJkaXIiLCJlbmMiOiJBMjU2R0NNIn0..zHVcDTvXebinUkUj.j2v_-ogQiZK81_dmA7QTk-X8nLli75xjcAScxtvXUiIiKRmy7yU7hiYqc0EpOvP1PLt8jrOe5og4U2OxSHTAFz7fImVo5BkzFTuW4K_u_PpbM8J-SGvTiAAmVJJgcg1Nr4Nr55s5zKHijUVToNsqQw.1z5W3ABSfg_LMlMXZQD6yA'
  const { accessToken, refreshToken } = await createSeal(
    [SECRET],
    ['session'],
    binarySessionFormat,
  ).read(stored)
  t.strictSame(
    [
      JSON.parse(Buffer.from(accessToken.split('.')[1], 'base64url')).realm_access.roles.length,
      refreshToken,
    ],
    [400, 'e30.e30.c2ln'],
  )
})

t.test('only the decryption of a cookie is remembered, and only for the whole of it', async (t) => {
  const clock = controlClock(t)
  const app = await guardedApp(t, realm.options, (app) =>
    app.register(browser, options).after(() => app.all('/', handler)),
  )
  const name = (await ask(app, '/auth/login')).cookies[0].name.replace(/login.*/, 'session.0')
  const session = { accessToken: await realm.token(), renewAt: now() + 200, expiresAt: now() + 100 }
  const sealed = await createSeal([SECRET], ['session', realm.url, 'web']).seal(session)
  const as = (text, route = '/', origin = 'https://app.example') =>
    outcome(app, route, undefined, { headers: { cookie: `${name}=1.${text}`, origin } })
  const edited = sealed.slice(0, 100) + (sealed[100] === 'A' ? 'B' : 'A') + sealed.slice(101)
  t.same(
    [
      await as(sealed),
      await as(sealed, 'POST /'),
      await as(edited),
      await as(sealed, 'POST /', 'https://evil.example'),
    ],
    ['ok', 'ok', '401 token_malformed', '403 access_denied'],
  )
  for (const value of ['Infinityx', '20000000x', '99.', `0.${sealed}`, `01e9.${sealed}`]) {
    t.equal(
      await outcome(app, '/', undefined, { headers: { cookie: `${name}=${value}` } }),
      '401 token_malformed',
      value.slice(0, 10),
    )
  }
  clock.advance(100)
  t.equal(await as(sealed), '401 token_malformed')
})
