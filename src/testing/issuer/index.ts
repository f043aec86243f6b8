// The test issuer: a stand-in for the calls that the plugin makes to Keycloak.
import type { AddressInfo } from 'node:net'
import * as v from 'valibot'
import { strictObject, nonEmptyArray, parseOrThrow, nonBlankString } from '../../lib/schema.js'
import { InputError } from '../../lib/text-file.js'
import { importErrors } from '../../realm/model/model-limits.js'
import { loadRealms, type RealmModel } from '../../realm/model/model.js'
import { signIn } from '../sign-in.js'
import {
  assertRolesExist,
  disabledUserError,
  parseRoles,
  parseUsername,
  withSiblings,
  type TestRealm,
} from '../test-realm.js'
import { Directory } from './directory.js'
import { Logins } from './logins.js'
import { canUseLoginPage } from './page-routes.js'
import { createServer } from './server.js'
import type { IssuerState } from './state.js'
import { issueTestToken, type TokenOptions } from './test-token.js'
import { generateSigningKey, Tokens } from './tokens.js'

export type { TokenOptions }

export interface TestIssuerOptions {
  /**
   * The path of a realm file or export folder. Tokens then have the claims Keycloak would issue.
   */
  realmFile?: string
  /**
   * The tokens' `aud`. Default: what the realm file's mappers produce, or `demo-api` without a
   * realm file.
   */
  audience?: string | readonly string[]
  /** Default: any free port. */
  port?: number
}

export interface TestIssuer extends TestRealm {
  realm: (name: string) => TestIssuer
  token: (options?: TokenOptions) => Promise<string>
  /** Signs later tokens with a new key. As in Keycloak, the old keys stay in the key set. */
  rotateKey: () => Promise<void>
  /** Replaces the user's permissions, each a `resource#scope`, or a resource that has no scopes. */
  setPermissions: (username: string, permissions: readonly string[]) => Promise<void>
}

const PORT_MESSAGE = 'must be a port number from 0 to 65535'

const optionsSchema = strictObject({
  realmFile: v.optional(nonBlankString),
  audience: v.optional(
    v.union(
      [nonBlankString, nonEmptyArray(nonBlankString)],
      'must be a client id or a list of them',
    ),
  ),
  port: v.optional(
    v.pipe(
      v.number(PORT_MESSAGE),
      v.check((port) => Number.isInteger(port) && port >= 0 && port <= 65_535, PORT_MESSAGE),
    ),
    0,
  ),
})

const permissionsSchema = v.array(
  v.pipe(
    nonBlankString,
    v.regex(
      /^[^#]+(#[^#]+)?$/,
      "must be a resource, or a resource and a scope, as in 'orders#view'",
    ),
  ),
  'must be a list',
)

/**
 * Starts an issuer on a loopback port. Its tokens look like Keycloak's. Use it only in tests,
 * because it signs any claims that it is given, and signs anyone in without a password.
 */
export async function startTestIssuer(options: TestIssuerOptions = {}): Promise<TestIssuer> {
  const { realmFile, audience, port } = parseOrThrow(
    optionsSchema,
    options,
    'startTestIssuer: options',
  )
  const realms = realmFile === undefined ? [] : loadRealms(realmFile, process.env)
  const problems = realms.flatMap((realm) => importErrors(realm).certain)
  if (problems.length > 0) {
    throw new InputError(`Keycloak would not import ${realmFile}: ${problems.join('; ')}`)
  }
  return startIssuer(realms, { audience, port, hostname: '127.0.0.1' })
}

/**
 * It always listens on 127.0.0.1. `hostname` only sets the host in the issuer URL. Without `realms`, it
 * has one realm that accepts any user, role and client.
 */
export async function startIssuer(
  realms: readonly RealmModel[],
  { audience, port, hostname }: Pick<TestIssuerOptions, 'audience' | 'port'> & { hostname: string },
): Promise<TestIssuer> {
  const states = new Map<string, IssuerState>()
  const app = createServer(states)
  const withKeys = await Promise.all(
    (realms.length > 0 ? realms : [undefined]).map(async (model) => ({
      model,
      key: await generateSigningKey(),
    })),
  )
  await app.listen({ host: '127.0.0.1', port: port ?? 0 })
  const origin = `http://${hostname}:${(app.server.address() as AddressInfo).port}`
  for (const { model, key } of withKeys) {
    const name = model?.name ?? 'test'
    const directory = new Directory(model)
    const realm = model && { ...model, organizations: directory.organizations }
    const setup = { url: `${origin}/realms/${encodeURIComponent(name)}`, realm, audience }
    states.set(name, {
      ...setup,
      directory,
      tokens: new Tokens(setup, key),
      logins: new Logins(setup),
    })
  }
  return withSiblings(
    new Map([...states].map(([name, state]) => [name, membersOf(state)])),
    async () => void (await app.close()),
  )
}

function membersOf(state: IssuerState): Omit<TestIssuer, 'realm' | 'close'> {
  const { url, realm, directory, tokens, logins } = state
  return {
    url,
    token: (options = {}) => issueTestToken(state, options),
    rotateKey: () => tokens.rotateKey(),
    disableUser: async (username) =>
      directory.disable(directory.get(parseUsername(username, 'disableUser'))),
    logout: async (username) => directory.logOut(directory.get(parseUsername(username, 'logout'))),
    async setRoles(username, input) {
      const roles = parseRoles(input)
      const account = directory.getUnlessFileless(parseUsername(username, 'setRoles'))
      if (realm) assertRolesExist(realm, roles)
      directory.setOwnRoles(account, roles)
    },
    async setPermissions(username, input) {
      const permissions = parseOrThrow(permissionsSchema, input, 'setPermissions: permissions')
      const account = directory.getUnlessFileless(parseUsername(username, 'setPermissions'))
      directory.setPermissions(account, permissions)
    },
    async signIn(app, username) {
      const account = directory.getUnlessFileless(parseUsername(username, 'signIn'))
      if (!canUseLoginPage(account)) throw disabledUserError(username)
      return signIn(app, url, ({ searchParams }) => {
        const login = logins.parse(searchParams, false)
        const result =
          logins.findProblem(login) ?? directory.signIn(account, Math.floor(Date.now() / 1000))
        return logins.responseUrl(login, result)
      })
    },
  }
}
