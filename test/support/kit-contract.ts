// What the test issuer and startKeycloak must have in common. It runs against both.
import { createHash, generateKeyPairSync, randomUUID } from 'node:crypto'
import { decodeJwt } from 'jose'
import browser from '../../src/browser/index.js'
import { ask, controlClock, guardedApp, handler, outcome, until } from './app.js'
import { saveJson } from './cli.js'
import { audienceOf, kitRealm } from './kit-realm.js'
import { testImpersonation } from './kit-impersonation-contract.js'
import { testTokenOptions } from './kit-options-contract.js'
import { authorize, cookieJar } from './login-form.js'

const ORDERS = { client_id: 'orders', client_secret: 'orders-secret' }
const SPA = { client_id: 'x-spa', redirect_uri: 'http://localhost:5173/' }
/** Two users have one, for the tests that fill in the login page themselves. */
const PASSWORD = 'in the clear'
const rolesOf = (claims) => claims.realm_access?.roles.toSorted() ?? []

export async function testKitContract(t, start) {
  const { privateKey, publicKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
  const jwk = { ...publicKey.export({ format: 'jwk' }), kid: 'k', alg: 'ES256', use: 'sig' }
  const json = kitRealm()
  json.users[0].credentials = json.users[2].credentials = [{ type: 'password', value: PASSWORD }]
  json.clients.push({
    clientId: 'x-signed',
    clientAuthenticatorType: 'client-jwt',
    attributes: { 'use.jwks.string': 'true', 'jwks.string': JSON.stringify({ keys: [jwk] }) },
    protocolMappers: [audienceOf('orders')],
  })
  const kit = await start({ realmFile: saveJson(json) })
  t.teardown(kit.close)
  await testTokenOptions(t, start)
  await testImpersonation(t, start)

  const endpoint = (name) => `${kit.url}/protocol/openid-connect/${name}`
  async function post(name, form, headers) {
    const response = await fetch(endpoint(name), {
      method: 'POST',
      body: new URLSearchParams(form),
      headers,
    })
    return {
      status: response.status,
      headers: response.headers,
      ...(await response.json().catch(() => ({}))),
    }
  }
  const errorOf = ({ status, error }) => `${status} ${error}`
  const introspect = (token, client = ORDERS) => post('token/introspect', { ...client, token })
  const claimsOf = async (options) => decodeJwt(await kit.token(options))
  const startApp = (t, options, declare) =>
    guardedApp(
      t,
      {
        issuer: kit.url,
        audience: 'orders',
        introspection: { clientId: 'orders', clientSecret: 'orders-secret' },
        timeoutSeconds: 30,
        ...options,
      },
      async (app) => {
        app.get('/', handler).get('/admin', { config: { access: { role: 'ADMIN' } } }, handler)
        await declare?.(app)
      },
    )

  /** The code flow of a single-page app. Returns the URL that the browser is sent back to. */
  async function login(username, parameters = {}, jar = cookieJar()) {
    const code_verifier = randomUUID() + randomUUID()
    const query = new URLSearchParams({
      ...SPA,
      response_type: 'code',
      scope: 'openid',
      code_challenge: createHash('sha256').update(code_verifier).digest('base64url'),
      code_challenge_method: 'S256',
      ...parameters,
    })
    const back = await authorize(`${endpoint('auth')}?${query}`, username, jar, PASSWORD)
    const code = back.searchParams.get('code')
    const redeem = (more, headers) =>
      post(
        'token',
        { ...SPA, grant_type: 'authorization_code', code, code_verifier, ...more },
        headers,
      )
    return { back, redeem }
  }
  const refresh = ({ refresh_token }) =>
    post('token', { client_id: 'x-spa', grant_type: 'refresh_token', refresh_token })

  await t.test('token()', async (t) => {
    t.has(await claimsOf({ username: 'Ann' }), {
      iss: kit.url,
      aud: 'orders',
      azp: 'web',
      typ: 'Bearer',
      preferred_username: 'ann',
      email: 'ann@example.com',
    })
    const cases = [
      [{ username: 'ann' }, ['ADMIN', 'USER']],
      [{ username: 'ann', client: 'x-spa' }, ['USER']],
      [{ username: 'ann', client: 'x-signed' }, ['ADMIN', 'USER']],
      [{ username: 'sam' }, ['STAFF', 'USER']],
      [{ username: 'ann', roles: ['STAFF'] }, ['STAFF']],
      [{ username: 'ann' }, ['ADMIN', 'USER']],
      [{ username: 'al', roles: ['ADMIN'] }, ['ADMIN', 'USER']],
      [{ username: 'al' }, ['ADMIN', 'USER']],
      [{ username: 'al', roles: [] }, []],
      [{ client: 'job' }, ['USER']],
      [{ username: 'service-account-job' }, ['USER']],
      [undefined, []],
    ]
    for (const [options, roles] of cases) {
      t.same(rolesOf(await claimsOf(options)), roles, JSON.stringify(options))
    }
    t.has(await claimsOf({ username: 'al', roles: [{ client: 'stock', name: 'count' }] }), {
      resource_access: { stock: { roles: ['count'] } },
    })
    const parallel = await Promise.all(
      [['USER'], ['STAFF']].map((roles) => claimsOf({ username: 'al', roles })),
    )
    t.same(parallel.map(rolesOf), [['USER'], ['STAFF']])
  })

  await t.test('a mistake gets an error that names it', async (t) => {
    await t.rejects(kit.token({ username: 'nobody' }), /has no user "nobody"/)
    await t.rejects(kit.token({ role: 'ADMIN' }), /unknown field "role"/)
    await t.rejects(kit.token({ client: 'wbe' }), /no client "wbe"/)
    await t.rejects(kit.token({ username: 'ann', client: 'job' }), /"ann" cannot get a token/)
    for (const member of ['disableUser', 'logout']) {
      await t.rejects(kit[member]('nobody'), /has no user "nobody"/)
      await t.rejects(kit[member](), /the username must be a string/)
    }
    await t.rejects(kit.setRoles('nobody', []), /has no user "nobody"/)
    await t.rejects(kit.setRoles('ann', 'ADMIN'), /roles must be a list/)
    await t.rejects(kit.signIn(await startApp(t), 'ann'), /registers the browser plugin/)
    await t.rejects(kit.token({ username: 'typo', roles: ['ADMNI'] }), /has no role ADMNI/)
    await t.rejects(kit.setRoles('ann', ['ADMNI']), /has no role ADMNI/)
  })

  await t.test(
    "a role outside the client's scope is left out, even if the test gives it",
    async (t) => {
      t.same(rolesOf(await claimsOf({ username: 'narrow', roles: ['STAFF'], client: 'x-spa' })), [])
    },
  )

  await t.test('introspection', async (t) => {
    const token = await kit.token({ username: 'ivy', roles: ['ADMIN'] })
    const { sub, sid, jti, exp } = decodeJwt(token)
    t.has(await introspect(token), {
      active: true,
      sub,
      sid,
      jti,
      exp,
      client_id: 'web',
      username: 'ivy',
    })
    await kit.setRoles('ivy', ['STAFF'])
    t.same(rolesOf(await introspect(token)), ['STAFF'])
    const stranger = { client_id: 'billing', client_secret: 'billing-secret' }
    t.equal((await introspect(token, stranger)).active, false, 'a client outside the audience')
    t.equal((await introspect('junk')).active, false)
    t.equal(
      errorOf(await introspect(token, { ...ORDERS, client_secret: 'x' })),
      '401 invalid_client',
    )
    t.equal((await introspect(token, { client_id: 'x-spa' })).status, 403)

    const light = await kit.token({ username: 'ann', client: 'x-light' })
    t.same([decodeJwt(light).sub, rolesOf(await introspect(light))], [undefined, ['ADMIN', 'USER']])
    t.equal(await outcome(await startApp(t), '/admin', light), 'ok')
  })

  await t.test('each change saves the same events, and watch sees it', async (t) => {
    const app = await startApp(t, { watch: { everySeconds: 0.1 } })
    const tokens = {}
    for (const username of ['demoted', 'disabled', 'leaving', 'bystander']) {
      tokens[username] = await kit.token({ username, roles: ['ADMIN'] })
      t.equal(await outcome(app, '/admin', tokens[username]), 'ok')
    }
    const unnamed = await kit.token({ roles: ['ADMIN'] })
    await kit.token({ roles: ['USER'] })
    // The set-up has saved events too. Once those are read, only a new one causes a re-check.
    const dateFrom = Date.now() + 1
    await until(
      () => Date.now() - app.realmgate.status().realms[0].watchAgeSeconds * 1000 > dateFrom,
    )
    for (const token of Object.values(tokens)) t.equal(await outcome(app, '/admin', token), 'ok')
    await kit.setRoles('demoted', ['USER', { client: 'orders', name: 'audit' }])
    await kit.disableUser('disabled')
    await kit.logout('leaving')
    await until(async () => (await outcome(app, '/admin', tokens.leaving)) !== 'ok')
    const outcomes = []
    for (const token of [...Object.values(tokens), unnamed]) {
      outcomes.push(await outcome(app, '/admin', token))
    }
    t.same(outcomes, ['403 role_missing', '401 token_inactive', '401 token_inactive', 'ok', 'ok'])
    t.same(app.realmgate.status().problems, [])
    await t.rejects(kit.token({ username: 'disabled' }), /is disabled/)

    const readEvents = async (client) =>
      fetch(
        `${kit.url.replace('/realms/', '/admin/realms/')}/admin-events?direction=asc&dateFrom=${dateFrom}`,
        {
          headers: { authorization: `Bearer ${client ? await kit.token({ client }) : 'junk'}` },
        },
      )
    t.same(
      (await (await readEvents('orders')).json()).map(
        ({ operationType, resourceType, resourcePath }) =>
          `${operationType} ${resourceType} ${resourcePath.replace(/[\da-f-]{36}/g, '<id>')}`,
      ),
      [
        'CREATE REALM_ROLE_MAPPING users/<id>/role-mappings/realm',
        'CREATE CLIENT_ROLE_MAPPING users/<id>/role-mappings/clients/<id>',
        'DELETE REALM_ROLE_MAPPING users/<id>/role-mappings/realm',
        'UPDATE USER users/<id>',
        'ACTION USER users/<id>/logout',
      ],
    )
    t.same([(await readEvents('job')).status, (await readEvents()).status], [403, 401])
    t.equal(await outcome(app, '/admin', kit.token({ username: 'leaving' })), 'ok', 'a new session')
  })

  await t.test('tokens for other APIs', async (t) => {
    let request
    const app = await startApp(t, {}, (app) =>
      app.get('/keep', async (each) => ((request = each), 'kept')),
    )
    const { access_token } = await (
      await login('olga', { scope: 'openid organization:acme' })
    ).redeem()
    await ask(app, '/keep', access_token)
    const token = await request.realmgate.tokenFor('stock')
    t.has(decodeJwt(token), {
      aud: 'stock',
      azp: 'orders',
      sub: decodeJwt(access_token).sub,
      sid: decodeJwt(access_token).sid,
    })
    t.strictSame(
      [decodeJwt(token).organization, decodeJwt(token).resource_access],
      [['acme'], { stock: { roles: ['count'] } }],
    )
    t.equal(await outcome(await startApp(t, { audience: 'stock' }), '/', token), 'ok')
    await t.rejects(request.realmgate.tokenFor('billing'), /Add an Audience mapper for "billing"/)
    await t.rejects(request.realmgate.tokenFor('nope'), /has no client "nope"/)
    await t.rejects(request.realmgate.tokenFor('stock', { scopes: ['nope'] }), /Check the scopes/)
    const exchange = (client) =>
      post('token', {
        ...client,
        grant_type: 'urn:ietf:params:oauth:grant-type:token-exchange',
        subject_token: access_token,
        subject_token_type: 'urn:ietf:params:oauth:token-type:access_token',
      })
    t.match(await exchange({ client_id: 'web', client_secret: 'web-secret' }), {
      status: 400,
      error_description: 'Standard token exchange is not enabled',
    })
    await kit.logout('olga')
    t.match(await exchange(ORDERS), { status: 400, error_description: 'Invalid token' })

    const job = await startApp(t, { introspection: { clientId: 'job', clientSecret: 'a+b c%' } })
    t.has(decodeJwt(await job.realmgate.serviceToken()), { azp: 'job', aud: 'orders' })
    await t.rejects(job.realmgate.serviceToken({ scopes: ['nope'] }), /Check the scopes/)
  })

  await t.test('the code flow of a single-page app', async (t) => {
    const jar = cookieJar()
    const { back, redeem } = await login('ann', { state: 'a b', nonce: 'n' }, jar)
    t.same(
      [back.origin, back.searchParams.get('state'), back.searchParams.get('iss')],
      ['http://localhost:5173', 'a b', kit.url],
    )
    const tokens = await redeem({}, { origin: 'http://localhost:5173' })
    t.equal(tokens.headers.get('access-control-allow-origin'), 'http://localhost:5173')
    t.has(decodeJwt(tokens.id_token), {
      aud: 'x-spa',
      typ: 'ID',
      nonce: 'n',
      preferred_username: 'ann',
    })
    t.type(decodeJwt(tokens.access_token).auth_time, 'number')
    t.equal(await outcome(await startApp(t), '/', tokens.id_token), '401 token_type_wrong')
    const refreshed = await refresh(tokens)
    t.equal(decodeJwt(refreshed.access_token).sid, decodeJwt(tokens.access_token).sid)

    const silently = async (each) =>
      (await login('ann', { prompt: 'none' }, each)).back.searchParams
    t.same(
      [(await silently(jar)).has('code'), (await silently()).get('error')],
      [true, 'login_required'],
    )
    const query = new URLSearchParams({
      id_token_hint: tokens.id_token,
      post_logout_redirect_uri: SPA.redirect_uri,
      state: 's',
    })
    const loggedOut = await jar.fetch(`${endpoint('logout')}?${query}`)
    t.equal(loggedOut.headers.get('location'), `${SPA.redirect_uri}?state=s`)
    t.same(
      [
        errorOf(await refresh(refreshed)),
        (await introspect(tokens.access_token)).active,
        (await silently(jar)).get('error'),
      ],
      ['400 invalid_grant', false, 'login_required'],
    )

    const second = await login('ann')
    const revoked = await second.redeem()
    await post('revoke', { client_id: 'x-spa', token: revoked.refresh_token })
    t.same(
      [errorOf(await refresh(revoked)), (await introspect(revoked.access_token)).active],
      ['400 invalid_grant', false],
    )
    t.equal(errorOf(await second.redeem()), '400 invalid_grant', 'a code works once')
    for (const wrong of [
      { code_verifier: 'x'.repeat(43) },
      { redirect_uri: 'http://localhost:1/' },
    ]) {
      t.equal(errorOf(await (await login('ann')).redeem(wrong)), '400 invalid_grant')
    }
    const errorFor = async (parameters) =>
      (await login('ann', parameters)).back.searchParams.get('error')
    t.equal(await errorFor({ scope: 'openid nope' }), 'invalid_scope')
    t.equal(await errorFor({ code_challenge_method: 'plain' }), 'invalid_request')
    t.match((await login('ann', { response_mode: 'fragment' })).back.hash, 'code=')
    t.equal((await login('ann', { redirect_uri: 'https://spa.example/a' })).back.pathname, '/a')
    for (const parameters of [{ redirect_uri: 'https://other.example/' }, { client_id: 'nope' }]) {
      await t.rejects(login('ann', parameters), /answered 400/)
    }
  })

  for (const [name, options] of Object.entries({
    'on this machine': { appUrl: 'http://localhost:3456' },
    "at production's address, with PAR": {
      appUrl: 'https://shop.example',
      pushedAuthorization: true,
    },
    'with a private key': {
      clientId: 'x-signed',
      clientSecret: undefined,
      privateKey: { ...privateKey.export({ format: 'jwk' }), kid: 'k' },
    },
  })) {
    await t.test(`a cookie session ${name}`, async (t) => {
      const { appUrl = 'http://127.0.0.1:3456' } = options
      const app = await startApp(t, { watch: { everySeconds: 0.1 } }, (app) =>
        app.register(browser, {
          clientId: 'web',
          clientSecret: 'web-secret',
          appUrl,
          cookieSecrets: ['s'.repeat(32)],
          ...options,
        }),
      )
      await kit.token({ username: 'cookie', roles: ['ADMIN'] })
      const [cookie, copy] = [await kit.signIn(app, 'cookie'), await kit.signIn(app, 'cookie')]
      const visit = (route, each) =>
        ask(app, route, undefined, { headers: { cookie: each, origin: appUrl } })
      t.equal((await visit('/admin', cookie)).json().principal.username, 'cookie')
      t.equal((await visit('POST /auth/logout', cookie)).statusCode, 204)
      await until(async () => (await visit('/', cookie)).statusCode === 401)
      t.equal((await visit('/', copy)).statusCode, 200, "the user's other session")
    })
  }

  await t.test('a session is refreshed, and a followed token ends with it', async (t) => {
    const app = await startApp(t, { watch: { everySeconds: 0.1 } }, (app) =>
      app.register(browser, {
        clientId: 'web',
        clientSecret: 'web-secret',
        appUrl: 'http://localhost:3456',
        cookieSecrets: ['s'.repeat(32)],
      }),
    )
    const { signal } = await app.realmgate.follow(await kit.token({ username: 'sam' }))
    await kit.logout('sam')
    // This app does not listen, and its polls do not keep the process alive.
    await until(() => signal.aborted)
    t.equal(signal.reason.code, 'token_inactive')
    const cookie = await kit.signIn(app, 'sam')
    controlClock(t).advance(280)
    await until(async () =>
      (await ask(app, '/', undefined, { headers: { cookie } })).cookies.some(({ value }) => value),
    )
    t.pass('the new cookie has come')
  })

  await t.test('signIn says why it fails', async (t) => {
    const appWith = (options) =>
      startApp(t, {}, (app) =>
        app.register(browser, {
          clientId: 'web',
          clientSecret: 'web-secret',
          appUrl: 'http://localhost:3456',
          cookieSecrets: ['s'.repeat(32)],
          ...options,
        }),
      )
    await t.rejects(
      kit.signIn(await appWith({ clientSecret: 'wrong' }), 'ann'),
      /503 issuer_unavailable.*client secret/,
    )
    await t.rejects(
      kit.signIn(await appWith({ appUrl: 'https://other.example' }), 'ann'),
      /redirect_uri/,
    )
    await t.rejects(kit.signIn(await appWith({ scopes: ['nope'] }), 'ann'), /Invalid scopes/)
    await t.rejects(kit.signIn(await appWith(), 'disabled'), /disabled/)
  })
}
