// The test issuer's `token()`, which signs a user in with no request.
import * as v from 'valibot'
import type { Json } from '../../lib/json.js'
import { parseOrThrow, strictObject } from '../../lib/schema.js'
import type { Client } from '../../realm/model/clients.js'
import { unmodelledMappersOf } from '../../realm/model/model-limits.js'
import { roleIdOf } from '../../realm/model/roles.js'
import { defaultClientFor, resolveClientOption } from '../clients.js'
import {
  assertRolesExist,
  DEFAULT_USERNAME,
  disabledUserError,
  realmTokenShape,
  type RealmTokenOptions,
} from '../test-realm.js'
import type { Grant } from './claims.js'
import { isEnabled, tokenUserOf } from './directory.js'
import type { IssuerState } from './state.js'

export interface TokenOptions extends RealmTokenOptions {
  /**
   * Overrides the generated claims. A value of `undefined` removes a claim. With a realm file,
   * `scope: 'organization:*'` requests the user's organizations.
   */
  claims?: Readonly<Record<string, unknown>>
}

const DEFAULT_CLIENT_ID = 'demo-cli'

const optionsSchema = strictObject({
  ...realmTokenShape,
  claims: v.optional(v.custom<Json>((value) => typeof value === 'object', 'must be an object')),
})

export async function issueTestToken(state: IssuerState, input: unknown): Promise<string> {
  const { realm, audience, directory, tokens } = state
  const options = parseOrThrow(optionsSchema, input, 'token: options')
  const chosen =
    realm && options.client !== undefined
      ? resolveClientOption(realm, options.client, options.username)
      : { client: undefined, username: options.username }
  const { username } = chosen
  const roles = options.roles?.map(roleIdOf)
  if (realm && roles) assertRolesExist(realm, roles)
  const account =
    username === undefined || roles
      ? directory.findOrCreate(username ?? DEFAULT_USERNAME)
      : directory.getUnlessFileless(username)
  if (!isEnabled(account)) throw disabledUserError(account.username)
  // Tokens that name no user are independent of each other, so they change nothing.
  if (username !== undefined) {
    if (realm && roles && !account.fileUser) account.ownRoles = roles
    directory.assignRoles(account, roles ?? account.ownRoles)
  }

  const user = account.fileUser && tokenUserOf(account, account.ownRoles)
  const client =
    chosen.client ?? (realm && defaultClientFor(realm, user ?? realm.newUserDefaults, audience))
  const grant: Grant = {
    session: directory.startSession(account),
    username,
    clientId: client?.id ?? options.client ?? DEFAULT_CLIENT_ID,
    client,
    scopes: realm ? organizationScopesIn(options.claims?.scope) : [],
    pinned: roles && { roles, whileAssigned: account.roles },
    overrides: options.claims,
  }
  if (client) warnOfUnmodelledMappers(client)
  return tokens.accessToken(grant)
}

const warnedClients = new WeakSet<Client>()

/** It is no error, because most tests read nothing that such a mapper writes. */
function warnOfUnmodelledMappers(client: Client): void {
  if (warnedClients.has(client)) return
  warnedClients.add(client)
  for (const message of unmodelledMappersOf(client)) {
    process.emitWarning(message, { type: 'RealmgateWarning', code: 'REALMGATE_BEYOND_MODEL' })
  }
}

/**
 * Returns the organization scopes. Only these scopes in `claims.scope` affect the generated claims.
 * Other scopes are just copied into the token.
 */
const organizationScopesIn = (scope: unknown): string[] =>
  typeof scope === 'string'
    ? scope.split(' ').filter((name) => /^organization(:|$)/.test(name))
    : []
