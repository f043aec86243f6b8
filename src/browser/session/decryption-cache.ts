import { LRUCache } from 'lru-cache'
import { copyString } from '../../lib/copy-string.js'
import { shortHashOf } from '../../lib/short-hash.js'
import type { Session } from './session.js'

/** The size budget for each entry: a little more than a typical cookie plus the tokens in it. */
const BYTES_PER_ENTRY = 5000
const MIN_CACHE_BYTES = 1024 * 1024

/** Only decryption is cached, so a session that is returned may have expired. */
export class DecryptionCache<T extends Session> {
  readonly #decrypt: (sealed: string) => Promise<T | undefined>
  readonly #cache: LRUCache<number, { sealed: string; session: T }> | undefined

  /** A `maxEntries` of 0 disables the cache. */
  constructor(decrypt: (sealed: string) => Promise<T | undefined>, maxEntries: number) {
    this.#decrypt = decrypt
    const maxSize = Math.max(maxEntries * BYTES_PER_ENTRY, MIN_CACHE_BYTES)
    this.#cache = maxEntries > 0 ? new LRUCache({ max: maxEntries, maxSize }) : undefined
  }

  get(sealed: string): T | undefined {
    const entry = this.#cache?.get(shortHashOf(sealed))
    // Short hashes can collide, so the whole string is compared.
    return entry?.sealed === sealed ? entry.session : undefined
  }

  async open(sealed: string): Promise<T | undefined> {
    const cached = this.get(sealed)
    if (cached) return cached
    const session = await this.#decrypt(sealed)
    if (!session) return undefined
    const size = sealed.length + session.accessToken.length + (session.refreshToken?.length ?? 0)
    this.#cache?.set(shortHashOf(sealed), { sealed: copyString(sealed), session }, { size })
    return session
  }
}
