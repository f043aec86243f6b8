// Values as text for a log or a message.
import { isFiniteNumber } from './json.js'

const MAX_SHOWN_LENGTH = 300

/** A value from outside as short, quoted text. It does not descend, so no nesting can overflow it. */
export function show(value: unknown): string {
  if (value === undefined) return 'nothing'
  const flat = (item: unknown): string => {
    if (typeof item === 'object' && item !== null) return '{…}'
    return ['function', 'symbol', 'bigint'].includes(typeof item)
      ? `a ${typeof item}`
      : JSON.stringify(item)
  }
  const text = Array.isArray(value) ? `[${value.slice(0, 50).map(flat).join(', ')}]` : flat(value)
  return text.length > MAX_SHOWN_LENGTH ? `${text.slice(0, MAX_SHOWN_LENGTH)}…` : text
}

export function showTime(seconds: unknown): string {
  const date = new Date(isFiniteNumber(seconds) ? seconds * 1000 : NaN)
  return Number.isNaN(date.getTime()) ? show(seconds) : date.toISOString().replace(/\.\d+Z$/, 'Z')
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : show(error)
}
