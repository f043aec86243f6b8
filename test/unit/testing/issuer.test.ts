import { request } from 'node:http'
import { once } from 'node:events'
import { decodeJwt, decodeProtectedHeader } from 'jose'
import t from 'tap'
import browser from '../../../src/browser/index.js'
import { startTestIssuer } from '../../../src/testing/index.js'
import { ask, guardedApp, handler, outcome, until } from '../../support/app.js'
import { DEMO_REALM, saveJson } from '../../support/cli.js'
import { kitRealm } from '../../support/kit-realm.js'
import { findFreePort } from '../../../scripts/servers/process.js'

async function start(t, options) {
  const issuer = await startTestIssuer(options)
  t.teardown(issuer.close)
  return issuer
}

t.test('without a realm file it gives what it is asked for', async (t) => {
  const issuer = await start(t, { audience: 'orders' })
  t.match(issuer.url, /^http:\/\/127\.0\.0\.1:\d+\/realms\/test$/)
  const app = await guardedApp(t, {
    issuer: issuer.url,
    audience: 'orders',
    keys: { cooldownSeconds: 0 },
  })
  const token = await issuer.token({
    username: 'ann',
    roles: ['A', { client: 'shop', name: 'b' }],
    claims: { company: 'acme' },
  })
  t.match(await app.realmgate.verify(token), {
    username: 'ann',
    roles: ['A'],
    clientRoles: { shop: ['b'] },
    claims: { company: 'acme' },
  })
  t.equal(
    await outcome(app, '/', issuer.token({ claims: { exp: undefined } })),
    '401 claim_missing',
  )

  await issuer.rotateKey()
  const rotated = await issuer.token()
  t.not(decodeProtectedHeader(rotated).kid, decodeProtectedHeader(token).kid)
  t.same([await outcome(app, '/', rotated), await outcome(app, '/', token)], ['ok', 'ok'])
  await issuer.close()
  await t.rejects(fetch(issuer.url))
})

t.test('with a realm file it expands composites, and names a user that is not there', async (t) => {
  const issuer = await start(t, { realmFile: DEMO_REALM })
  t.strictSame(decodeJwt(await issuer.token({ username: 'new', roles: ['ADMIN'] })).realm_access, {
    roles: ['ADMIN', 'USER'],
  })
  await t.rejects(issuer.token({ username: 'admn' }), /has no user "admn"/)
  await t.rejects(issuer.token({ role: 'ADMIN' }), /unknown field "role"/)
  await t.rejects(
    startTestIssuer({ realmFile: 'no-such-file.json' }),
    /no-such-file.json does not exist/,
  )
})

t.test('its token endpoint checks passwords, secrets and grants', async (t) => {
  const issuer = await start(t, { realmFile: DEMO_REALM })
  const errorOf = async (form) =>
    (
      await (
        await fetch(`${issuer.url}/protocol/openid-connect/token`, {
          method: 'POST',
          body: new URLSearchParams(form),
        })
      ).json()
    ).error
  const password = {
    grant_type: 'password',
    client_id: 'demo-cli',
    username: 'user',
    password: 'user',
  }
  t.equal(await errorOf(password), undefined)
  t.equal(await errorOf({ ...password, password: 'admin' }), 'invalid_grant')
  t.equal(await errorOf({ ...password, client_id: 'demo-docs' }), 'unauthorized_client')
  t.equal(
    await errorOf({
      grant_type: 'client_credentials',
      client_id: 'demo-job',
      client_secret: 'guess',
    }),
    'invalid_client',
  )
})

