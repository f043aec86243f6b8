// The members of a test realm, on a real Keycloak.
import pLimit from 'p-limit'
import { signAssertion, type PrivateKey } from '../../keycloak/client/private-key.js'
import { parseOrThrow, strictObject } from '../../lib/schema.js'
import { show } from '../../lib/show.js'
import type { Client } from '../../realm/model/clients.js'
import type { RealmModel } from '../../realm/model/model.js'
import { roleIdOf, type RoleId } from '../../realm/model/roles.js'
import { defaultClientFor, resolveClientOption } from '../clients.js'
import { signIn } from '../sign-in.js'
import {
  assertRolesExist,
  DEFAULT_USERNAME,
  disabledUserError,
  parseRoles,
  parseUsername,
  realmTokenShape,
  type TestRealm,
} from '../test-realm.js'
import { KeycloakError, requestAccessToken } from './admin-api.js'
import { submitLoginForm } from './login-form.js'
import type { KeycloakUser, Users } from './users.js'

export interface ImportedRealm {
  /** The realm's issuer. */
  readonly url: string
  readonly tokenUrl: string
  /** The model of the user's file, which chooses the same client as the test issuer does. */
  readonly original: RealmModel
  readonly copy: RealmModel
  readonly users: Users
  /** Signs for the "Signed JWT" clients of the copy. */
  readonly privateKey: PrivateKey
}

const tokenOptionsSchema = strictObject(realmTokenShape)

export function membersOf(realm: ImportedRealm): Omit<TestRealm, 'close'> {
  const { url, original, users } = realm
  // A token may change its user's roles first, so the members run one at a time.
  const inTurn = pLimit(1)
  const defaultUsernames = new Map<string, string>()

  /** Tokens that name no user are independent of each other, so each list of roles has its own user. */
  function defaultUsernameFor(roles: readonly RoleId[] | undefined): string {
    const key = JSON.stringify(roles?.toSorted() ?? null)
    const suffix = defaultUsernames.size === 0 ? '' : `-${defaultUsernames.size + 1}`
    const username = defaultUsernames.get(key) ?? DEFAULT_USERNAME + suffix
    defaultUsernames.set(key, username)
    return username
  }

  /** Gives the user the roles of a token, or else their own. */
  async function applyRoles(user: KeycloakUser, roles?: readonly RoleId[]): Promise<void> {
    if (!roles && !user.hasTokenRoles) return
    user.hasTokenRoles = true
    await users.assignRoles(user, roles ?? user.ownRoles)
    user.hasTokenRoles = roles !== undefined
  }

  async function token(input: unknown = {}): Promise<string> {
    const options = parseOrThrow(tokenOptionsSchema, input, 'token: options')
    const chosen =
      options.client === undefined
        ? { client: undefined, username: options.username }
        : resolveClientOption(original, options.client, options.username)
    const roles = options.roles?.map(roleIdOf)
    if (roles) assertRolesExist(original, roles)
    const user = await (chosen.username === undefined || roles
      ? users.findOrCreate(chosen.username ?? defaultUsernameFor(roles))
      : users.get(chosen.username))
    const fileUser = original.users.find(({ username }) => username === user.username)
    await applyRoles(user, roles)
    if (roles && !fileUser) Object.assign(user, { ownRoles: roles, hasTokenRoles: false })
    const client = chosen.client ?? defaultClientFor(original, fileUser ?? original.newUserDefaults)
    const grant: Record<string, string> =
      fileUser?.serviceAccountOf === undefined
        ? { grant_type: 'password', username: user.username, password: user.password }
        : { grant_type: 'client_credentials' }
    const action = `token: ${show(user.username)} cannot sign in through ${show(client.id)}`
    const form = { ...grant, ...(await credentialsOf(client, realm)) }
    return requestAccessToken(action, realm.tokenUrl, form).catch((error: unknown) => {
      const isDisabled = error instanceof KeycloakError && /disabled"$/.test(error.message)
      throw isDisabled ? disabledUserError(user.username) : error
    })
  }

  const withUser = <T>(
    username: unknown,
    member: string,
    act: (user: KeycloakUser) => Promise<T>,
  ): Promise<T> => inTurn(async () => act(await users.get(parseUsername(username, member))))

  return {
    url,
    token: (options) => inTurn(token, options),
    disableUser: (username) => withUser(username, 'disableUser', (user) => users.disable(user)),
    logout: (username) => withUser(username, 'logout', (user) => users.logOut(user)),
    setRoles: (username, input) =>
      withUser(username, 'setRoles', async (user) => {
        const roles = parseRoles(input)
        assertRolesExist(original, roles)
        await users.assignRoles(user, roles)
        Object.assign(user, { ownRoles: roles, hasTokenRoles: false })
      }),
    signIn: (app, username) =>
      withUser(username, 'signIn', async (user) => {
        await applyRoles(user)
        return signIn(app, url, (loginUrl) => submitLoginForm(loginUrl, url, user))
      }),
  }
}

async function credentialsOf(
  { id }: Client,
  { copy, privateKey, url }: ImportedRealm,
): Promise<Record<string, string>> {
  const { secret, clientAuthenticatorType } =
    copy.clients.find((client) => client.id === id)?.json ?? {}
  if (clientAuthenticatorType !== 'client-jwt') {
    return { client_id: id, ...(secret && { client_secret: secret }) }
  }
  return {
    client_id: id,
    client_assertion_type: 'urn:ietf:params:oauth:client-assertion-type:jwt-bearer',
    client_assertion: await signAssertion(privateKey, id, url),
  }
}
