import { styleText } from 'node:util'

/** Names from tokens and realm files must not move the cursor, start a line or reorder text. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Zl}\p{Zp}\u061C\u200E\u200F\u202A-\u202E\u2066-\u2069]/gu,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )
}

export type Colour = 'red' | 'green' | 'yellow' | 'bold' | 'dim'

/** Printable text, in colour only on a terminal. */
export function paint(text: string, colour?: Colour): string {
  const wanted = colour !== undefined && process.stdout.isTTY && process.stdout.hasColors()
  return wanted ? styleText(colour, printable(text)) : printable(text)
}

export type Cell = string | [text: string, colour: Colour]

/** Columns that line up, under bold headings. */
export function table(headings: readonly string[], rows: ReadonlyArray<readonly Cell[]>): string {
  const all = [headings.map((heading): Cell => [heading, 'bold']), ...rows].map((row) =>
    row.map((cell) =>
      typeof cell === 'string'
        ? { text: printable(cell) }
        : { text: printable(cell[0]), colour: cell[1] },
    ),
  )
  const widths = headings.map((_heading, at) =>
    all.reduce((width, row) => Math.max(width, row[at]?.text.length ?? 0), 0),
  )
  return all
    .map((row) =>
      row
        .map(
          (cell, at) =>
            paint(cell.text, cell.colour) + ' '.repeat((widths[at] ?? 0) - cell.text.length),
        )
        .join('  ')
        .trimEnd(),
    )
    .join('\n')
}

export const shorten = (text: string, length: number): string =>
  text.length > length ? `${text.slice(0, length - 1)}…` : text

/** The first few names, and how many more there are. */
export function someOf(names: readonly string[], length = 50): string {
  const shown: string[] = []
  for (const name of names) {
    if (shown.length > 0 && [...shown, name].join(', ').length > length) break
    shown.push(shorten(name, length))
  }
  return (
    shown.join(', ') +
    (shown.length < names.length
      ? ` and ${(names.length - shown.length).toLocaleString('en')} more`
      : '')
  )
}

/** JSON leaves some characters as they are that a terminal acts on. Escaped, they mean the same. */
export function printJson(value: unknown): void {
  console.log(JSON.stringify(value, null, 2).replace(/[^\n]+/g, printable))
}
