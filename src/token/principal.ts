import { isObject, isText, type Json } from '../values.js'

/** A realm role by its name, or a client role. Names are opaque text. */
export type Role = string | { readonly client: string; readonly name: string }

/** A token's payload. Declare your own claims by augmenting this interface. */
export interface Claims {
  readonly [name: string]: unknown
}

/** The caller, deeply frozen. It does not hold the token, so it is safe to log or return. */
export interface Principal {
  readonly subject: string
  readonly username: string | undefined
  readonly email: string | undefined
  readonly issuer: string
  /** The client that the token was issued to: `azp`, or `client_id`. */
  readonly clientId: string | undefined
  /** Absent for service accounts. */
  readonly sessionId: string | undefined
  /** Realm roles. */
  readonly roles: readonly string[]
  /** Client roles, by client id. */
  readonly clientRoles: Readonly<Record<string, readonly string[]>>
  readonly groups: readonly string[]
  readonly scopes: readonly string[]
  /** When the token stops being accepted, in epoch seconds. */
  readonly expiresAt: number
  readonly claims: Claims
  readonly hasRole: (role: Role) => boolean
}

const NONE: readonly string[] = Object.freeze([])
const NO_CLIENT_ROLES = Object.freeze({})

const textOf = (value: unknown): string | undefined => (isText(value) ? value : undefined)

/** The strings of a frozen list. Anything else grants nothing: `'ADMIN'.includes('ADMIN')` must never be asked. */
export function textsOf(value: unknown): readonly string[] {
  if (!Array.isArray(value)) return NONE
  return value.every(isText) ? value : Object.freeze(value.filter(isText))
}

export const rolesIn = (access: unknown): readonly string[] => (isObject(access) ? textsOf(access.roles) : NONE)

export const clientOf = (claims: Json): unknown => claims.azp ?? claims.client_id

/** `claims` must be frozen already, and have passed the checks. */
export function createPrincipal(claims: Json, roles: readonly string[], expiresAt: number): Principal {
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
    groups: textsOf(claims.groups),
    scopes: scopesIn(claims.scope),
    expiresAt,
    claims,
    hasRole: (role: Role): boolean =>
      typeof role === 'string'
        ? roles.includes(role)
        : Object.hasOwn(clientRoles, role.client) && clientRoles[role.client]?.includes(role.name) === true,
  })
}

function clientRolesIn(access: unknown): Principal['clientRoles'] {
  if (!isObject(access)) return NO_CLIENT_ROLES
  return Object.freeze(Object.fromEntries(Object.entries(access).map(([client, granted]) => [client, rolesIn(granted)])))
}

// Most tokens have the scopes of the one before, and can share its list.
let lastScopes = { text: '', list: NONE }

function scopesIn(text: unknown): readonly string[] {
  if (typeof text !== 'string') return NONE
  if (text !== lastScopes.text) lastScopes = { text, list: textsOf(Object.freeze(text.split(' '))) }
  return lastScopes.list
}
