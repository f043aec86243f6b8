// Type guards and helpers for parsed JSON, whose shape cannot be trusted.

/** A parsed JSON object, never an array or a primitive. */
export type Json = Record<string, unknown>

export function isObject(value: unknown): value is Json {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

export function isNonEmptyString(value: unknown): value is string {
  return typeof value === 'string' && value !== ''
}

export function isFiniteNumber(value: unknown): value is number {
  return typeof value === 'number' && Number.isFinite(value)
}

const MAX_DEPTH = 32

/**
 * Recursively freezes plain data. Returns false if the data nests deeper than `MAX_DEPTH`, because
 * code that traverses such data could overflow the stack.
 */
export function deepFreeze(value: object, depth = 0): boolean {
  if (depth > MAX_DEPTH) return false
  for (const item of (Array.isArray(value) ? value : Object.values(value)) as unknown[]) {
    if (typeof item === 'object' && item !== null && !deepFreeze(item, depth + 1)) return false
  }
  Object.freeze(value)
  return true
}

/**
 * Removes the prototype of each object in parsed JSON, so that a name such as `constructor` is found
 * only if the JSON has it. Arrays keep their methods.
 */
export function withoutPrototypes<T>(value: T, depth = 0): T {
  if (typeof value !== 'object' || value === null || depth > MAX_DEPTH) return value
  if (!Array.isArray(value)) Object.setPrototypeOf(value, null)
  for (const item of Object.values(value)) withoutPrototypes(item, depth + 1)
  return value
}

/** Returns the named fields of an object, and no others. */
export const pick = <T>(
  values: Record<string, T> | undefined,
  names: readonly string[],
): Record<string, T> =>
  Object.fromEntries(Object.entries(values ?? {}).filter(([name]) => names.includes(name)))

/** Orders text by its code units, so that the result is the same in every locale. */
export const compareText = (a: string, b: string): number => Number(a > b) - Number(a < b)

/** Sorts items by their JSON text. An object's first field therefore decides. */
export const sortedByJson = <T>(items: readonly T[]): T[] =>
  items
    .map((item) => ({ item, text: JSON.stringify(item) }))
    .sort((a, b) => compareText(a.text, b.text))
    .map(({ item }) => item)

/** Returns a copy of an object with its keys in order. Any other value is returned as it is. */
export const withSortedKeys = (value: unknown): unknown =>
  isObject(value)
    ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => compareText(a, b)))
    : value
