import { clientRequest, tokenEndpointOf } from './client-request.js'
import type { Fetch } from './options.js'
import type { Realm } from './realms/realm.js'
import { CallError, fetchJsonObject } from './transport.js'
import { isNonEmptyString, isFiniteNumber, type Json } from '../lib/json.js'

/** A new token also reads Keycloak's clock again. */
const MAX_USE_SECONDS = 60

/** Gives the least and the most that can have passed. Our clock can be set, and the monotonic one stops while the machine sleeps. */
function stopwatch(): () => { leastMs: number; mostMs: number } {
  const [wallMs, monotonicMs] = [Date.now(), performance.now()]
  return () => {
    const passed = [Date.now() - wallMs, performance.now() - monotonicMs]
    return { leastMs: Math.max(Math.min(...passed), 0), mostMs: Math.max(...passed) }
  }
}

/** A token of the `introspection` client's service account. Its `iat` is how we know the time at Keycloak, which sends no Date header. */
export interface ServiceToken {
  readonly text: string
  readonly isDue: () => boolean
  /** Keycloak's clock stands between these two. */
  readonly earliestNowMs: () => number
  readonly latestNowMs: () => number
}

export async function fetchServiceToken(
  realm: Realm,
  fetcher: Fetch | undefined,
  signal: AbortSignal,
  scope?: string,
): Promise<ServiceToken> {
  const url = tokenEndpointOf(realm)
  const request = clientRequest(
    realm.options,
    new URLSearchParams({ grant_type: 'client_credentials', ...(scope && { scope }) }),
  )
  const sinceAsked = stopwatch()
  const { access_token: text, expires_in: lifeSeconds } = await fetchJsonObject(fetcher, url, {
    ...request,
    signal,
  })
  const sinceAnswered = stopwatch()
  const issuedAt = isNonEmptyString(text) ? unverifiedClaimsOf(text).iat : undefined
  if (!isNonEmptyString(text) || !isFiniteNumber(issuedAt))
    throw new CallError(
      url,
      'gave no token with an iat',
      'Something other than Keycloak answers there.',
    )
  const useMs =
    Math.min(isFiniteNumber(lifeSeconds) ? lifeSeconds / 2 : Infinity, MAX_USE_SECONDS) * 1000
  return {
    text,
    isDue: () => sinceAsked().mostMs >= useMs,
    earliestNowMs: () => issuedAt * 1000 + sinceAnswered().leastMs,
    // `iat` is rounded down.
    latestNowMs: () => (issuedAt + 1) * 1000 + sinceAsked().mostMs,
  }
}

/** Only for a JWT that came straight from Keycloak, in answer to our own call. */
export function unverifiedClaimsOf(token: string): Json {
  try {
    return {
      ...(JSON.parse(Buffer.from(token.split('.')[1] ?? '', 'base64url').toString()) as Json),
    }
  } catch {
    return {}
  }
}
