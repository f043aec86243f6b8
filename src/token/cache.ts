import { LRUCache } from 'lru-cache'
import { isStillTrusted } from '../keycloak/realms/realm.js'
import { shortHashOf } from '../lib/short-hash.js'
import type { PresentedToken, VerifiedToken } from './verified-token.js'

/**
 * The cache's size limit is this many bytes times the `cacheSize` option. A typical Keycloak token
 * is a bit smaller.
 */
const BYTES_PER_ENTRY = 1400
const MIN_BYTES = 1024 * 1024

/**
 * An LRU cache of verified tokens, limited by count and by bytes.
 *
 * It has an admission filter: a token is cached at its second use, and its first use only records
 * a hash. Caching tokens that never come back would cost the garbage collector more than it saves.
 * The hash decides only whether a token is cached. It never replaces a signature check.
 */
export class TokenCache {
  /**
   * Keyed by a short hash of the token. `undefined` if `cacheSize` is 0, which disables the cache.
   */
  readonly #tokens: LRUCache<number, VerifiedToken> | undefined
  /**
   * The hashes of the tokens that have been used. The set is emptied when it reaches `cacheSize`,
   * which costs less than evicting hashes one by one.
   */
  readonly #hashesSeen = new Set<number>()
  readonly #toleranceSeconds: number

  constructor(size: number, toleranceSeconds: number) {
    this.#toleranceSeconds = toleranceSeconds
    if (size === 0) return
    this.#tokens = new LRUCache({ max: size, maxSize: Math.max(size * BYTES_PER_ENTRY, MIN_BYTES) })
  }

  /**
   * Returns the cached token. The token is evicted instead if it has expired, if its signing key is
   * no longer trusted, or if its realm's options have changed. The caller then verifies it in full,
   * which finds the reason for any refusal.
   */
  get(presented: PresentedToken): VerifiedToken | undefined {
    // The hash reads only the end of the text, so an Authorization header and its token have the
    // same hash.
    const hash = shortHashOf(presented.authorization ?? presented.token)
    const token = this.#tokens?.get(hash)
    if (!token || !isSameToken(token, presented)) return undefined
    const nowMs = Date.now()
    const hasExpired = nowMs >= (token.expiresAt + this.#toleranceSeconds) * 1000
    if (!hasExpired && isStillTrusted(token, nowMs)) return token
    this.#tokens?.delete(hash)
    return undefined
  }

  /**
   * Records a use of a token that has just been verified. Caches the token if it has been used
   * before.
   */
  offer(token: VerifiedToken): void {
    if (!this.#tokens) return
    const hash = shortHashOf(token.text)
    if (this.#hashesSeen.has(hash)) return this.set(token)
    if (this.#hashesSeen.size >= this.#tokens.max) this.#hashesSeen.clear()
    this.#hashesSeen.add(hash)
  }

  /**
   * Caches the token, bypassing the admission filter. `extraBytes` is the size of any data attached
   * to the token.
   */
  set(token: VerifiedToken, extraBytes = 0): void {
    const hash = shortHashOf(token.text)
    // lru-cache keeps the old size if the same value is set again.
    this.#tokens?.delete(hash)
    // The token's text is a slice of the header, so it keeps the whole header in memory.
    const size = (token.authorization ?? token.text).length + extraBytes
    this.#tokens?.set(hash, token, { size })
  }
}

/**
 * Whether a cache hit is the presented token, and not a hash collision. The whole Authorization
 * header is compared before the token, because V8 compares a string faster than a slice of one.
 */
function isSameToken(cached: VerifiedToken, { token, authorization }: PresentedToken): boolean {
  return (
    (authorization !== undefined && authorization === cached.authorization) || token === cached.text
  )
}
