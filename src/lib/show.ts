// Formats values for log lines and error messages.
import { isFiniteNumber } from './json.js'

const MAX_SHOWN_LENGTH = 300
const MAX_SHOWN_ITEMS = 50

/**
 * Formats an untrusted value as short, quoted text. Nested objects are not expanded, so deep
 * nesting cannot overflow the stack.
 */
export function show(value: unknown): string {
  if (value === undefined) return 'nothing'
  const showShallow = (item: unknown): string => {
    if (typeof item === 'object' && item !== null) return '{…}'
    return ['function', 'symbol', 'bigint'].includes(typeof item)
      ? `a ${typeof item}`
      : JSON.stringify(item)
  }
  const text = Array.isArray(value)
    ? `[${value.slice(0, MAX_SHOWN_ITEMS).map(showShallow).join(', ')}]`
    : showShallow(value)
  return text.length > MAX_SHOWN_LENGTH ? `${text.slice(0, MAX_SHOWN_LENGTH)}…` : text
}

/** Formats epoch seconds as an ISO 8601 time. Any other value is formatted with `show`. */
export function showTime(seconds: unknown): string {
  const date = new Date(isFiniteNumber(seconds) ? seconds * 1000 : NaN)
  return Number.isNaN(date.getTime()) ? show(seconds) : date.toISOString().replace(/\.\d+Z$/, 'Z')
}

/** Returns the message of an error. Any other thrown value is formatted with `show`. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : show(error)
}
