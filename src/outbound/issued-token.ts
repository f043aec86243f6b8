// A token that Keycloak has issued to this API, for a call to another API.
import * as v from 'valibot'
import { ADMIN_SCOPE } from '../keycloak/admin-scopes.js'
import type { TokenResponse } from '../keycloak/token-request.js'
import type { Json } from '../lib/json.js'
import { scopeToken } from '../lib/schema.js'
import { show } from '../lib/show.js'
import { Refusal } from '../refusal.js'

/** A cached token is handed out until this long before it expires, so that the call can use it. */
const MARGIN_SECONDS = 30
/** A short-lived token has this share of its lifetime as its margin. */
const MAX_MARGIN_SHARE = 0.25

export interface IssuedToken {
  /** The encoded JWT. */
  readonly text: string
  // These are epoch milliseconds on this server's clock, which may differ from Keycloak's.
  readonly requestedAtMs: number
  readonly usableUntilMs: number
  readonly expiresAtMs: number
}

/**
 * A time before `requestedAtMs` means that the clock was set back, so the token's age is unknown.
 */
export const isBefore = (deadlineMs: number, { requestedAtMs }: IssuedToken): boolean =>
  Date.now() >= requestedAtMs && Date.now() < deadlineMs

export const scopesSchema = v.optional(
  v.array(
    v.pipe(
      scopeToken,
      v.notValue(
        ADMIN_SCOPE,
        `must not be ${ADMIN_SCOPE}, which would let the other API use Keycloak's admin API. For that API, call serviceToken({ admin: true })`,
      ),
    ),
    'must be a list',
  ),
  [],
)

/** Returns the `scope` parameter, which is the same for the same scopes in any order. */
export const toScopeParameter = (scopes: readonly string[]): string =>
  [...new Set(scopes)].sort().join(' ')

export function toIssuedToken({
  text,
  lifetimeSeconds,
  requestedAtMs,
}: TokenResponse): IssuedToken {
  // Keycloak counts the lifetime from the start of the current second.
  const lifetime = lifetimeSeconds - 1
  const margin = Math.min(MARGIN_SECONDS, lifetime * MAX_MARGIN_SHARE)
  return {
    text,
    requestedAtMs,
    usableUntilMs: requestedAtMs + (lifetime - margin) * 1000,
    expiresAtMs: requestedAtMs + lifetime * 1000,
  }
}

/**
 * Keycloak starts a `jti` with three two-letter codes, and the second is `lt` for a lightweight
 * token. Older versions do not, and their lightweight tokens have neither a subject nor roles.
 */
const isLightweight = ({ jti, azp, sub, realm_access, resource_access }: Json): boolean =>
  /^..lt..:/.test(String(jti)) ||
  (azp !== undefined && (sub ?? realm_access ?? resource_access) === undefined)

/** A lightweight token hides its roles and organizations from us, but not from the other API. */
export const refuseIfLightweight = (claims: Json, clientId: string): Refusal | undefined =>
  isLightweight(claims)
    ? new Refusal('issuer_unavailable', {
        expected: 'a token that shows its roles',
        actual: 'a lightweight token',
        hint: `Turn off "Always use lightweight access token" under Clients > ${show(clientId)} > Advanced, so that Realmgate can see what the token grants.`,
      })
    : undefined
