// Every kind of credential, for every kind of call, on the real Keycloak.
import { generateKeyPairSync, randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { SignJWT } from 'jose'
import t from 'tap'
import {
  controlClock,
  guardedApp,
  handler,
  lastRefusal,
  outcome,
  until,
} from '../../support/app.js'
import { APP, browserApp, PAGE, webClient } from '../../support/browser-app.js'
import {
  realmgateJson,
  saveApp,
  saveBrowserApp,
  saveJson,
  saveText,
  serve,
} from '../../support/cli.js'
import { callbackHost, createRealm } from '../../support/keycloak.js'
import { mapper, passwordClient, person, resourceServer } from '../../support/realms.js'

const rsa = generateKeyPairSync('rsa', { modulusLength: 2048 })
const ec = generateKeyPairSync('ec', { namedCurve: 'P-256' })
const ed = generateKeyPairSync('ed25519')
const jwkOf = (key, more) => ({ ...key.export({ format: 'jwk' }), ...more })
const signedJwt = ({ publicKey }, more) => ({
  clientAuthenticatorType: 'client-jwt',
  attributes: {
    'use.jwks.string': 'true',
    'jwks.string': JSON.stringify({ keys: [jwkOf(publicKey, { use: 'sig', ...more })] }),
  },
})

// An issuer of workload identities, such as Kubernetes has.
const workloads = createServer((_request, response) =>
  response
    .setHeader('content-type', 'application/json')
    .end(JSON.stringify({ keys: [jwkOf(rsa.publicKey, { kid: 'w', use: 'sig', alg: 'RS256' })] })),
)
await once(workloads.listen(0, '127.0.0.1'), 'listening')
t.teardown(() => workloads.close().closeAllConnections())
const WORKLOADS = `http://${callbackHost}:${workloads.address().port}`
/** Keycloak's clock cannot be moved, so these JWTs ignore the tests' own. */
const realNow = Date.now
const workloadJwt = (sub) => {
  const iat = Math.floor(realNow() / 1000)
  return new SignJWT({
    iss: WORKLOADS,
    sub,
    aud: realm.issuer,
    jti: randomUUID(),
    iat,
    exp: iat + 300,
  })
    .setProtectedHeader({ alg: 'RS256', kid: 'w' })
    .sign(rsa.privateKey)
}
const only = (method) => ({
  secret: 'a+b %c',
  attributes: { 'client.secret.authentication.allowed.method': method },
})

/** For each client: its settings in Keycloak, and its credential in our options. */
const KINDS = {
  rsa: [
    signedJwt(rsa, { kid: 'r' }),
    { privateKey: rsa.privateKey.export({ type: 'pkcs1', format: 'pem' }) },
  ],
  ec: [
    signedJwt(ec, { kid: 'e', alg: 'ES256' }),
    { privateKey: async () => jwkOf(ec.privateKey, { kid: 'e' }) },
  ],
  ed: [signedJwt(ed, { kid: 'd', alg: 'EdDSA' }), { privateKey: ed.privateKey }],
  federated: [
    {
      clientAuthenticatorType: 'federated-jwt',
      attributes: { 'jwt.credential.issuer': 'workloads', 'jwt.credential.sub': 'orders' },
    },
    { clientAssertion: () => workloadJwt('orders') },
  ],
  basic: [only('client_secret_basic'), { clientSecret: 'a+b %c' }],
  form: [only('client_secret_post'), { clientSecret: 'a+b %c' }],
}
const NAMES = Object.keys(KINDS)
const audiences = ['demo-api', ...NAMES].map((id) =>
  mapper('oidc-audience-mapper', { 'included.custom.audience': id }),
)
const json = {
  realm: 'credentials',
  enabled: true,
  adminEventsEnabled: true,
  eventsEnabled: true,
  revokeRefreshToken: true,
  roles: { realm: [{ name: 'USER' }, { name: 'ADMIN' }] },
  identityProviders: [
    {
      alias: 'workloads',
      providerId: 'oidc',
      hideOnLogin: true,
      config: {
        issuer: WORKLOADS,
        jwksUrl: WORKLOADS,
        useJwksUrl: 'true',
        validateSignature: 'true',
        supportsClientAssertions: 'true',
      },
    },
  ],
  users: NAMES.flatMap((id) => [
    person(`${id}-user`, { realmRoles: ['USER'] }),
    {
      username: `service-account-${id}`,
      enabled: true,
      serviceAccountClientId: id,
      clientRoles: { 'realm-management': ['view-events'] },
    },
  ]),
  clients: [
    passwordClient('demo-cli', { protocolMappers: audiences }),
    webClient('strict', { attributes: { 'require.pushed.authorization.requests': 'true' } }),
    ...NAMES.map((id) => ({
      ...resourceServer({ orders: { view: 'USER', edit: 'ADMIN' } }),
      ...webClient(id, { standardFlowEnabled: true }),
      ...KINDS[id][0],
    })),
  ],
}
const realm = await createRealm(t, json)

const apiWith = (t, introspection, watch) =>
  guardedApp(
    t,
    {
      ...realm.options,
      authorizedParties: json.clients.map(({ clientId }) => clientId),
      introspection,
      watch,
      timeoutSeconds: 20,
    },
    (app) => {
      app.get('/', handler)
      app.get('/live', { config: { access: { introspect: true } } }, handler)
      for (const scope of ['view', 'edit']) {
        app.get(
          `/${scope}`,
          { config: { access: { permissions: [{ resource: 'orders', scope }] } } },
          handler,
        )
      }
    },
  )

for (const [clientId, [, credential]] of Object.entries(KINDS)) {
  t.test(clientId, async (t) => {
    const username = `${clientId}-user`
    await t.test('a whole browser session, with and without PAR', async (t) => {
      for (const pushedAuthorization of [false, true]) {
        await t.test(async (t) => {
          const options = { clientId, clientSecret: undefined, ...credential, pushedAuthorization }
          const main = { logoutClients: [clientId], timeoutSeconds: 20 }
          // A key's assertions carry our own time, so a short token stands in for moving the clock.
          const { follow, status, network } = await browserApp(t, realm, options, main)
          network.send = async (url, init) => {
            const response = await fetch(url, init)
            if (!response.ok || !init.body?.includes('grant_type=authorization_code')) {
              return response
            }
            return Response.json({ ...(await response.json()), expires_in: 1 })
          }
          const { result, trips } = await follow('/me', username)
          t.same([result, 'request_uri' in trips[0]], ['200', pushedAuthorization])
          await until(async () => (await status('/me')) === '200' && network.refreshes > 0)
          await network.pendingRefresh
          t.equal(await status('POST /auth/logout', { origin: APP }), '204')
          t.same(await realm.admin('GET', `/users/${await realm.userId(username)}/sessions`), [])
        })
      }
    })

    await t.test('introspect, permissions and watch', async (t) => {
      const app = await apiWith(t, { clientId, ...credential }, { everySeconds: 0.5 })
      const token = await realm.token(username)
      t.same(
        [
          await outcome(app, '/live', token),
          await outcome(app, '/view', token),
          await outcome(app, '/edit', token),
        ],
        ['ok', 'ok', '403 permission_missing'],
      )
      await until(() => app.realmgate.status().problems.length === 0)
      await realm.admin('PUT', `/users/${await realm.userId(username)}`, { enabled: false })
      await t.resolves(
        until(async () => (await outcome(app, '/', token)) === '401 token_inactive', 20),
      )
      await realm.admin('PUT', `/users/${await realm.userId(username)}`, { enabled: true })
    })
  })
}

t.test('a wrong credential is 503 with a hint for its kind, and signs nobody out', async (t) => {
  const token = await realm.token('rsa-user')
  const stranger = generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey
  for (const [introspection, hint] of [
    [{ clientId: 'ec', privateKey: stranger }, /privateKey.*Signed Jwt/],
    [{ clientId: 'basic', privateKey: stranger }, /privateKey.*Signed Jwt/],
    [{ clientId: 'rsa', clientSecret: 'secret' }, /clientSecret.*Client Id and Secret/],
    [{ clientId: 'form', clientSecret: 'wrong' }, /clientSecret.*Client Id and Secret/],
    [{ clientId: 'federated', clientAssertion: () => workloadJwt('other') }, /clientAssertion/],
  ]) {
    const app = await apiWith(t, introspection)
    for (const path of ['/live', '/view']) {
      t.equal(await outcome(app, path, token), '503 issuer_unavailable', introspection.clientId)
      t.match(lastRefusal(app).hint, hint)
    }
    t.match(app.realmgate.status().problems, [{ code: 'credentials_rejected' }])
    t.notMatch(JSON.stringify(app.logs), 'eyJ')
  }

  const clock = controlClock(t)
  let subject = 'orders'
  const options = {
    clientId: 'federated',
    clientSecret: undefined,
    clientAssertion: () => workloadJwt(subject),
  }
  const { app, signIn, status } = await browserApp(t, realm, options)
  await signIn('federated-user')
  subject = 'other'
  clock.advance(400)
  t.equal(await status('/me'), '503 issuer_unavailable')
  t.match(app.realmgate.status().problems, [
    { code: 'credentials_rejected', message: /browser clientAssertion/ },
  ])
})

t.test('a client that requires PAR', async (t) => {
  const plain = await browserApp(t, realm, { clientId: 'strict' })
  t.match(await plain.follow('/me', 'rsa-user'), { result: 'page 400 login_failed' })
  const { follow, status } = await browserApp(t, realm, {
    clientId: 'strict',
    pushedAuthorization: true,
  })
  t.match(await follow('/me?tab=2', 'rsa-user'), { path: '/me?tab=2', result: '200' })
  t.match(
    await follow('/address', 'rsa-user'),
    { result: '200', trips: { length: 1 } },
    'a step-up',
  )
  t.equal(await status('/unheard-of', PAGE), `302 ${APP}/sorry`, 'a scope that the client lacks')

  const misplaced = await browserApp(t, realm, {
    clientId: 'strict',
    pushedAuthorization: true,
    appUrl: 'https://other.example',
  })
  t.equal(await misplaced.status('/auth/login', PAGE), 'page 400 login_failed')
  t.match(lastRefusal(misplaced.app).actual, 'redirect_uri')
})

t.test('the service and the tools read a key or an assertion from a file', async (t) => {
  const provider = '/identity-provider/instances/workloads'
  const saved = await realm.admin('GET', provider)
  await realm.admin('PUT', provider, {
    ...saved,
    config: { ...saved.config, supportsClientAssertionReuse: 'true' },
  })
  for (const [clientId, variable, text] of [
    [
      'ec',
      'KEYCLOAK_CLIENT_KEY_FILE',
      ec.privateKey.export({ type: 'sec1', format: 'pem' }).replaceAll('\n', '\r\n'),
    ],
    ['federated', 'KEYCLOAK_CLIENT_ASSERTION_FILE', `${await workloadJwt('orders')}\n`],
  ]) {
    const env = {
      KEYCLOAK_ISSUER: realm.issuer,
      KEYCLOAK_AUDIENCE: clientId,
      KEYCLOAK_WATCH: 'true',
      [variable]: saveText(text),
    }
    const report = await realmgateJson(['check'], { env })
    t.match([report.exit, report.passed.join()], [0, /It accepts the .*events are on/], variable)
    await t.resolves((await serve(t, env)).ready())
  }
})

t.test('check', async (t) => {
  const env = { KEYCLOAK_ISSUER: realm.issuer }
  const file = saveJson({ ...json, realm: realm.name })
  const codesOf = async (args, more) =>
    (await realmgateJson(['check', ...args], { env: { ...env, ...more } })).problems
      .map(({ code }) => code)
      .filter((code) => /authenticator|credentials|^redirect|^par|client_unknown/.test(code))

  for (const [clientId, expected] of [
    ['form', []],
    ['rsa', ['authenticator_mismatch']],
    ['federated', ['authenticator_mismatch']],
  ]) {
    const app = ['--app', saveApp({ introspection: { clientId, clientSecret: 'a+b %c' } }, '{}')]
    t.same(await codesOf(['--realm', file, ...app]), expected, clientId)
    t.same(
      await codesOf(app),
      expected.map(() => 'credentials_rejected'),
      'and the server agrees',
    )
  }
  const service = { KEYCLOAK_AUDIENCE: 'rsa', KEYCLOAK_WATCH: 'true' }
  t.same(
    await codesOf(['--realm', file], service),
    [],
    'with no credential given, its kind is unknown',
  )

  for (const [options, expected] of [
    [{ clientId: 'basic' }, []],
    [{ clientId: 'ec' }, ['authenticator_mismatch']],
    [{ clientId: 'basic', appUrl: `${APP}/shop` }, ['redirect_uri_rejected']],
    [{ clientId: 'strict' }, ['par_required']],
    [{ clientId: 'strict', pushedAuthorization: true }, []],
    [{ clientId: 'nobody' }, ['client_unknown']],
  ]) {
    t.same(await codesOf(['--realm', file, '--app', saveBrowserApp(options)]), expected)
  }
})
