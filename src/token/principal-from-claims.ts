import type { RealmOptions } from '../keycloak/options.js'
import { asMap, frozenCopy, isObject, isNonEmptyString, type Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import type { Log } from '../lib/log.js'
import { catchRejection } from '../lib/callbacks.js'
import type { Actor, Principal, Role } from '../principal.js'
import { malformed } from './decode.js'

const EMPTY_LIST: readonly string[] = Object.freeze([])
const NO_ENTRIES = toRolesMap([])

function toRolesMap(
  entries: ReadonlyArray<readonly [string, readonly string[]]>,
): Principal['clientRoles'] {
  return Object.freeze(asMap(Object.fromEntries(entries)))
}

const stringOrUndefined = (value: unknown): string | undefined =>
  isNonEmptyString(value) ? value : undefined

/**
 * Returns the non-empty strings of an array, and an empty list for any other value. The result is
 * frozen if the array is. A single string must not be returned as it is, because `includes` would
 * then match any substring of it.
 */
export function stringsOf(value: unknown): readonly string[] {
  if (!Array.isArray(value)) return EMPTY_LIST
  return value.every(isNonEmptyString) ? value : Object.freeze(value.filter(isNonEmptyString))
}

/** Returns the roles in the `realm_access` claim, or in one client's entry of `resource_access`. */
export const rolesIn = (access: unknown): readonly string[] =>
  isObject(access) ? stringsOf(access.roles) : EMPTY_LIST

/** Returns the id of the client that the token was issued to. */
export const clientIdOf = (claims: Json): unknown => claims.azp ?? claims.client_id

/**
 * Builds the principal from claims that have passed `CLAIM_CHECKS`. It is deeply frozen, because
 * all requests with the same token share one principal.
 */
export function principalFrom(
  parsedClaims: Json,
  realmOptions: RealmOptions,
  expiresAt: number,
  log: Log,
  actor = actorIn(parsedClaims),
): Principal {
  const claims = frozenCopy(parsedClaims)
  if (!claims) throw malformed('claims that nest too deeply')
  const roles = realmRolesIn(claims, realmOptions, log)
  const clientRoles = clientRolesIn(claims.resource_access)
  const organizations = organizationsIn(claims.organization)
  return Object.freeze({
    subject: claims.sub as string,
    username: stringOrUndefined(claims.preferred_username),
    email: stringOrUndefined(claims.email),
    issuer: claims.iss as string,
    clientId: stringOrUndefined(clientIdOf(claims)),
    sessionId: stringOrUndefined(claims.sid),
    actor,
    roles,
    clientRoles,
    organizations,
    groups: stringsOf(claims.groups),
    scopes: parseScopes(claims.scope),
    expiresAt,
    claims,
    hasRole(role: Role, options?: unknown, list?: unknown): boolean {
      // As the callback of `some` or `every`, it gets an index and the list.
      if (options !== undefined && !Array.isArray(list)) {
        const alias = isObject(options) ? options.organization : undefined
        // A missing alias must not fall back to the roles outside the organization.
        return typeof alias === 'string' && organizations[alias]?.includes(role as string) === true
      }
      return typeof role === 'string'
        ? roles.includes(role)
        : clientRoles[role.client]?.includes(role.name) === true
    },
  })
}

export const toActor = (subject: unknown, username: unknown): Actor =>
  Object.freeze({ subject: stringOrUndefined(subject), username: stringOrUndefined(username) })

/** Keycloak's own mappers write `impersonator`. From 26.8 on, every token has `act` (RFC 8693). */
export function actorIn({ impersonator, act }: Json): Actor | undefined {
  if (isObject(impersonator)) return toActor(impersonator.id, impersonator.username)
  return isObject(act) ? toActor(act.sub, act.preferred_username) : undefined
}

export function realmRolesIn(
  claims: Json,
  { rolesFrom }: RealmOptions,
  log: Log,
): readonly string[] {
  if (!rolesFrom) return rolesIn(claims.realm_access)
  const logFailure = (error: unknown): void =>
    log.warn({ err: error }, 'realmgate: rolesFrom threw, so the caller has no roles')
  try {
    const roles: unknown = rolesFrom(claims)
    if (Array.isArray(roles)) return Object.freeze(roles.filter(isNonEmptyString))
    catchRejection(roles, logFailure)
  } catch (error) {
    logFailure(error)
  }
  return EMPTY_LIST
}

function parseScopes(claim: unknown): readonly string[] {
  if (typeof claim !== 'string') return EMPTY_LIST
  return stringsOf(Object.freeze(claim.split(' ')))
}

function clientRolesIn(resourceAccess: unknown): Principal['clientRoles'] {
  if (!isObject(resourceAccess)) return NO_ENTRIES
  return toRolesMap(
    Object.entries(resourceAccess).map(([clientId, access]) => [clientId, rolesIn(access)]),
  )
}

/**
 * Returns the realm roles in each organization, by the organization's alias. Depending on
 * Keycloak's mapper, the claim is an alias, an object keyed by alias, or a list of either.
 *
 * An organization's custom attributes appear beside its `realm_access`. Attribute values are always
 * arrays, and `rolesIn` ignores arrays, so an attribute named `realm_access` grants no roles.
 */
export function organizationsIn(claim: unknown): Principal['organizations'] {
  if (claim === undefined) return NO_ENTRIES
  const items = toList(claim)
  const detailed = items.filter(isObject).flatMap((item) => Object.entries(item))
  return toRolesMap([
    ...items.filter(isNonEmptyString).map((alias) => [alias, EMPTY_LIST] as const),
    ...detailed.flatMap(([alias, details]) =>
      isObject(details) ? [[alias, rolesIn(details.realm_access)] as const] : [],
    ),
  ])
}
