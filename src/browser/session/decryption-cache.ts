import { LRUCache } from 'lru-cache'
import { copyString } from '../../lib/copy.js'
import type { MaybePromise } from '../../lib/maybe-promise.js'
import { shortHashOf } from '../../lib/short-hash.js'
import type { Session } from './session.js'

/** Text allowed for each place: a little more than a usual cookie and the tokens in it. */
const BYTES_PER_PLACE = 5000
const MIN_BYTES = 1024 * 1024

/** Remembers what `decrypt` gives for a text, and nothing else: no expiry is judged here. */
export function withDecryptionCache<T extends Session>(
  decrypt: (text: string) => Promise<T | undefined>,
  size: number,
): (text: string) => MaybePromise<T | undefined> {
  if (size === 0) return decrypt
  const known = new LRUCache<number, { text: string; value: T }>({
    max: size,
    maxSize: Math.max(size * BYTES_PER_PLACE, MIN_BYTES),
  })

  async function learn(text: string): Promise<T | undefined> {
    const value = await decrypt(text)
    if (!value) return undefined
    const bytes = text.length + value.accessToken.length + (value.refreshToken?.length ?? 0)
    known.set(shortHashOf(text), { text: copyString(text), value }, { size: bytes })
    return value
  }

  return (text) => {
    const candidate = known.get(shortHashOf(text))
    return candidate?.text === text ? candidate.value : learn(text)
  }
}
