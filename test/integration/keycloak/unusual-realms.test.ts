// Realms that are set up in ways the demo realm is not.
import { decodeProtectedHeader } from 'jose'
import t from 'tap'
import { findFreePort } from '../../../scripts/servers/process.js'
import { requireRole } from '../../../src/index.js'
import { guardedApp, handler, lastRefusal, outcome, until } from '../../support/app.js'
import { realmgateJson, saveJson, serve } from '../../support/cli.js'
import { dpopHeaders, dpopKey } from '../../support/events.js'
import { callbackHost, createRealm, demoRealm, keycloakUrl } from '../../support/keycloak.js'

const port = await findFreePort()
const realm = await createRealm(t, {
  ...demoRealm({ REALMGATE_CALLBACK_URL: `http://${callbackHost}:${port}` }),
  realm: 'café crème',
})
const setAlgorithm = async (alg) =>
  realm.admin('PUT', `/clients/${await realm.clientId('demo-cli')}`, {
    attributes: { 'access.token.signed.response.alg': alg },
  })

t.test(
  'a realm with a space and an accent in its name works as an issuer, however it is spelt, and as a tenant',
  async (t) => {
    const token = await realm.token('admin')
    const encoded = `${keycloakUrl}/realms/${encodeURIComponent(realm.name)}`
    for (const issuer of [realm.issuer, encoded]) {
      const app = await guardedApp(t, {
        issuer,
        audience: 'demo-api',
        rules: [{ path: '/', access: { issuer: realm.issuer, introspect: true } }],
        introspection: { clientId: 'demo-api', clientSecret: 'demo-api-secret' },
      })
      t.same(
        [await outcome(app, '/', token), (await app.realmgate.verify(token)).issuer],
        ['ok', encoded],
        issuer,
      )
    }
    const resolve = (name) => (name === realm.name ? { audience: 'demo-api' } : undefined)
    t.equal(
      await outcome(
        await guardedApp(t, { tenants: { baseUrl: keycloakUrl, resolve } }),
        '/',
        token,
      ),
      'ok',
    )
    t.equal(await (await serve(t, realm.env)).outcome('/me', token), 'ok')
    const { problems } = await realmgateJson(
      ['check', '--realm', saveJson({ ...demoRealm(), realm: realm.name })],
      { env: realm.env },
    )
    t.strictSame(
      problems.map(({ code }) => code),
      ['password_grant'],
    )
  },
)

t.test("with algorithms: ['ES256'], the realm's RS256 logout tokens count", async (t) => {
  await setAlgorithm('ES256')
  const { access_token, refresh_token } = await realm.signIn('user')
  const app = await guardedApp(t, {
    ...realm.options,
    algorithms: ['ES256'],
    logoutClients: ['demo-cli'],
  })
  await app.listen({ host: '127.0.0.1', port })
  t.equal(await outcome(app, '/', access_token), 'ok')
  await fetch(`${realm.issuer}/protocol/openid-connect/logout`, {
    method: 'POST',
    body: new URLSearchParams({ client_id: 'demo-cli', refresh_token }),
  })
  await t.resolves(
    until(async () => (await outcome(app, '/', access_token)) === '401 token_revoked', 10),
  )
})

t.test("an Ed448 key works as the realm's, and as a client's for DPoP", async (t) => {
  const config = { priority: ['200'], eddsaEllipticCurveKey: ['Ed448'] }
  await realm.admin('POST', '/components', {
    name: 'ed448',
    providerId: 'eddsa-generated',
    providerType: 'org.keycloak.keys.KeyProvider',
    config,
  })
  await setAlgorithm('EdDSA')
  const token = await realm.token('user')
  const { keys } = await (await fetch(`${realm.issuer}/protocol/openid-connect/certs`)).json()
  t.equal(keys.find(({ kid }) => kid === decodeProtectedHeader(token).kid).crv, 'Ed448')
  const app = await guardedApp(t, { ...realm.options, resourceUrl: 'https://api.example' })
  t.equal(await outcome(app, '/', token), 'ok')

  const key = await dpopKey('EdDSA', 448)
  const dpop = await key.proof(
    encodeURI(`${realm.issuer}/protocol/openid-connect/token`),
    undefined,
    { htm: 'POST' },
  )
  const bound = (await realm.signIn('user', {}, { dpop })).access_token
  t.equal(
    await outcome(app, '/', undefined, {
      headers: await dpopHeaders(bound, key.proof('https://api.example/', bound)),
    }),
    'ok',
  )
})

t.test("with the mapper's Multivalued off, the hint says so", async (t) => {
  const scope = (await realm.admin('GET', '/client-scopes')).find(({ name }) => name === 'roles')
  const mapper = scope.protocolMappers.find(({ name }) => name === 'realm roles')
  await realm.admin('PUT', `/client-scopes/${scope.id}/protocol-mappers/models/${mapper.id}`, {
    ...mapper,
    config: { ...mapper.config, multivalued: 'false' },
  })
  const app = await guardedApp(t, realm.options, (app) =>
    app.get('/', { preHandler: requireRole('USER') }, handler),
  )
  t.match(
    [await outcome(app, '/', realm.token('user')), lastRefusal(app).hint],
    ['403 role_missing', 'Turn on Multivalued'],
  )
})

t.test('"HTTPS required" is passed on, and not taken for a wrong secret', async (t) => {
  const token = await realm.token('user')
  const options = {
    ...realm.options,
    introspection: { clientId: 'demo-api', clientSecret: 'demo-api-secret' },
    rules: [{ path: '/', access: { introspect: true } }],
  }
  const running = await guardedApp(t, options)
  await until(running.realmgate.isReady)
  await realm.admin('PUT', '', { sslRequired: 'all' })
  for (const app of [running, await guardedApp(t, options)]) {
    t.match(
      [await outcome(app, '/', token), lastRefusal(app)],
      [
        '503 issuer_unavailable',
        { actual: '"HTTPS required"', hint: /^The realm refuses plain HTTP.*Require SSL/ },
      ],
    )
  }
  t.match((await realmgateJson(['check'], { env: realm.env })).problems, [
    { message: 'HTTPS required', fix: 'Require SSL' },
  ])
})
