import { LRUCache } from 'lru-cache'
import { isStillTrusted } from '../keycloak/realms/realm.js'
import { shortHashOf } from '../lib/short-hash.js'
import type { Signer } from './signer-cache.js'
import type { PresentedToken, VerifiedToken } from './verified-token.js'

/** Token text allowed for each place in the cache: a little more than Keycloak's usual token. */
const BYTES_PER_PLACE = 1400
const MIN_BYTES = 1024 * 1024

/** A token that has passed, without its claims. Keeping those costs the garbage collector more than reading them again does. */
export type UsedOnce = Pick<
  VerifiedToken,
  'text' | 'authorization' | 'realm' | 'key' | 'expiresAt'
> & { readonly signer: Signer }

/** Verified tokens, bounded by count and by bytes. */
export class TokenCache {
  readonly #tokens: LRUCache<number, VerifiedToken | UsedOnce> | undefined
  readonly #toleranceSeconds: number

  constructor(size: number, toleranceSeconds: number) {
    this.#tokens =
      size > 0
        ? new LRUCache({ max: size, maxSize: Math.max(size * BYTES_PER_PLACE, MIN_BYTES) })
        : undefined
    this.#toleranceSeconds = toleranceSeconds
  }

  /** Only a token that would pass again. For any other, verifying it anew finds the reason. */
  get({ token: text, authorization }: PresentedToken): VerifiedToken | UsedOnce | undefined {
    const token = this.#tokens?.get(shortHashOf(authorization ?? text))
    // V8 compares whole headers faster than parts of them.
    if (
      !token ||
      !(
        (authorization !== undefined && authorization === token.authorization) ||
        text === token.text
      )
    )
      return undefined
    const nowMs = Date.now()
    if (nowMs < (token.expiresAt + this.#toleranceSeconds) * 1000 && isStillTrusted(token, nowMs))
      return token
    this.#tokens?.delete(shortHashOf(text))
    return undefined
  }

  add(token: VerifiedToken | UsedOnce, extraBytes = 0): void {
    // A token that was cut from a header keeps the whole header alive.
    this.#tokens?.set(shortHashOf(token.text), token, {
      size: (token.authorization ?? token.text).length + extraBytes,
    })
  }

  /** For an entry that has come to hold more than the token's own claims. */
  updateSize(token: VerifiedToken, extraBytes: number): void {
    this.#tokens?.delete(shortHashOf(token.text))
    this.add(token, extraBytes)
  }
}
