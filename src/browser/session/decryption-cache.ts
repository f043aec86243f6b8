import { LRUCache } from 'lru-cache'
import { copyString } from '../../lib/copy-string.js'
import type { MaybePromise } from '../../lib/maybe-promise.js'
import { shortHashOf } from '../../lib/short-hash.js'
import type { Session } from './session.js'

/** The size budget for each entry: a little more than a typical cookie plus the tokens in it. */
const BYTES_PER_ENTRY = 5000
const MIN_CACHE_BYTES = 1024 * 1024

/**
 * Wraps `decrypt` in an LRU cache. Only decryption is cached, so the session that is returned may
 * have expired. `sealed` is an encrypted session. A `maxEntries` of 0 disables the cache.
 */
export function withDecryptionCache<T extends Session>(
  decrypt: (sealed: string) => Promise<T | undefined>,
  maxEntries: number,
): (sealed: string) => MaybePromise<T | undefined> {
  if (maxEntries === 0) return decrypt
  const cache = new LRUCache<number, { sealed: string; session: T }>({
    max: maxEntries,
    maxSize: Math.max(maxEntries * BYTES_PER_ENTRY, MIN_CACHE_BYTES),
  })

  async function decryptAndCache(sealed: string): Promise<T | undefined> {
    const session = await decrypt(sealed)
    if (!session) return undefined
    const bytes = sealed.length + session.accessToken.length + (session.refreshToken?.length ?? 0)
    cache.set(shortHashOf(sealed), { sealed: copyString(sealed), session }, { size: bytes })
    return session
  }

  return (sealed) => {
    const entry = cache.get(shortHashOf(sealed))
    // Short hashes can collide, so the whole string is compared.
    return entry?.sealed === sealed ? entry.session : decryptAndCache(sealed)
  }
}
