/**
 * A small integer from near the end of a text, where a token has its signature and a sealed cookie its tag, both random.
 * Hashing the whole would cost more than the rest of a look-up. It only finds a candidate, which must be equal throughout.
 */
export function shortHashOf(text: string): number {
  let hash = 0
  for (let at = text.length - 10; at < text.length - 4; at++)
    hash = (Math.imul(hash, 67) + text.charCodeAt(at)) & 0x3fffffff
  return hash
}
