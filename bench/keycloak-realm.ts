// Creates a copy of the demo realm with many signed-in users, on a real Keycloak. Uses the server
// at TEST_KEYCLOAK_URL if that is set, and otherwise starts a server.
import { randomUUID } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import pLimit from 'p-limit'
import { launchKeycloak } from '../src/testing/keycloak/launcher.js'
import type { RealmgateOptions } from '../src/index.js'
import { fillPlaceholders } from '../src/realm/model/placeholders.js'
import { generate } from './helpers.js'

/** A token of the master realm lasts only a minute, so the administrator signs in again often. */
const ADMIN_TOKEN_REUSE_MS = 20_000
const IMPORT_BATCH_SIZE = 50

export interface KeycloakRealm {
  /** The plugin's options for this realm. They turn on `watch`, which polls Keycloak's events. */
  readonly pluginOptions: RealmgateOptions
  readonly userIds: readonly string[]
  /**
   * `tokensPerUser` distinct tokens for each user. The list starts with every user's first token,
   * in the order of `userIds`. Then comes every user's second token, and so on.
   */
  readonly tokens: readonly string[]
  /** `path` is relative to the realm's admin URL, for example `/roles/USER`. */
  readonly callAdminApi: (method: string, path: string, body?: object) => Promise<void>
  readonly close: () => Promise<unknown>
}

export async function createKeycloakRealm(
  userCount: number,
  tokensPerUser: number,
): Promise<KeycloakRealm> {
  const startedKeycloak = process.env.TEST_KEYCLOAK_URL ? undefined : await launchKeycloak({})
  const url = startedKeycloak?.url ?? process.env.TEST_KEYCLOAK_URL
  const realmName = `bench-${randomUUID()}`
  const issuer = `${url}/realms/${realmName}`
  const limitSignIns = pLimit(4)

  /** Returns an access token. The administrator and all generated users have the same password. */
  async function signIn(realm: string, clientId: string, username: string): Promise<string> {
    const body = new URLSearchParams({
      grant_type: 'password',
      client_id: clientId,
      username,
      password: 'admin',
    })
    const response = await fetch(`${url}/realms/${realm}/protocol/openid-connect/token`, {
      method: 'POST',
      body,
    })
    if (!response.ok) throw new Error(`Sign-in failed for ${username}: ${await response.text()}`)
    return ((await response.json()) as { access_token: string }).access_token
  }

  // `-Infinity` makes the first call sign in, so the empty token is never sent.
  let adminLogin = { startedAtMs: -Infinity, token: Promise.resolve('') }
  /** `path` is relative to `/admin/realms`. */
  async function callRealmsApi(method: string, path: string, body?: object): Promise<void> {
    if (performance.now() - adminLogin.startedAtMs > ADMIN_TOKEN_REUSE_MS) {
      adminLogin = { startedAtMs: performance.now(), token: signIn('master', 'admin-cli', 'admin') }
    }
    const headers = {
      authorization: `Bearer ${await adminLogin.token}`,
      ...(body && { 'content-type': 'application/json' }),
    }
    const response = await fetch(`${url}/admin/realms${path}`, {
      method,
      headers,
      body: JSON.stringify(body),
    })
    const text = await response.text()
    if (!response.ok) throw new Error(`${method} ${path}: ${response.status} ${text}`)
  }

  // No variables are passed, so each `${…}` placeholder in the file gets its default value.
  const demoRealm = JSON.parse(
    fillPlaceholders(readFileSync('keycloak/demo-realm.json', 'utf8'), {}),
  ) as { clients: Array<Record<string, unknown>> }
  // The last release does not request the client scope that lets it read events.
  const api = demoRealm.clients.find(({ clientId }) => clientId === 'demo-api')
  Object.assign(api ?? {}, { fullScopeAllowed: true })
  // A single hash iteration keeps thousands of imports and sign-ins fast.
  const passwordPolicy = 'hashAlgorithm(pbkdf2-sha256) and hashIterations(1)'
  await callRealmsApi('POST', '', {
    ...demoRealm,
    realm: realmName,
    organizationsEnabled: true,
    passwordPolicy,
    accessTokenLifespan: 1800,
  })
  const users = generate(userCount, (index) => ({
    id: randomUUID(),
    username: `person-${index}`,
    email: `person-${index}@example.com`,
    firstName: 'Demo',
    lastName: 'Person',
    enabled: true,
    realmRoles: ['ADMIN'],
    credentials: [{ type: 'password', value: 'admin' }],
  }))
  for (let offset = 0; offset < userCount; offset += IMPORT_BATCH_SIZE) {
    const batch = users.slice(offset, offset + IMPORT_BATCH_SIZE)
    await callRealmsApi('POST', `/${realmName}/partialImport`, { users: batch })
  }

  // A realm in use has user events that are older than its live tokens.
  await signIn(realmName, 'demo-cli', 'person-0')
  await sleep(1000)
  const usersToSignIn = generate(tokensPerUser, () => users).flat()
  return {
    pluginOptions: {
      issuer,
      audience: 'demo-api',
      introspection: { clientId: 'demo-api', clientSecret: 'demo-api-secret' },
      watch: true,
    },
    userIds: users.map(({ id }) => id),
    tokens: await limitSignIns.map(usersToSignIn, ({ username }) =>
      signIn(realmName, 'demo-cli', username),
    ),
    callAdminApi: (method, path, body) => callRealmsApi(method, `/${realmName}${path}`, body),
    close: () =>
      startedKeycloak ? startedKeycloak.stop() : callRealmsApi('DELETE', `/${realmName}`),
  }
}
