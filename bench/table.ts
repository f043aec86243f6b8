// Prints results as Markdown tables, the format that docs/performance.md uses.

export function printTableHeader(title: string, columns: string[]): void {
  console.log(`\n### ${title}\n`)
  printRow(columns)
  printRow(columns.map(() => '---'))
}

export function printRow(cells: Array<string | number>): void {
  console.log(`|${cells.map((cell) => (cell === '' ? ' ' : ` ${cell} `)).join('|')}|`)
}
