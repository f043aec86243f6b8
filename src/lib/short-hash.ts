/**
 * A fast cache key: a hash of six characters near the end of the text, where a JWT has its
 * signature and an encrypted cookie its authentication tag. Hashing the whole text would cost more
 * than the rest of a cache look-up.
 *
 * The hash is not collision-resistant, so the caller must compare the whole text after a cache hit.
 */
export function shortHashOf(text: string): number {
  let hash = 0
  for (let index = text.length - 10; index < text.length - 4; index++) {
    // Thirty bits, so that V8 stores the number without allocating.
    hash = (Math.imul(hash, 67) + text.charCodeAt(index)) & 0x3fffffff
  }
  return hash
}
