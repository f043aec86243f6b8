// The test issuer's `token()`, which signs a user in with no request.
import * as v from 'valibot'
import type { Json } from '../../lib/json.js'
import { parseOrThrow, strictObject } from '../../lib/schema.js'
import { show } from '../../lib/show.js'
import type { Client } from '../../realm/model/clients.js'
import { unmodelledMappersOf } from '../../realm/model/model-limits.js'
import type { RealmModel } from '../../realm/model/model.js'
import { roleIdOf, type RoleId } from '../../realm/model/roles.js'
import { rolesIn } from '../../token/principal-from-claims.js'
import { defaultClientFor, resolveClientOption } from '../clients.js'
import {
  DEFAULT_USERNAME,
  disabledUserError,
  realmTokenShape,
  type RealmTokenOptions,
} from '../test-realm.js'
import { warnOfUnknownRoles, warnOnce } from '../warnings.js'
import { exactRoleClaims, modelledClaims, type Grant } from './claims.js'
import { isEnabled, tokenUserOf, type Account } from './directory.js'
import type { IssuerState } from './state.js'

export interface TokenOptions extends RealmTokenOptions {
  /**
   * Overrides the generated claims. A value of `undefined` removes a claim. `azp` selects the
   * client from the realm file, and `scope: 'organization:*'` requests the user's organizations.
   */
  claims?: Readonly<Record<string, unknown>>
}

const DEFAULT_CLIENT_ID = 'demo-cli'

const optionsSchema = strictObject({
  ...realmTokenShape,
  claims: v.optional(v.custom<Json>((value) => typeof value === 'object', 'must be an object')),
})

export async function issueTestToken(state: IssuerState, input: unknown): Promise<string> {
  const { realm, directory, tokens } = state
  const options = parseOrThrow(optionsSchema, input, 'token: options')
  const chosen =
    realm && options.client !== undefined
      ? resolveClientOption(realm, options.client, options.username)
      : { client: undefined, username: options.username }
  const { username } = chosen
  const roles = options.roles?.map(roleIdOf)
  const account =
    username === undefined || roles
      ? directory.findOrCreate(username ?? DEFAULT_USERNAME)
      : directory.getUnlessFileless(username)
  if (account.isDisabledByTest) throw disabledUserError(account.username)
  if (realm && !isEnabled(account)) {
    warnOnce(
      realm,
      'REALMGATE_USER_DISABLED',
      `The realm file does not enable the user ${show(account.username)}, so Keycloak would issue no token. To test a disabled user, get the token first and then call disableUser`,
    )
  }
  if (realm && roles) warnOfUnknownRoles(realm, roles)
  // Tokens that name no user are independent of each other, so they change nothing.
  if (username !== undefined) {
    if (realm && roles && !account.fileUser) account.ownRoles = roles
    directory.assignRoles(account, roles ?? account.ownRoles)
  }

  const client =
    chosen.client ?? (realm && selectClient(state, realm, account, options.claims?.azp))
  const grant: Grant = {
    session: directory.startSession(account),
    username,
    clientId: client?.id ?? options.client ?? DEFAULT_CLIENT_ID,
    client,
    scopes: realm ? organizationScopesIn(options.claims?.scope) : [],
    pinned: roles && { roles, whileAssigned: account.roles },
    overrides: options.claims,
  }
  if (realm && client) {
    for (const message of unmodelledMappersOf(client)) {
      warnOnce(realm, 'REALMGATE_BEYOND_MODEL', message)
    }
    if (roles) warnIfKeycloakDiffers(realm, client, grant, roles)
  }
  return tokens.accessToken(grant)
}

/** Returns the client that the claim `azp` names, or else the default one. */
function selectClient(
  { audience }: IssuerState,
  realm: RealmModel,
  account: Account,
  azp: unknown,
): Client {
  const named = realm.clients.find(({ id }) => id === azp)
  const user = account.fileUser ? tokenUserOf(account, account.ownRoles) : realm.newUserDefaults
  const client = named ?? defaultClientFor(realm, user, audience)
  if (azp !== undefined && !named) {
    warnOnce(
      realm,
      'REALMGATE_CLIENT_UNKNOWN',
      `The realm ${show(realm.name)} has no client ${show(azp)} that can get tokens, so the remaining claims come from the client ${show(client.id)}`,
    )
  }
  return client
}

/** The `roles` option gives exactly those roles, while Keycloak applies groups and the client's scope. */
function warnIfKeycloakDiffers(
  realm: RealmModel,
  client: Client,
  grant: Grant,
  roles: readonly RoleId[],
): void {
  if (roles.some((role) => !realm.roles.has(role))) return
  const [ours, keycloaks] = [
    exactRoleClaims(realm, roles),
    modelledClaims(realm, client, grant, roles, true),
  ].map((claims) => show(rolesIn(claims.realm_access).toSorted()))
  if (ours === keycloaks) return
  warnOnce(
    realm,
    'REALMGATE_ROLES_DIFFER',
    `A token has the realm roles ${ours} as asked, but Keycloak would give ${keycloaks}, because of the user's groups or the scope of the client ${show(client.id)}`,
  )
}

/**
 * Returns the organization scopes. Only these scopes in `claims.scope` affect the generated claims.
 * Other scopes are just copied into the token.
 */
const organizationScopesIn = (scope: unknown): string[] =>
  typeof scope === 'string'
    ? scope.split(' ').filter((name) => /^organization(:|$)/.test(name))
    : []
