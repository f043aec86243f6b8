import { styleText } from 'node:util'

/**
 * Escapes control characters, line separators and bidirectional marks, so that text from a token or
 * a realm file cannot move the cursor, start a new line or reorder the output.
 */
export function escapeControlChars(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Zl}\p{Zp}\u061C\u200E\u200F\u202A-\u202E\u2066-\u2069]/gu,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )
}

export type Colour = 'red' | 'green' | 'yellow' | 'bold' | 'dim'

/** Escapes control characters in the text, and colours it if stdout is a colour terminal. */
export function colourize(text: string, colour?: Colour): string {
  const useColour = colour !== undefined && process.stdout.isTTY && process.stdout.hasColors()
  return useColour ? styleText(colour, escapeControlChars(text)) : escapeControlChars(text)
}

export const statusColour = (status: number | string | undefined): Colour =>
  status === 200 ? 'green' : typeof status === 'string' ? 'yellow' : 'dim'

export type Cell = string | [text: string, colour: Colour]

/** Formats rows as aligned columns under bold headings. */
export function formatTable(
  headings: readonly string[],
  rows: ReadonlyArray<readonly Cell[]>,
): string {
  const escapedRows = [headings.map((heading): Cell => [heading, 'bold']), ...rows].map((row) =>
    row.map((cell) =>
      typeof cell === 'string'
        ? { text: escapeControlChars(cell) }
        : { text: escapeControlChars(cell[0]), colour: cell[1] },
    ),
  )
  const widths = headings.map((_heading, index) =>
    escapedRows.reduce((width, row) => Math.max(width, row[index]?.text.length ?? 0), 0),
  )
  return escapedRows
    .map((row) =>
      row
        .map(
          (cell, index) =>
            colourize(cell.text, cell.colour) + ' '.repeat((widths[index] ?? 0) - cell.text.length),
        )
        .join('  ')
        .trimEnd(),
    )
    .join('\n')
}

export const truncate = (text: string, maxLength: number): string =>
  text.length > maxLength ? `${text.slice(0, maxLength - 1)}…` : text

/** Joins as many names as fit in `maxLength` characters, followed by "and N more" for the rest. */
export function summarizeNames(names: readonly string[], maxLength = 50): string {
  const shown: string[] = []
  for (const name of names) {
    if (shown.length > 0 && [...shown, name].join(', ').length > maxLength) break
    shown.push(truncate(name, maxLength))
  }
  return (
    shown.join(', ') +
    (shown.length < names.length
      ? ` and ${(names.length - shown.length).toLocaleString('en')} more`
      : '')
  )
}

/**
 * A terminal would interpret some characters that `JSON.stringify` does not escape. Escaping them
 * does not change the parsed value.
 */
export function printJsonText(json: string): void {
  console.log(json.replace(/[^\n]+/g, escapeControlChars))
}

export const printJson = (value: unknown): void => printJsonText(JSON.stringify(value, null, 2))

/** Prints to stderr, so that the output on stdout can be redirected to a file. */
export const printNote = (text: string): void => console.error(escapeControlChars(text))

export const pluralize = (count: number, noun: string, plural = `${noun}s`): string =>
  `${count.toLocaleString('en')} ${count === 1 ? noun : plural}`
