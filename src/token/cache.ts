import { LRUCache } from 'lru-cache'

/** Token text allowed for each place in the cache: a little more than Keycloak's usual token. */
const BYTES_PER_PLACE = 1400
const MIN_BYTES = 1024 * 1024

export interface TokenCache<T> {
  get: (token: string) => T | undefined
  set: (entry: T) => void
  delete: (token: string) => void
}

/** A small integer from the end of the signature, which is random. Hashing the whole token would cost more than the rest of the look-up. */
function slotOf(token: string): number {
  let slot = 0
  for (let at = token.length - 12; at < token.length - 4; at++) slot = (Math.imul(slot, 67) + token.charCodeAt(at)) & 0x3fffffff
  return slot
}

/** Verified tokens, bounded by count and by bytes. The slot only finds a candidate: the whole token must be equal. */
export function createTokenCache<T extends { readonly token: string }>(size: number): TokenCache<T> | undefined {
  if (size === 0) return undefined
  const entries = new LRUCache<number, T>({
    max: size,
    maxSize: Math.max(size * BYTES_PER_PLACE, MIN_BYTES),
    sizeCalculation: (entry) => entry.token.length,
  })
  return {
    get(token) {
      const entry = entries.get(slotOf(token))
      return entry?.token === token ? entry : undefined
    },
    set: (entry) => void entries.set(slotOf(entry.token), entry),
    delete: (token) => void entries.delete(slotOf(token)),
  }
}
