// Runs one test file in a process of its own. tap's runner is not used, because that runner
// compiles each file again and loads its tooling into every process that a test starts.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { build } from 'esbuild'
import { createTempFolder } from '../servers/process.js'
import type { FileResult } from './results.js'

/**
 * Where the compiled tests go. Some source files find the project's root through `../../`, and are
 * bundled into the tests, so this folder must also be two levels deep.
 */
const BUILD_FOLDER = '.tap/built'
const NODE_FLAGS = ['--enable-source-maps', '--import', './scripts/test/preload.js']
const TIMEOUT_SECONDS = 1200

const builtName = (file: string): string => file.replace(/\.ts$/, '').replaceAll('/', '-')

/** Compiles all files at once. A TypeScript loader would cost each process about a second. */
export async function compileTests(files: readonly string[]): Promise<void> {
  await build({
    entryPoints: files.map((file) => ({ in: file, out: builtName(file) })),
    outdir: BUILD_FOLDER,
    bundle: true,
    splitting: true,
    format: 'esm',
    platform: 'node',
    packages: 'external',
    external: ['./dist/*'],
    sourcemap: true,
  })
}

/** Runs a compiled test file. Prints one line for the file, and also its output if it failed. */
export async function runFile(file: string, env: NodeJS.ProcessEnv): Promise<FileResult> {
  const startedAtMs = performance.now()
  // When the test uses a code block from the docs, it appends the block's id to this file.
  const docBlocksFile = join(createTempFolder(), 'doc-blocks')
  writeFileSync(docBlocksFile, '')

  const script = join(BUILD_FOLDER, `${builtName(file)}.js`)
  const child = spawn(process.execPath, [...NODE_FLAGS, script], {
    stdio: ['ignore', 'pipe', 'pipe'],
    env: { ...env, TAP_TIMEOUT: String(TIMEOUT_SECONDS), TEST_DOC_BLOCKS_FILE: docBlocksFile },
  })
  const kill = (): void => void child.kill()
  process.on('exit', kill)
  let output = ''
  child.stdout.setEncoding('utf8').on('data', (chunk: string) => (output += chunk))
  let errorOutput = ''
  child.stderr.setEncoding('utf8').on('data', (chunk: string) => {
    errorOutput += chunk
    process.stderr.write(chunk)
  })
  const [exitCode] = (await once(child, 'close')) as [number | null]
  process.off('exit', kill)

  // In TAP output, the plan `1..0 # SKIP <reason>` means that the whole file was skipped.
  const skipReason = /^1\.\.0 # (?:SKIP )?(.*)/m.exec(output)?.[1]
  if (exitCode === 0 && skipReason !== undefined && skipReason !== 'no tests found') {
    return { file, passed: 0, failed: 0, skipReason, docBlocks: [] }
  }

  // Reads a number from tap's summary line, such as `# { total: 3, pass: 2, fail: 1 }`.
  const count = (name: string): number =>
    Number(new RegExp(`^# \\{ total:.* ${name}: (\\d+)`, 'm').exec(output)?.[1] ?? 0)
  const passed = count('pass')
  // tap can end a file while a top-level `await` is pending, and then only warns of later tests.
  const hasDroppedTests = errorOutput.includes('cannot create subtest')
  // A file that crashed, asserted nothing or dropped tests counts as one failure.
  const failed = count('fail') || Number(exitCode !== 0 || passed === 0 || hasDroppedTests)
  // Leave out the lines of the assertions that passed.
  if (failed > 0) console.log(output.replace(/^\s*ok \d.*\n/gm, ''))
  const seconds = Math.round((performance.now() - startedAtMs) / 1000)
  console.log(`${failed > 0 ? 'FAILED' : 'ok    '}  ${file} (${seconds} s)`)

  const docBlocks = readFileSync(docBlocksFile, 'utf8').split('\n').filter(Boolean)
  return { file, passed, failed, docBlocks }
}
