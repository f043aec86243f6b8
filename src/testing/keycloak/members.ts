// The members of a test realm, on a real Keycloak.
import pLimit from 'p-limit'
import { signAssertion, type PrivateKey } from '../../keycloak/client/private-key.js'
import { parseOrThrow, strictObject } from '../../lib/schema.js'
import { messageOf, show } from '../../lib/show.js'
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
  type RealmTokenOptions,
  type TestRealm,
} from '../test-realm.js'
import { scopesToRequest } from '../token-request.js'
import { requestAccessToken, sendForJson } from './admin-api.js'
import type { Organizations } from './organizations.js'
import { codeGrantFor, submitLoginForm } from './login-form.js'
import type { KeycloakUser, Users } from './users.js'

export interface ImportedRealm {
  /** The realm's issuer. */
  readonly url: string
  readonly tokenUrl: string
  /** The model of the user's file, which chooses the same client as the test issuer does. */
  readonly original: RealmModel
  readonly copy: RealmModel
  readonly users: Users
  readonly organizations: Organizations
  /** Signs for the "Signed JWT" clients of the copy. */
  readonly privateKey: PrivateKey
}

const tokenOptionsSchema = strictObject(realmTokenShape)

export function membersOf(realm: ImportedRealm): Omit<TestRealm, 'realm' | 'close'> {
  const { url, original, users, organizations } = realm
  // A token may change its user's roles first, so the members run one at a time.
  const inTurn = pLimit(1)
  const defaultUsernames = new Map<string, string>()

  /** Tokens that name no user are independent of each other, so each kind has its own user. */
  function defaultUsernameFor(roles: readonly RoleId[] | undefined, memberships: unknown): string {
    const key = JSON.stringify([roles?.toSorted(), memberships])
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

  /** Gives the user the memberships of a token, or else those of the file. */
  async function applyMemberships(
    user: KeycloakUser,
    option?: RealmTokenOptions['organizations'],
  ): Promise<void> {
    const wanted = option ? await organizations.toMemberships(option) : user.ownMemberships
    if (wanted && wanted !== user.memberships) await organizations.assign(user, wanted)
  }

  async function token(input: unknown = {}): Promise<string> {
    const options = parseOrThrow(tokenOptionsSchema, input, 'token: options')
    const chosen =
      options.client === undefined
        ? { client: undefined, username: options.username }
        : resolveClientOption(original, options.client, options.username)
    const roles = options.roles?.map(roleIdOf)
    if (roles) assertRolesExist(original, roles)
    const { acr, impersonator } = options
    const user = await (chosen.username === undefined || roles || options.organizations
      ? users.findOrCreate(chosen.username ?? defaultUsernameFor(roles, options.organizations))
      : users.get(chosen.username))
    const fileUser = original.users.find(({ username }) => username === user.username)
    const isServiceAccount = fileUser?.serviceAccountOf !== undefined
    const client =
      chosen.client ??
      defaultClientFor(original, fileUser ?? original.newUserDefaults, { acr, impersonator })
    const scopes = scopesToRequest(original, client, options, {
      isServiceAccount,
      createdAliases: organizations.createdAliases,
    })
    const scope: Record<string, string> = scopes.length > 0 ? { scope: scopes.join(' ') } : {}
    await applyRoles(user, roles)
    if (roles && !fileUser) Object.assign(user, { ownRoles: roles, hasTokenRoles: false })
    await applyMemberships(user, options.organizations)

    const action = `token: ${show(user.username)} cannot sign in through ${show(client.id)}`
    const post = async (grant: Record<string, string>): Promise<string> =>
      requestAccessToken(action, realm.tokenUrl, {
        ...grant,
        ...(await credentialsOf(client, realm)),
      })
    try {
      if (isServiceAccount) return await post({ grant_type: 'client_credentials', ...scope })
      if (impersonator !== undefined) {
        const jar = await users.impersonate(
          await users.findOrCreate(impersonator),
          user,
          realm.tokenUrl,
        )
        // Without the prompt, a session that is refused would lead to the user's own sign-in.
        return await post(
          await codeGrantFor(url, { ...user, jar }, (request) =>
            pushRequest(client, realm, { ...request, ...scope, prompt: 'none' }),
          ),
        )
      }
      if (acr !== undefined) {
        return await post(
          await codeGrantFor(url, user, (request) =>
            pushRequest(client, realm, { ...request, ...scope, acr_values: acr }),
          ),
        )
      }
      return await post({
        grant_type: 'password',
        username: user.username,
        password: user.password,
        ...scope,
      })
    } catch (error) {
      throw /disabled("$|, contact)/.test(messageOf(error))
        ? disabledUserError(user.username)
        : error
    }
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
        await applyMemberships(user)
        return signIn(app, url, (loginUrl) => submitLoginForm('signIn', loginUrl, url, user))
      }),
  }
}

/** A pushed request suits every client, whether or not it requires one. Resolves to the login's query. */
async function pushRequest(
  client: Client,
  realm: ImportedRealm,
  parameters: Record<string, string>,
): Promise<Record<string, string>> {
  const pushed = await sendForJson(
    'token',
    `${realm.url}/protocol/openid-connect/ext/par/request`,
    {
      method: 'POST',
      body: new URLSearchParams({ ...parameters, ...(await credentialsOf(client, realm)) }),
    },
  )
  return { client_id: client.id, request_uri: (pushed as { request_uri: string }).request_uri }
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
