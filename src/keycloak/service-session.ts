// A service account's token for Keycloak's own APIs, and its reuse.
import { isDeepStrictEqual } from 'node:util'
import { isFiniteNumber, type Json } from '../lib/json.js'
import { requestToken, type TokenEndpoint } from './token-request.js'
import { CallError, NOT_KEYCLOAK_HINT } from './transport.js'

/** A token is renewed at least this often, which also refreshes the estimate of Keycloak's clock. */
const MAX_REUSE_SECONDS = 60

/** Keycloak sends no `Date` header, so the token's `iat` also serves to estimate Keycloak's clock. */
export interface ServiceToken {
  /** The encoded JWT. */
  readonly text: string
  readonly claims: Json
  /** The optional client scopes that it was requested with. */
  readonly scopes: readonly string[]
  readonly needsRenewal: () => boolean
  /** The bounds on Keycloak's current time, in epoch milliseconds. */
  readonly earliestNowMs: () => number
  readonly latestNowMs: () => number
}

export interface ServiceAccount {
  /** Without `scopes`, it finds out which scopes the client has for the API, and requests those. */
  readonly signIn: (scopes?: readonly string[]) => Promise<ServiceToken>
  /** Whether the work may have failed because its token has been revoked or is out of date. */
  readonly mayBeTokenProblem: (error: unknown) => boolean
  /** Whether the sign-in or the work may have failed for lack of the right scopes. */
  readonly mayBeScopeProblem?: (error: unknown) => boolean
}

/** Keeps a token between calls. "Sign out all" revokes it too, so only a new token's failure counts. */
export class ServiceSession {
  #token: ServiceToken | undefined
  #scopes: readonly string[] = []

  async use<T>(account: ServiceAccount, work: (token: ServiceToken) => Promise<T>): Promise<T> {
    try {
      if (this.#token && !this.#token.needsRenewal()) return await work(this.#token)
    } catch (error) {
      if (!account.mayBeTokenProblem(error)) throw error
    }
    // Each scope that the client lacks leaves an error in the realm's events. So the first attempt
    // repeats the last choice, which is initially no scope.
    const firstChoice = this.#scopes
    try {
      return await work(await this.#signIn(account, firstChoice))
    } catch (error) {
      if (account.mayBeTokenProblem(error)) this.#token = undefined
      if (!account.mayBeScopeProblem?.(error)) throw error
      const token = await this.#signIn(account)
      if (!isDeepStrictEqual(token.scopes, firstChoice)) return work(token)
      this.#token = undefined
      throw error
    }
  }

  async #signIn(account: ServiceAccount, scopes?: readonly string[]): Promise<ServiceToken> {
    this.#token = undefined
    const token = await account.signIn(scopes)
    this.#scopes = token.scopes
    return (this.#token = token)
  }
}

export async function fetchServiceToken(
  endpoint: TokenEndpoint,
  scopes: readonly string[] = [],
): Promise<ServiceToken> {
  const sinceRequest = startStopwatch()
  const { text, claims, lifetimeSeconds } = await requestToken(endpoint, scopes.join(' '))
  const sinceResponse = startStopwatch()
  const { iat } = claims
  if (!isFiniteNumber(iat)) {
    throw new CallError(endpoint.url, 'did not return a token with an iat claim', NOT_KEYCLOAK_HINT)
  }
  const renewAfterMs = Math.min(lifetimeSeconds / 2, MAX_REUSE_SECONDS) * 1000
  return {
    text,
    claims,
    scopes,
    needsRenewal: () => sinceRequest().maxMs >= renewAfterMs,
    earliestNowMs: () => iat * 1000 + sinceResponse().minMs,
    // `iat` is rounded down to whole seconds, so the upper bound adds one second.
    latestNowMs: () => (iat + 1) * 1000 + sinceRequest().maxMs,
  }
}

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
