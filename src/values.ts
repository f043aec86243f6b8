export type Json = Record<string, unknown>

/** A result that is at hand without a promise whenever nothing has to be fetched. */
export type Eventually<T> = T | Promise<T>

export function andThen<T, U>(value: Eventually<T>, next: (value: T) => Eventually<U>): Eventually<U> {
  return value instanceof Promise ? value.then(next) : next(value)
}

export function isObject(value: unknown): value is Json {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

export function isText(value: unknown): value is string {
  return typeof value === 'string' && value !== ''
}

export function isTime(value: unknown): value is number {
  return typeof value === 'number' && Number.isFinite(value)
}

export function toList<T>(value: T | readonly T[] | undefined): readonly T[] {
  if (value === undefined) return []
  return Array.isArray(value) ? (value as readonly T[]) : [value as T]
}

const MAX_SHOWN_LENGTH = 300

/** A value from outside as short, quoted text. It does not descend, so no nesting can overflow it. */
export function show(value: unknown): string {
  if (value === undefined) return 'nothing'
  const flat = (item: unknown): string => (typeof item === 'object' && item !== null ? '{…}' : JSON.stringify(item))
  const text = Array.isArray(value) ? `[${value.slice(0, 50).map(flat).join(', ')}]` : flat(value)
  return text.length > MAX_SHOWN_LENGTH ? `${text.slice(0, MAX_SHOWN_LENGTH)}…` : text
}

export function showTime(seconds: unknown): string {
  const date = new Date(isTime(seconds) ? seconds * 1000 : NaN)
  return Number.isNaN(date.getTime()) ? show(seconds) : date.toISOString().replace(/\.\d+Z$/, 'Z')
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : show(error)
}

const MAX_DEPTH = 32

/** Freezes plain data throughout. False if it nests so deeply that code which walks it could overflow the stack. */
export function deepFreeze(value: object, depth = 0): boolean {
  if (depth > MAX_DEPTH) return false
  for (const item of (Array.isArray(value) ? value : Object.values(value)) as unknown[]) {
    if (typeof item === 'object' && item !== null && !deepFreeze(item, depth + 1)) return false
  }
  Object.freeze(value)
  return true
}

// Not so under `node --frozen-intrinsics`.
const CAN_LIMIT_STACK_TRACES = Object.getOwnPropertyDescriptor(Error, 'stackTraceLimit')?.writable === true

/** Gives the limit as it was, which the caller must put back before any other code runs. */
export function limitStackTraces(frames: number): number {
  const before = Error.stackTraceLimit
  if (CAN_LIMIT_STACK_TRACES) Error.stackTraceLimit = frames
  return before
}
