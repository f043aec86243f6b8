/**
 * Returns a function that calls `create` at its first call, and then always returns that result.
 */
export function once<T extends object>(create: () => T): () => T {
  let value: T | undefined
  return () => (value ??= create())
}
