import { decodeJwt } from 'jose'
import * as client from 'openid-client'
import t from 'tap'
import { findFreePort } from '../../../scripts/servers/process.js'
import { ask, guardedApp, handler, lastRefusal, outcome } from '../../support/app.js'
import { realmgate, run, saveApp, serve } from '../../support/cli.js'
import { dpopHeaders, dpopKey } from '../../support/events.js'
import { codeFlow, createRealm, demoRealm } from '../../support/keycloak.js'
import { cookieJar } from '../../support/login-form.js'
import { passwordClient, person } from '../../support/realms.js'
import { startRedis } from '../../support/redis.js'
import { attemptStepUp, NEEDS_CODE } from '../../support/step-up.js'

const INTROSPECTION = { clientId: 'demo-api', clientSecret: 'demo-api-secret' }
const demo = demoRealm()
const realm = await createRealm(t, {
  ...demo,
  clients: [
    ...demo.clients,
    passwordClient('light-outsider', {
      attributes: { 'client.use.lightweight.access.token.enabled': 'true' },
      protocolMappers: [],
    }),
    passwordClient('light', {
      attributes: { 'client.use.lightweight.access.token.enabled': 'true' },
    }),
  ],
})
const PORT = String(await findFreePort())
const API = `http://127.0.0.1:${PORT}`
const env = {
  ...realm.env,
  PUBLIC_URL: API,
  KEYCLOAK_CLIENT_SECRET: 'demo-api-secret',
  REDIS_URL: (await startRedis(t)).url,
}
const [server, replica] = [await serve(t, { ...env, PORT }), await serve(t, env)]
await Promise.all([server.ready(), replica.ready()])

t.test(
  'openid-client finds the realm through the metadata, and calls a route with DPoP',
  async (t) => {
    const url = new URL(`${API}/user/something`)
    const [, metadataUrl] = /resource_metadata="([^"]+)"/.exec(
      (await fetch(url)).headers.get('www-authenticate'),
    )
    const metadata = await (await fetch(metadataUrl)).json()
    t.equal(metadata.resource, API)
    const config = await client.discovery(
      new URL(metadata.authorization_servers[0]),
      'demo-job',
      'demo-job-secret',
      undefined,
      {
        execute: [client.allowInsecureRequests],
      },
    )
    const DPoP = client.getDPoPHandle(config, await client.randomDPoPKeyPair())
    const { access_token, token_type } = await client.clientCredentialsGrant(config, {}, { DPoP })
    t.equal(token_type, 'dpop')

    let sent
    config[client.customFetch] = (to, init) => ((sent = init.headers), fetch(to, init))
    const response = await client.fetchProtectedResource(
      config,
      access_token,
      url,
      'GET',
      undefined,
      undefined,
      { DPoP },
    )
    t.equal(await response.text(), 'Something from service-account-demo-job!')
    for (const each of [server, replica]) {
      t.equal(await each.outcome(url.pathname, undefined, sent), '401 proof_invalid', 'replayed')
    }
    const asBearer = await client
      .fetchProtectedResource(config, access_token, url, 'GET')
      .catch((error) => error)
    t.match(
      asBearer.cause,
      [{ scheme: 'dpop', parameters: { error: 'invalid_token' } }],
      'as Bearer; the client can read the challenge',
    )
  },
)

t.test('a proof for another URL, method, token or key is refused', async (t) => {
  const [key, thief] = [await dpopKey(), await dpopKey()]
  const bind = async (form) =>
    (
      await realm.signIn('user', form, {
        dpop: await key.proof(`${realm.issuer}/protocol/openid-connect/token`, undefined, {
          htm: 'POST',
        }),
      })
    ).access_token
  const [token, other, light] = [await bind(), await bind(), await bind({ client_id: 'light' })]
  const call = async (proof, sent = token) =>
    server.outcome('/me', undefined, await dpopHeaders(sent, proof))
  t.equal(await call(key.proof(`${API}/me`, token)), 'ok')
  for (const proof of [
    key.proof(`${API}/user/something`, token),
    key.proof(`${API}/me`, token, { htm: 'POST' }),
    key.proof(`${API}/me`, other),
    thief.proof(`${API}/me`, token),
  ]) {
    t.equal(await call(proof), '401 proof_invalid')
  }
  t.same(
    [await call(key.proof(`${API}/me`, light), light), await server.outcome('/me', light)],
    ['ok', '401 proof_required'],
    'a lightweight token is bound just the same',
  )
})

const introspecting = (t, clientSecret = 'demo-api-secret') =>
  guardedApp(
    t,
    { ...realm.options, introspection: { clientId: 'demo-api', clientSecret } },
    (app) => {
      app
        .get('/', { config: { access: { role: 'ADMIN' } } }, handler)
        .get('/live', { config: { access: { role: 'ADMIN', introspect: true } } }, handler)
    },
  )

