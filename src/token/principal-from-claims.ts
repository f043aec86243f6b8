import type { RealmOptions } from '../keycloak/options.js'
import { deepFreeze, isObject, isNonEmptyString, type Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import type { Log } from '../lib/log.js'
import type { Principal, Role } from '../principal.js'
import type { Refusal } from '../refusal.js'
import { malformed } from './decode.js'

const NONE: readonly string[] = Object.freeze([])
const NO_ENTRIES = Object.freeze({})

const textOf = (value: unknown): string | undefined => (isNonEmptyString(value) ? value : undefined)

/** The strings of a frozen list. Anything else grants nothing: `'ADMIN'.includes('ADMIN')` must never be asked. */
export function stringsOf(value: unknown): readonly string[] {
  if (!Array.isArray(value)) return NONE
  return value.every(isNonEmptyString) ? value : Object.freeze(value.filter(isNonEmptyString))
}

export const rolesIn = (access: unknown): readonly string[] =>
  isObject(access) ? stringsOf(access.roles) : NONE

export const clientOf = (claims: Json): unknown => claims.azp ?? claims.client_id

/** `claims` must have passed the checks. They are frozen here, since requests with the same token share the principal. */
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
    username: textOf(claims.preferred_username),
    email: textOf(claims.email),
    issuer: claims.iss as string,
    clientId: textOf(clientOf(claims)),
    sessionId: textOf(claims.sid),
    roles,
    clientRoles,
    organizations: organizationsIn(claims.organization),
    groups: stringsOf(claims.groups),
    scopes: sharedScopes(claims.scope),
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

/** Most tokens have the scopes of the one before, and can share its list. */
function sharedScopes(text: unknown): readonly string[] {
  if (typeof text !== 'string') return NONE
  if (text !== lastScopes.text)
    lastScopes = { text, list: stringsOf(Object.freeze(text.split(' '))) }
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

/** An alias, an object by alias, or a list of either, as the mapper is set. Attributes are lists, so none passes for `realm_access`. */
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
