import { LRUCache } from 'lru-cache'
import { copyOf } from '../lib/copy.js'
import type { Eventually } from '../lib/eventually.js'
import type { Seal } from './seal.js'
import type { Session } from './session.js'

/** Text allowed for each place: a little more than a usual cookie and the tokens in it. */
const BYTES_PER_PLACE = 5000
const MIN_BYTES = 1024 * 1024
/** The JWE's tag. */
const KEY_LENGTH = 22

/** `seal.read`, which remembers what it has decrypted and nothing else: no expiry is judged here. */
export function rememberingReads<T extends Session>(seal: Seal<T>, size: number): (text: string) => Eventually<T | undefined> {
  if (size === 0) return seal.read
  const known = new LRUCache<string, { text: string; value: T }>({ max: size, maxSize: Math.max(size * BYTES_PER_PLACE, MIN_BYTES) })

  async function read(given: string): Promise<T | undefined> {
    const value = await seal.read(given)
    if (!value) return undefined
    const text = copyOf(given)
    known.set(
      text.slice(-KEY_LENGTH),
      { text, value },
      { size: text.length + value.accessToken.length + (value.refreshToken?.length ?? 0) },
    )
    return value
  }

  return (text) => {
    // The end only finds a candidate, which must be equal throughout.
    const candidate = known.get(text.slice(-KEY_LENGTH))
    return candidate?.text === text ? candidate.value : read(text)
  }
}
