// The test issuer's `token()`, which signs a user in with no request.
import * as v from 'valibot'
import type { Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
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
import { scopesToRequest } from '../token-request.js'
import type { Grant } from './claims.js'
import { isEnabled, tokenUserOf } from './directory.js'
import type { IssuerState } from './state.js'

export interface TokenOptions extends RealmTokenOptions {
  /**
   * Overrides the generated claims. A value of `undefined` removes a claim.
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
  const { organizations, acr, impersonator } = options
  const found =
    username === undefined || roles || organizations
      ? directory.findOrCreate(username ?? DEFAULT_USERNAME)
      : directory.getUnlessFileless(username)
  if (!isEnabled(found)) throw disabledUserError(found.username)
  const user = found.fileUser && tokenUserOf(found, found.ownRoles)
  const client =
    chosen.client ??
    (realm &&
      defaultClientFor(realm, user ?? realm.newUserDefaults, { audience, acr, impersonator }))
  const scopes =
    realm && client
      ? scopesToRequest(realm, client, options, {
          isServiceAccount: user?.serviceAccountOf !== undefined,
          createdAliases: [],
        })
      : [
          ...toList(options.scopes),
          ...Object.keys(organizations ?? {}).map((alias) => `organization:${alias}`),
        ]
  const staff = impersonator === undefined ? undefined : directory.findOrCreate(impersonator)
  if (staff && !isEnabled(staff)) throw disabledUserError(staff.username)
  const memberships = organizations && directory.toMemberships(organizations)
  // Tokens that name no user are independent of each other, so they change nothing.
  const account = username === undefined && memberships ? directory.unnamedWith(memberships) : found
  if (username !== undefined) {
    if (realm && roles && !account.fileUser) account.ownRoles = roles
    directory.assignRoles(account, roles ?? account.ownRoles)
    if (memberships || account.fileUser) directory.assignMemberships(account, memberships)
  }

  const grant: Grant = {
    session: directory.startSession(
      account,
      acr === undefined ? undefined : Math.floor(Date.now() / 1000),
    ),
    username,
    clientId: client?.id ?? options.client ?? DEFAULT_CLIENT_ID,
    client,
    scopes: [...scopes, ...(realm ? organizationScopesIn(options.claims?.scope) : [])],
    // An impersonation is no sign-in, so it reaches no level.
    acr: staff ? '0' : acr,
    impersonator: staff,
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
