// Tokens that Keycloak binds to a certificate on its HTTPS port, sent straight and through nginx.
import { decodeJwt } from 'jose'
import t from 'tap'
import { canRunWithJava } from '../../../src/testing/keycloak/distribution.js'
import { launchKeycloak } from '../../../src/testing/keycloak/launcher.js'
import { findFreePort } from '../../../scripts/servers/process.js'
import { guardedApp, handler, until } from '../../support/app.js'
import { makeCertificate, tlsClient } from '../../support/certificates.js'
import { saveJson } from '../../support/cli.js'
import { dpopHeaders, dpopKey } from '../../support/events.js'
import { cannotRun } from '../../support/needs.js'
import { block } from '../../support/docs.js'
import { startNginx } from '../../support/nginx.js'
import { passwordClient, person, resourceServer } from '../../support/realms.js'

if (!canRunWithJava()) await cannotRun('Keycloak needs Java 17 or newer with Maven here')
process.env.KEYCLOAK_RUNTIME = 'java'

const [REQUIRED, INVALID] = ['401 proof_required', '401 proof_invalid']
const ca = makeCertificate('ca')
const [server, ours, other] = ['server', 'ours', 'other'].map((name) => makeCertificate(name, ca))
const [holder, thief, anonymous] = [ours, other, undefined].map((own) => tlsClient(t, ca, own))

const binding = { 'tls.client.certificate.bound.access.tokens': 'true' }
const realm = {
  realm: 'bound',
  enabled: true,
  users: [person('ann', { realmRoles: ['USER'] })],
  clients: [
    resourceServer({ orders: { view: 'USER' } }),
    passwordClient('app', { attributes: binding }),
    passwordClient('light', {
      attributes: { ...binding, 'client.use.lightweight.access.token.enabled': 'true' },
    }),
  ],
}
const httpsPort = await findFreePort()
const keycloak = await launchKeycloak({
  callsBack: true,
  realmFiles: [saveJson(realm, 'bound-realm.json')],
  settings: {
    KC_HTTPS_PORT: String(httpsPort),
    KC_HTTPS_CERTIFICATE_FILE: server.certFile,
    KC_HTTPS_CERTIFICATE_KEY_FILE: server.keyFile,
    KC_HTTPS_CLIENT_AUTH: 'request',
    KC_TRUSTSTORE_PATHS: ca.certFile,
  },
})
t.teardown(keycloak.stop)

const tokenUrl = `https://localhost:${httpsPort}/realms/bound/protocol/openid-connect/token`
async function signIn(client_id, headers) {
  const body = String(
    new URLSearchParams({ grant_type: 'password', client_id, username: 'ann', password: 'ann' }),
  )
  const answer = await holder.send(tokenUrl, {
    method: 'POST',
    body,
    headers: { 'content-type': 'application/x-www-form-urlencoded', ...headers },
  })
  return (await answer.body.json()).access_token
}
const options = {
  issuer: `${keycloak.url}/realms/bound`,
  audience: 'demo-api',
  authorizedParties: ['app', 'light'],
  introspection: { clientId: 'demo-api', clientSecret: 'demo-api-secret' },
  resourceUrl: 'https://api.example',
  timeoutSeconds: 30,
}
const ACCESS = {
  '/': { role: 'USER' },
  '/strict': { introspect: true },
  '/dpop': { dpop: true },
  '/orders': { permissions: [{ resource: 'orders', scope: 'view' }] },
}
const declare = (app) =>
  Object.entries(ACCESS).forEach(([path, access]) => app.get(path, { config: { access } }, handler))
// Keycloak may open its HTTPS port a little after its HTTP port.
const usual = await until(() => signIn('app').catch(() => undefined))
const tokens = { usual, lightweight: await signIn('light') }

async function holdsBinding(t, url) {
  for (const [name, token] of Object.entries(tokens)) {
    for (const path of ['/', '/strict', '/orders']) {
      const outcomes = []
      for (const client of [holder, thief, anonymous, holder]) {
        outcomes.push(await client.outcome(url + path, token))
      }
      t.same(outcomes, ['ok', INVALID, REQUIRED, 'ok'], `${name} ${path}`)
    }
  }
  t.equal(await holder.outcome(`${url}/dpop`, tokens.usual), REQUIRED)
}

t.test('straight', async (t) => {
  const https = { key: server.key, cert: server.cert, requestCert: true, rejectUnauthorized: false }
  const app = await guardedApp(t, options, declare, { https })
  const url = await app.listen({ host: '127.0.0.1', port: 0 })
  await holdsBinding(t, url)
  await t.rejects(app.realmgate.verify(tokens.usual), { code: 'proof_required' })

  const key = await dpopKey()
  const both = await signIn('app', { dpop: await key.proof(tokenUrl, undefined, { htm: 'POST' }) })
  t.strictSame(
    [decodeJwt(both).typ, decodeJwt(both).cnf],
    ['DPoP', ours.cnf],
    'with a proof too, Keycloak binds it to the certificate alone',
  )
  const asDpop = await dpopHeaders(both, key.proof('https://api.example/dpop', both))
  t.same(
    [
      await holder.outcome(url, both),
      await thief.outcome(url, both),
      await holder.outcome(`${url}/dpop`, both, asDpop),
    ],
    ['ok', INVALID, INVALID],
  )
})

t.test('through nginx, set up as the docs say', async (t) => {
  const app = await guardedApp(
    t,
    { ...options, clientCertificate: (request) => request.headers['x-client-cert'] },
    declare,
  )
  const documented = block('docs/protocols.md', 'ssl_verify_client')
  const upstream = await app.listen({ host: '127.0.0.1', port: 0 })
  const url = `https://localhost:${await startNginx(t, documented.replace('http://127.0.0.1:3000', upstream), { tls: server })}`
  await holdsBinding(t, url)
  const forged = { 'x-client-cert': encodeURIComponent(ours.cert) }
  t.same(
    [
      await anonymous.outcome(url, tokens.usual, forged),
      await thief.outcome(url, tokens.usual, forged),
    ],
    [REQUIRED, INVALID],
  )
})
