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
