/** Wraps a single value in a list. A list is returned as it is, and `undefined` becomes `[]`. */
export function toList<T>(value: T | readonly T[] | undefined): readonly T[] {
  if (value === undefined) return []
  return Array.isArray(value) ? (value as readonly T[]) : [value as T]
}
