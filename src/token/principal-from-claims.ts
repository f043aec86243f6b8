import type { RealmOptions } from '../keycloak/options.js'
import { deepFreeze, isObject, isNonEmptyString, type Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import type { Log } from '../lib/log.js'
import type { Principal, Role } from '../principal.js'
import type { Refusal } from '../refusal.js'
import { malformed } from './decode.js'

const NONE: readonly string[] = Object.freeze([])
const NO_ENTRIES = Object.freeze({})

const stringOrUndefined = (value: unknown): string | undefined =>
  isNonEmptyString(value) ? value : undefined

/**
 * Returns the strings in a frozen array, and an empty list for any other value. A lone string must
 * not be returned, because `includes` would then match any substring of it.
 */
export function stringsOf(value: unknown): readonly string[] {
  if (!Array.isArray(value)) return NONE
  return value.every(isNonEmptyString) ? value : Object.freeze(value.filter(isNonEmptyString))
}

export const rolesIn = (access: unknown): readonly string[] =>
  isObject(access) ? stringsOf(access.roles) : NONE

export const clientOf = (claims: Json): unknown => claims.azp ?? claims.client_id

/**
 * Builds the principal from claims that have passed `CLAIM_CHECKS`. It freezes `claims`, because
 * all requests with the same token share one principal.
 */
export function principalFrom(
  claims: Json,
  realm: RealmOptions,
  expiresAt: number,
  log: Log,
): Principal | Refusal {
  if (!deepFreeze(claims)) return malformed('claims that nest too deeply')
  const roles = realmRolesIn(claims, realm, log)
  const clientRoles = clientRolesIn(claims.resource_access)
  return Object.freeze({
    subject: claims.sub as string,
    username: stringOrUndefined(claims.preferred_username),
    email: stringOrUndefined(claims.email),
    issuer: claims.iss as string,
    clientId: stringOrUndefined(clientOf(claims)),
    sessionId: stringOrUndefined(claims.sid),
    roles,
    clientRoles,
    organizations: organizationsIn(claims.organization),
    groups: stringsOf(claims.groups),
    scopes: parseScopes(claims.scope),
    expiresAt,
    claims,
    hasRole: (role: Role): boolean =>
      typeof role === 'string'
        ? roles.includes(role)
        : Object.hasOwn(clientRoles, role.client) &&
          clientRoles[role.client]?.includes(role.name) === true,
  })
}

function realmRolesIn(claims: Json, { rolesFrom }: RealmOptions, log: Log): readonly string[] {
  if (!rolesFrom) return rolesIn(claims.realm_access)
  try {
    const roles: unknown = rolesFrom(claims)
    return Array.isArray(roles) ? Object.freeze(roles.filter(isNonEmptyString)) : NONE
  } catch (error) {
    log.warn({ err: error }, 'realmgate: rolesFrom threw, so the caller has no roles')
    return NONE
  }
}

let lastScopes = { text: '', list: NONE }

/** Most tokens have the same scopes as the previous token, so the last parsed list is reused. */
function parseScopes(text: unknown): readonly string[] {
  if (typeof text !== 'string') return NONE
  if (text !== lastScopes.text) {
    lastScopes = { text, list: stringsOf(Object.freeze(text.split(' '))) }
  }
  return lastScopes.list
}

function clientRolesIn(access: unknown): Principal['clientRoles'] {
  if (!isObject(access)) return NO_ENTRIES
  return Object.freeze(
    Object.fromEntries(
      Object.entries(access).map(([client, granted]) => [client, rolesIn(granted)]),
    ),
  )
}

/**
 * Depending on Keycloak's mapper, the claim is an alias, an object keyed by alias, or a list of
 * either. An organization's attributes are always arrays, so one named `realm_access` grants no
 * roles.
 */
function organizationsIn(claim: unknown): Principal['organizations'] {
  if (claim === undefined) return NO_ENTRIES
  const items = toList(claim)
  const detailed = items.filter(isObject).flatMap((item) => Object.entries(item))
  return Object.freeze(
    Object.fromEntries([
      ...items.filter(isNonEmptyString).map((alias) => [alias, NONE] as const),
      ...detailed.flatMap(([alias, details]) =>
        isObject(details) ? [[alias, rolesIn(details.realm_access)] as const] : [],
      ),
    ]),
  )
}
