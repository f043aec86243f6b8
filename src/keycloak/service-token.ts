import { clientOf, tokenEndpointOf, type Realm } from './realms/realm.js'
import { CallError, NOT_KEYCLOAK_HINT } from './transport.js'
import { isNonEmptyString, isFiniteNumber, type Json } from '../lib/json.js'

/**
 * Tokens are renewed at least this often, which also refreshes the estimate of Keycloak's clock.
 */
const MAX_REUSE_SECONDS = 60

/**
 * Returns a function that reports lower and upper bounds on the elapsed time. Neither clock is
 * exact: the wall clock can be adjusted, and the monotonic clock stops while the machine sleeps.
 */
function startStopwatch(): () => { minMs: number; maxMs: number } {
  const wallMs = Date.now()
  const monotonicMs = performance.now()
  return () => {
    const elapsedMs = [Date.now() - wallMs, performance.now() - monotonicMs]
    return { minMs: Math.max(Math.min(...elapsedMs), 0), maxMs: Math.max(...elapsedMs) }
  }
}

/**
 * The plugin's own access token. The `introspection` option names a Keycloak client, and the token
 * belongs to that client's service account. Keycloak sends no `Date` header, so the token's `iat`
 * is also used to estimate Keycloak's clock.
 */
export interface ServiceToken {
  /** The encoded JWT. */
  readonly text: string
  /** Whether the token should be replaced with a new one. */
  readonly needsRenewal: () => boolean
  /** The lower bound on Keycloak's current time, in epoch milliseconds. */
  readonly earliestNowMs: () => number
  /** The upper bound on Keycloak's current time, in epoch milliseconds. */
  readonly latestNowMs: () => number
}

export async function fetchServiceToken(
  realm: Realm,
  signal: AbortSignal,
  scope?: string,
): Promise<ServiceToken> {
  const url = tokenEndpointOf(realm)
  const form = { grant_type: 'client_credentials', ...(scope && { scope }) }
  const sinceRequest = startStopwatch()
  const response = await clientOf(realm).postForObject(url, form, signal)
  const { access_token: text, expires_in: lifetimeSeconds } = response
  const sinceResponse = startStopwatch()
  const issuedAt = isNonEmptyString(text) ? unverifiedClaimsOf(text).iat : undefined
  if (!isNonEmptyString(text) || !isFiniteNumber(issuedAt)) {
    throw new CallError(url, 'did not return a token with an iat claim', NOT_KEYCLOAK_HINT)
  }
  // Renew halfway through the token's lifetime, or sooner.
  const renewAfterMs =
    Math.min(isFiniteNumber(lifetimeSeconds) ? lifetimeSeconds / 2 : Infinity, MAX_REUSE_SECONDS) *
    1000
  return {
    text,
    needsRenewal: () => sinceRequest().maxMs >= renewAfterMs,
    earliestNowMs: () => issuedAt * 1000 + sinceResponse().minMs,
    // `iat` is rounded down to whole seconds, so the upper bound adds one second.
    latestNowMs: () => (issuedAt + 1) * 1000 + sinceRequest().maxMs,
  }
}

/**
 * Decodes a JWT's payload without verifying the signature. Use this only for a JWT that Keycloak
 * returned directly to the plugin.
 */
export function unverifiedClaimsOf(token: string): Json {
  try {
    return {
      ...(JSON.parse(Buffer.from(token.split('.')[1] ?? '', 'base64url').toString()) as Json),
    }
  } catch {
    return {}
  }
}
