import { styleText } from 'node:util'

/** Names from tokens and realm files must not move the cursor, start a line or reorder text. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Zl}\p{Zp}\u061C\u200E\u200F\u202A-\u202E\u2066-\u2069]/gu, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`)
}

export type Colour = 'red' | 'green' | 'yellow' | 'bold' | 'dim'

/** Printable text, in colour only on a terminal. */
export function paint(text: string, colour?: Colour): string {
  const wanted = colour !== undefined && process.stdout.isTTY && process.stdout.hasColors()
  return wanted ? styleText(colour, printable(text)) : printable(text)
}
