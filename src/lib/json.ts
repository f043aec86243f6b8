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

/** A prototype without members. V8 is much slower with objects whose prototype is `null`. */
const NO_MEMBERS = Object.freeze(Object.create(null)) as object

/** Copies an object into one that inherits nothing, so a name such as `constructor` is not found. */
export const asMap = <T extends object>(value: T): T =>
  Object.assign(Object.create(NO_MEMBERS) as object, value)

/**
 * Returns a deeply frozen copy of parsed JSON in which no object inherits anything, or `undefined`
 * if it nests too deeply. Parts that are frozen already are shared.
 */
export function frozenCopy<T extends object>(value: T, depth = 0): T | undefined {
  if (depth > MAX_DEPTH) return undefined
  if (Object.isFrozen(value)) return value
  const copy = (Array.isArray(value) ? value.slice() : asMap(value)) as Json
  for (const name of Array.isArray(copy) ? copy.keys() : Object.keys(copy)) {
    const item = copy[name]
    if (typeof item !== 'object' || item === null) continue
    if (!(copy[name] = frozenCopy(item, depth + 1))) return undefined
  }
  return Object.freeze(copy) as T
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
