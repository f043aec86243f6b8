import { LRUCache } from 'lru-cache'

/** Token text allowed for each place in the cache: a little more than Keycloak's usual token. */
const BYTES_PER_PLACE = 1400
const MIN_BYTES = 1024 * 1024

interface Entry {
  readonly token: string
  /** The whole Authorization header, if the token came as `Bearer` in one. */
  readonly authorization: string | undefined
}

/** A small integer from the end of the signature, which is random. Hashing the whole token would cost more than the rest of the look-up. */
function slotOf(text: string): number {
  let slot = 0
  for (let at = text.length - 10; at < text.length - 4; at++) slot = (Math.imul(slot, 67) + text.charCodeAt(at)) & 0x3fffffff
  return slot
}

/** Verified tokens, bounded by count and by bytes. A slot only finds a candidate: the whole text must be equal. */
export class TokenCache<T extends Entry> {
  readonly #entries: LRUCache<number, T>

  constructor(size: number) {
    this.#entries = new LRUCache({ max: size, maxSize: Math.max(size * BYTES_PER_PLACE, MIN_BYTES) })
  }

  byToken(token: string): T | undefined {
    const entry = this.#entries.get(slotOf(token))
    return entry?.token === token ? entry : undefined
  }

  /** Faster than cutting the token out: V8 compares whole strings much more quickly than slices. */
  byHeader(authorization: string): T | undefined {
    const entry = this.#entries.get(slotOf(authorization))
    return entry?.authorization === authorization ? entry : undefined
  }

  add(entry: T, extraBytes = 0): void {
    // A token that was cut from a header keeps the whole header alive.
    this.#entries.set(slotOf(entry.token), entry, { size: (entry.authorization ?? entry.token).length + extraBytes })
  }

  delete(entry: T): void {
    this.#entries.delete(slotOf(entry.token))
  }
}
