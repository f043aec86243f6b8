// Saves and loads the last result of each test file, so that one report can cover several runs.
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'

export interface FileResult {
  readonly file: string
  /** The number of assertions that passed. */
  readonly passed: number
  /** The number of assertions that failed. */
  readonly failed: number
  /** Set if the file did not run because a server or program is missing. */
  readonly skipReason?: string
  /** The ids of the docs' code blocks that the file used. */
  readonly docBlocks: readonly string[]
}

const resultPath = (file: string): string => join('.tap/results', `${file}.json`)

export const allTestFiles = (): string[] =>
  readdirSync('test', { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.test.ts'))
    .map((name) => join('test', name).replaceAll('\\', '/'))
    .sort()

export function saveResult(result: FileResult): void {
  const path = resultPath(result.file)
  mkdirSync(dirname(path), { recursive: true })
  writeFileSync(path, JSON.stringify(result))
}

export function loadResult(file: string): FileResult | undefined {
  const path = resultPath(file)
  return existsSync(path) ? (JSON.parse(readFileSync(path, 'utf8')) as FileResult) : undefined
}

export function deleteResult(file: string): void {
  rmSync(resultPath(file), { force: true })
}

/** Prints the skipped files and the totals, and exits with 1 if anything failed. */
export function printSummaryAndExit(results: readonly FileResult[]): never {
  const sum = (field: 'passed' | 'failed'): number =>
    results.reduce((total, result) => total + result[field], 0)
  const skipped = results.filter(({ skipReason }) => skipReason !== undefined)
  console.log('')
  for (const { file, skipReason } of skipped) console.log(`Skipped ${file}: ${skipReason}`)
  const skippedCount = skipped.length > 0 ? `, ${skipped.length} skipped` : ''
  console.log(`${sum('passed')} passed, ${sum('failed')} failed${skippedCount}`)
  process.exit(sum('failed') > 0 ? 1 : 0)
}
