// A realm with many users on a real Keycloak on this machine.
import { randomUUID } from 'node:crypto'
import { readFileSync } from 'node:fs'
import pLimit from 'p-limit'
import { startKeycloak } from '../scripts/servers/keycloak.js'
import type { RealmgateOptions } from '../src/index.js'
import { fillPlaceholders } from '../src/realm-file/placeholders.js'

export interface RealRealm {
  /** With `watch`, and otherwise the defaults. */
  readonly options: RealmgateOptions
  readonly userIds: readonly string[]
  /** `tokensEach` rounds of one token for each user. */
  readonly tokens: readonly string[]
  /** Takes a path under the realm's admin URL. */
  readonly admin: (method: string, path: string, body?: object) => Promise<void>
  readonly close: () => Promise<unknown>
}

export async function createRealRealm(userCount: number, tokensEach: number): Promise<RealRealm> {
  const own = process.env.TEST_KEYCLOAK_URL ? undefined : await startKeycloak({})
  const url = own?.url ?? process.env.TEST_KEYCLOAK_URL
  const name = `bench-${randomUUID()}`
  const issuer = `${url}/realms/${name}`
  const limit = pLimit(4)

  async function signIn(realm: string, client_id: string, username: string): Promise<string> {
    const body = new URLSearchParams({
      grant_type: 'password',
      client_id,
      username,
      password: 'admin',
    })
    const response = await fetch(`${url}/realms/${realm}/protocol/openid-connect/token`, {
      method: 'POST',
      body,
    })
    if (!response.ok) throw new Error(`no token for ${username}: ${await response.text()}`)
    return ((await response.json()) as { access_token: string }).access_token
  }
  let master = { atMs: -Infinity, text: Promise.resolve('') }
  async function admin(method: string, path: string, body?: object): Promise<void> {
    if (performance.now() - master.atMs > 20_000)
      master = { atMs: performance.now(), text: signIn('master', 'admin-cli', 'admin') }
    const headers = {
      authorization: `Bearer ${await master.text}`,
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

  const demo = JSON.parse(
    fillPlaceholders(readFileSync('keycloak/demo-realm.json', 'utf8'), {}),
  ) as object
  const passwordPolicy = 'hashAlgorithm(pbkdf2-sha256) and hashIterations(1)'
  await admin('POST', '', {
    ...demo,
    realm: name,
    organizationsEnabled: true,
    passwordPolicy,
    accessTokenLifespan: 1800,
  })
  const users = Array.from({ length: userCount }, (_, at) => ({
    id: randomUUID(),
    username: `person-${at}`,
    email: `person-${at}@example.com`,
    firstName: 'Demo',
    lastName: 'Person',
    enabled: true,
    realmRoles: ['ADMIN'],
    credentials: [{ type: 'password', value: 'admin' }],
  }))
  for (let at = 0; at < userCount; at += 50)
    await admin('POST', `/${name}/partialImport`, { users: users.slice(at, at + 50) })

  const signIns = Array.from({ length: tokensEach }, () => users).flat()
  return {
    options: {
      issuer,
      audience: 'demo-api',
      introspection: { clientId: 'demo-api', clientSecret: 'demo-api-secret' },
      watch: true,
    },
    userIds: users.map(({ id }) => id),
    tokens: await limit.map(signIns, ({ username }) => signIn(name, 'demo-cli', username)),
    admin: (method, path, body) => admin(method, `/${name}${path}`, body),
    close: () => (own ? own.stop() : admin('DELETE', `/${name}`)),
  }
}