t.test('without a realm file, all that the plugin calls works with any client', async (t) => {
  const port = await findFreePort()
  const issuer = await start(t, { audience: 'orders', port })
  t.equal(new URL(issuer.url).port, String(port))
  const options = {
    issuer: issuer.url,
    audience: 'orders',
    authorizedParties: ['demo-cli', 'web'],
    introspection: { clientId: 'orders', clientSecret: 'any' },
    watch: { everySeconds: 0.05 },
  }
  const app = await guardedApp(t, options, async (app) => {
    const cookieSecrets = ['s'.repeat(32)]
    await app.register(browser, {
      clientId: 'web',
      clientSecret: 'any',
      appUrl: 'https://app.example',
      cookieSecrets,
    })
    for (const [path, access] of Object.entries({
      '/admin': { role: 'ADMIN' },
      '/view': { permissions: [{ resource: 'orders', scope: 'view' }] },
      '/whole': { permissions: [{ resource: 'orders' }] },
    })) {
      app.get(path, { config: { access } }, handler)
    }
    app.get('/stock', (request) => request.realmgate.tokenFor('stock'))
  })
  const becomes = (expected, path, token) =>
    t.resolves(
      until(async () => (await outcome(app, path, token)) === expected),
      `${path} ${expected}`,
    )
  const claims = { organization: { acme: {} }, company: 'acme' }
  const token = await issuer.token({ username: 'ann', roles: ['ADMIN'], claims })
  t.has(decodeJwt((await ask(app, '/stock', token)).body), {
    ...claims,
    aud: 'stock',
    azp: 'orders',
    realm_access: { roles: ['ADMIN'] },
  })
  t.equal(decodeJwt(await app.realmgate.serviceToken()).azp, 'orders')
  const cookie = await issuer.signIn(app, 'ann')
  t.equal(await outcome(app, '/admin', undefined, { headers: { cookie } }), 'ok')

  t.equal(await outcome(app, '/view', token), '403 permission_missing')
  await issuer.setPermissions('ann', ['orders#view'])
  await becomes('ok', '/view', token)
  t.equal(await outcome(app, '/whole', token), '403 permission_missing')
  await issuer.setPermissions('ann', ['orders'])
  await becomes('403 permission_missing', '/view', token)
  await becomes('ok', '/whole', token)
  await t.rejects(issuer.setPermissions('ann', ['a#b#c']), /must be a resource/)

  t.equal(decodeJwt(await issuer.token({ username: 'ann' })).realm_access, undefined)
  await becomes('403 role_missing', '/admin', token)
  const unnamed = await issuer.token({ roles: ['ADMIN'] })
  await issuer.setRoles('test-user', [])
  await becomes('403 role_missing', '/admin', unnamed)
})

t.test('it serves only this machine', async (t) => {
  const json = kitRealm()
  json.clients.push({
    clientId: 'lax',
    publicClient: true,
    redirectUris: ['*', 'https://lax.example*'],
  })
  const { url } = await start(t, { realmFile: saveJson(json) })
  const auth = (redirect_uri = 'http://localhost:3000/', more) =>
    `${url}/protocol/openid-connect/auth?${new URLSearchParams({ client_id: 'lax', response_type: 'code', redirect_uri, ...more })}`
  async function statusOf(target, headers, body) {
    const method = body === undefined ? 'GET' : 'POST'
    const type = body && { 'content-type': 'application/x-www-form-urlencoded' }
    const [response] = await once(
      request(target, { method, headers: { ...type, ...headers } }).end(body),
      'response',
    )
    return response.resume().statusCode
  }

  const page = await fetch(auth())
  t.match(Object.fromEntries(page.headers), {
    'x-frame-options': 'DENY',
    'content-security-policy': "frame-ancestors 'none'",
  })
  const action = new URL(/action="([^"]+)"/.exec(await page.text())[1], url)
  for (const host of [
    'rebound.example',
    'localhost.example',
    'a@localhost',
    '127.0.0.1.example:80',
  ]) {
    t.equal(await statusOf(auth(), { host }), 403, host)
    t.equal(await statusOf(action, { host }, 'username=ann'), 403)
  }
  for (const origin of ['https://other.example', 'null', 'http://localhost.example']) {
    const grant = 'grant_type=client_credentials&client_id=orders&client_secret=orders-secret'
    t.equal(await statusOf(`${url}/protocol/openid-connect/token`, { origin }, grant), 403, origin)
  }
  t.equal(await statusOf(action, { origin: 'http://localhost:3000' }, 'username=ann'), 403)
  t.equal(await statusOf(`${action}&username=ann`), 404, 'a GET signs nobody in')
  t.equal(await statusOf(action, {}, 'username=service-account-job'), 400)
  t.equal(await statusOf(action, { origin: action.origin }, 'username=ann'), 302)

  for (const uri of [
    'https://other.example/',
    'https://lax.example.other.example/',
    'http://localhost@other.example/',
    'http://localhost.example/',
    'javascript://localhost/%0Aalert(1)',
    '/relative',
  ]) {
    t.equal(await statusOf(auth(uri)), 400, uri)
    const query = new URLSearchParams({ client_id: 'lax', post_logout_redirect_uri: uri })
    t.equal(await statusOf(`${url}/protocol/openid-connect/logout?${query}`), 400)
  }
})

t.test('what it does not have is an error that says so', async (t) => {
  const { url } = await start(t, { realmFile: DEMO_REALM })
  const json = async (...args) => (await fetch(...args)).json()
  t.match(await json(`${url}/protocol/openid-connect/auth/device`), {
    error_description: /has no GET.*device.*use startKeycloak/,
  })
  t.match(await json(`${url}x/protocol/openid-connect/certs`), { error: 'Realm does not exist' })
  const body = new URLSearchParams({ client_id: 'demo-cli', grant_type: 'device_code' })
  t.match(await json(`${url}/protocol/openid-connect/token`, { method: 'POST', body }), {
    error: 'unsupported_grant_type',
  })
  await t.rejects(startTestIssuer({ port: '80' }), /port must be a port number/)
})
