// Importing this skips the test file where no Keycloak can be started.
import { createHash, generateKeyPairSync, randomUUID } from 'node:crypto'
import { readFileSync } from 'node:fs'
import t from 'tap'
import {
  canRunKeycloak,
  NO_KEYCLOAK_MESSAGE,
  launchKeycloak,
} from '../../src/testing/keycloak/launcher.js'
import { SHARED_KEYCLOAK } from '../../scripts/test/shared-keycloak.js'
import { fillPlaceholders } from '../../src/realm/model/placeholders.js'
import { DEMO_REALM } from './cli.js'
import { authorize } from './login-form.js'
import { cannotRun } from './needs.js'

/** `npm test` starts one Keycloak for all files. A file that is run with `npx --no tap` starts its own. */
async function findKeycloak() {
  const { TEST_KEYCLOAK_URL, TEST_KEYCLOAK_CALLBACK_HOST, TEST_KEYCLOAK_PROBLEM } = process.env
  if (TEST_KEYCLOAK_URL) {
    return { url: TEST_KEYCLOAK_URL, callbackHost: TEST_KEYCLOAK_CALLBACK_HOST ?? '127.0.0.1' }
  }
  if (TEST_KEYCLOAK_PROBLEM) return cannotRun(TEST_KEYCLOAK_PROBLEM)
  if (!(await canRunKeycloak())) return cannotRun(NO_KEYCLOAK_MESSAGE)
  const keycloak = await launchKeycloak(SHARED_KEYCLOAK)
  t.teardown(keycloak.stop)
  return keycloak
}

/** `callbackHost` is the address at which Keycloak reaches a server that a test has started. */
export const { url: keycloakUrl, callbackHost } = await findKeycloak()

/** The options with which `startKeycloak` uses this server. */
export const SHARED_SERVER = {
  server: keycloakUrl,
  admin: { username: 'admin', password: 'admin' },
}

export const DEMO_USERS = ['guest', 'user', 'admin', 'super-admin']

export async function grant(issuer, form, headers) {
  const response = await fetch(`${issuer}/protocol/openid-connect/token`, {
    method: 'POST',
    body: new URLSearchParams(form),
    headers,
  })
  const body = await response.json()
  if (!response.ok) throw new Error(`${issuer} gave no token: ${JSON.stringify(body)}`)
  return body
}

export const signIn = (issuer, username, form = {}, headers = {}) =>
  grant(
    issuer,
    { grant_type: 'password', client_id: 'demo-cli', username, password: username, ...form },
    headers,
  )

export const serviceToken = async (issuer, client) =>
  (
    await grant(issuer, {
      grant_type: 'client_credentials',
      client_id: client,
      client_secret: `${client}-secret`,
    })
  ).access_token

let adminSession

/** The token lasts a minute. It is refreshed, because checking the password again is slow. */
export async function masterToken() {
  if (!adminSession || performance.now() - adminSession.startedAtMs > 20_000) {
    const [issuer, client_id] = [`${keycloakUrl}/realms/master`, 'admin-cli']
    const tokens =
      adminSession?.tokens.then(({ refresh_token }) =>
        grant(issuer, { grant_type: 'refresh_token', client_id, refresh_token }),
      ) ?? signIn(issuer, 'admin', { client_id })
    adminSession = { startedAtMs: performance.now(), tokens }
  }
  return (await adminSession.tokens).access_token
}

export async function admin(method, path, body) {
  const headers = {
    authorization: `Bearer ${await masterToken()}`,
    ...(body && { 'content-type': 'application/json' }),
  }
  const response = await fetch(`${keycloakUrl}/admin/realms${path}`, {
    method,
    headers,
    body: body && JSON.stringify(body),
  })
  const text = await response.text()
  if (!response.ok) throw new Error(`${method} ${path}: ${response.status} ${text}`)
  return text ? JSON.parse(text) : undefined
}

export const realmJson = (file = DEMO_REALM, env = {}) =>
  JSON.parse(fillPlaceholders(readFileSync(file, 'utf8'), env))

/** The demo realm. Unless a test gives it an address to call back, it calls nobody. */
export function demoRealm(env = {}) {
  const json = realmJson(DEMO_REALM, env)
  for (const client of env.REALMGATE_CALLBACK_URL ? [] : json.clients) {
    delete client.adminUrl
    delete client.attributes?.['backchannel.logout.url']
  }
  return json
}

function newRsaKey() {
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 })
  return [privateKey.export({ type: 'pkcs1', format: 'der' }).toString('base64')]
}

export const KEY_PROVIDERS = 'org.keycloak.keys.KeyProvider'
let encryptionKey

/**
 * The same four kinds of key that Keycloak gives a new realm. Node generates the RSA keys, because
 * that takes Keycloak several seconds while its JVM's optimising compiler is off.
 */
function keyProviders() {
  encryptionKey ??= newRsaKey()
  return [
    ['rsa', { privateKey: newRsaKey() }],
    ['rsa-enc', { privateKey: encryptionKey, algorithm: ['RSA-OAEP'] }],
    ['hmac-generated', { algorithm: ['HS512'] }],
    ['aes-generated', {}],
  ].map(([providerId, config]) => ({
    name: providerId,
    providerId,
    config: { priority: ['100'], ...config },
  }))
}

/** Creates a realm under a new name. With an empty list of key providers, Keycloak generates its keys. */
export async function createRealm(
  t,
  json = demoRealm(),
  name = `${json.realm}-${randomUUID().slice(0, 8)}`,
) {
  // With the usual hash, a sign-in takes five times as long.
  await admin('POST', '', {
    passwordPolicy: 'hashAlgorithm(pbkdf2-sha256) and hashIterations(1)',
    ...json,
    components: {
      ...json.components,
      [KEY_PROVIDERS]: json.components?.[KEY_PROVIDERS] ?? keyProviders(),
    },
    realm: name,
  })
  let removal
  const remove = () => (removal ??= admin('DELETE', `/${name}`))
  t.teardown(remove)
  const issuer = `${keycloakUrl}/realms/${name}`
  const realm = {
    name,
    issuer,
    remove,
    options: { issuer, audience: 'demo-api' },
    env: { KEYCLOAK_ISSUER: issuer, KEYCLOAK_AUDIENCE: 'demo-api' },
    admin: (method, path, body) => admin(method, `/${name}${path}`, body),
    signIn: (username, form, headers) => signIn(issuer, username, form, headers),
    token: async (username, form) => (await signIn(issuer, username, form)).access_token,
    userId: async (username) =>
      (await realm.admin('GET', `/users?exact=true&username=${username}`))[0].id,
    clientId: async (client) => (await realm.admin('GET', `/clients?clientId=${client}`))[0].id,
  }
  return realm
}

/** The code flow through the client of Swagger UI. A `jar` that has signed in before keeps its session. */
export async function codeFlow(issuer, username, parameters = {}, jar = undefined) {
  const common = {
    client_id: 'demo-docs',
    redirect_uri: 'http://localhost:3000/docs/static/oauth2-redirect.html',
  }
  const code_verifier = randomUUID() + randomUUID()
  const pkce = {
    code_challenge: createHash('sha256').update(code_verifier).digest('base64url'),
    code_challenge_method: 'S256',
  }
  const query = new URLSearchParams({
    ...common,
    ...pkce,
    response_type: 'code',
    scope: 'openid',
    ...parameters,
  })
  const back = await authorize(`${issuer}/protocol/openid-connect/auth?${query}`, username, jar)
  return grant(issuer, {
    ...common,
    grant_type: 'authorization_code',
    code: back.searchParams.get('code'),
    code_verifier,
  })
}