t.test('a lightweight token works with introspection, and not without', async (t) => {
  const token = await realm.token('admin', { client_id: 'light' })
  t.equal(await (await server.get('/admin/something', token)).text(), 'Something from admin!')
  t.equal(await server.outcome('/super-admin/something', token), '403 role_missing')
  t.equal(await outcome(await guardedApp(t, realm.options), '/', token), '401 claim_missing')
  t.equal(
    await server.outcome('/me', await realm.token('admin', { client_id: 'light-outsider' })),
    '401 token_inactive',
    'not for our audience',
  )
  const wrong = await introspecting(t, 'wrong')
  t.match(
    [await outcome(wrong, '/', token), lastRefusal(wrong).hint],
    ['503 issuer_unavailable', /clientSecret/],
  )
})

t.test(
  'with introspect: true, a revoked token, a removed role and a disabled user count at once',
  async (t) => {
    const app = await introspecting(t)
    const [revoked, demoted, disabled] = [
      await realm.token('admin'),
      await realm.token('admin'),
      await realm.token('super-admin'),
    ]
    for (const token of [revoked, demoted, disabled]) {
      t.equal(await outcome(app, '/live', token), 'ok')
    }
    await fetch(`${realm.issuer}/protocol/openid-connect/revoke`, {
      method: 'POST',
      body: new URLSearchParams({ client_id: 'demo-cli', token: revoked }),
    })
    await realm.admin('DELETE', `/users/${await realm.userId('admin')}/role-mappings/realm`, [
      await realm.admin('GET', '/roles/ADMIN'),
    ])
    await realm.admin('PUT', `/users/${await realm.userId('super-admin')}`, { enabled: false })
    for (const [token, expected] of [
      [revoked, '401 token_inactive'],
      [demoted, '403 role_missing'],
      [disabled, '401 token_inactive'],
    ]) {
      t.same([await outcome(app, '/live', token), await outcome(app, '/', token)], [expected, 'ok'])
    }
  },
)

t.test('a client that follows the step-up challenge gets in', async (t) => {
  const app = await guardedApp(t, realm.options, (app) =>
    app.get('/', { config: { access: { acr: ['1'], maxAgeSeconds: 120 } } }, handler),
  )
  const { headers } = await ask(app, '/', realm.token('user'))
  t.match(
    headers['www-authenticate'],
    'insufficient_user_authentication',
    'the password grant gives no auth_time',
  )
  const demands = Object.fromEntries(
    [...headers['www-authenticate'].matchAll(/(acr_values|max_age)="([^"]+)"/g)].map((found) =>
      found.slice(1),
    ),
  )
  t.equal(
    await outcome(app, '/', (await codeFlow(realm.issuer, 'user', demands)).access_token),
    'ok',
  )
})

t.test(
  'acr is "1" for a fresh login and "0" for single sign-on; a level that the flow lacks gives no error',
  async (t) => {
    const jar = cookieJar()
    const acrOf = async (parameters) =>
      decodeJwt((await codeFlow(realm.issuer, 'user', parameters, jar)).access_token).acr
    t.strictSame([await acrOf({ acr_values: '2' }), await acrOf({})], ['1', '0'])
  },
)

t.test(
  'a password grant through the stock admin-cli is refused, unless it is listed',
  async (t) => {
    const withRole = await createRealm(t, {
      ...demo,
      roles: { ...demo.roles, client: { 'demo-api': [{ name: 'reader' }] } },
      users: [person('ann', { clientRoles: { 'demo-api': ['reader'] } })],
    })
    const token = await withRole.token('ann', { client_id: 'admin-cli' })
    const options = { ...withRole.options, introspection: INTROSPECTION, timeoutSeconds: 30 }
    t.equal(await outcome(await guardedApp(t, options), '/', token), '401 client_not_allowed')
    const listing = await guardedApp(t, { ...options, authorizedParties: ['admin-cli'] })
    t.equal(await outcome(listing, '/', token), 'ok')
  },
)

t.test('a disabled user is refused when a library has replaced the global Promise', async (t) => {
  const tokens = [await realm.token('user'), await realm.token('guest')]
  const guest = `/users/${await realm.userId('guest')}`
  await realm.admin('PUT', guest, { enabled: false })
  t.teardown(() => realm.admin('PUT', guest, { enabled: true }))
  const options = JSON.stringify({
    ...realm.options,
    introspection: INTROSPECTION,
    timeoutSeconds: 30,
  })
  for (const library of ['zone.js', 'bluebird']) {
    const command = [
      process.execPath,
      'test/support/replaced-promise-app.js',
      library,
      options,
      ...tokens,
    ]
    const { stdout, stderr } = await run(command, { cwd: '.' })
    t.equal(stdout + stderr, '200 200 200 401 401 401\n', library)
  }
})

t.test("on init's realm, a step-up needs a recent second factor", async (t) => {
  const app = saveApp({}, "{ '/': { acr: ['gold'], maxAgeSeconds: 300 } }")
  const flags = ['--app', app, '--job', 'job', '--issuer', 'http://localhost/realms/new']
  const json = JSON.parse((await realmgate(['init', ...flags])).stdout)
  const attempts = async (file) => attemptStepUp(t, (await createRealm(t, file)).name, 'demo-api')
  t.same(await attempts(json), NEEDS_CODE)
  json.authenticatorConfig.at(-1).config['loa-max-age'] = '36000'
  t.equal(
    (await attempts(json)).goldAfterPassword,
    'ok',
    "with Keycloak's default, the password would do",
  )
})
