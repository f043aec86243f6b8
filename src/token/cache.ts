import { LRUCache } from 'lru-cache'
import type { VerifiedToken } from './verified-token.js'

/** Token text allowed for each place in the cache: a little more than Keycloak's usual token. */
const BYTES_PER_PLACE = 1400
const MIN_BYTES = 1024 * 1024

/** A small integer from the end of the signature, which is random. Hashing the whole token would cost more than the rest of the look-up. */
function shortHashOf(text: string): number {
  let hash = 0
  for (let at = text.length - 10; at < text.length - 4; at++) hash = (Math.imul(hash, 67) + text.charCodeAt(at)) & 0x3fffffff
  return hash
}

/** Verified tokens, bounded by count and by bytes. */
export class TokenCache {
  readonly #tokens: LRUCache<number, VerifiedToken> | undefined
  readonly #toleranceSeconds: number

  constructor(size: number, toleranceSeconds: number) {
    this.#tokens = size > 0 ? new LRUCache({ max: size, maxSize: Math.max(size * BYTES_PER_PLACE, MIN_BYTES) }) : undefined
    this.#toleranceSeconds = toleranceSeconds
  }

  /** Only a token that would pass again. For any other, verifying it anew finds the reason. */
  get(text: string): VerifiedToken | undefined {
    const token = this.#tokens?.get(shortHashOf(text))
    // The hash only finds a candidate.
    if (token?.text !== text) return undefined
    const { expiresAt, key, realm } = token
    const nowMs = Date.now()
    if (nowMs < (expiresAt + this.#toleranceSeconds) * 1000 && !key.removed && !realm.outdated && realm.keys.isUsable(nowMs)) return token
    this.#tokens?.delete(shortHashOf(text))
    return undefined
  }

  /** `extraBytes` is for what the entry holds beyond the token's own claims. */
  add(token: VerifiedToken, extraBytes = 0): void {
    const hash = shortHashOf(token.text)
    // Otherwise an entry that is there already would keep its old size.
    this.#tokens?.delete(hash)
    this.#tokens?.set(hash, token, { size: token.text.length + extraBytes })
  }
}
