// The last release's code, for tests and benchmarks that run it beside today's.
import { execFileSync, spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, mkdtempSync, renameSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { EXAMPLE } from './install-example.js'

export const RELEASED = '4aa2e56'

const git = (...args: string[]): string => execFileSync('git', args, { encoding: 'utf8' })

export const hasReleasedCommit = (): boolean => spawnSync('git', ['cat-file', '-e', `${RELEASED}^{commit}`]).status === 0

/** Gives the folder of that package. It lies under node_modules, so that it finds its dependencies. */
export async function buildReleased(): Promise<string> {
  const folder = resolve('node_modules/.cache', `realmgate-released-${RELEASED}`)
  if (existsSync(folder)) return folder
  const { default: ts } = await import('typescript')
  mkdirSync(dirname(folder), { recursive: true })
  const staging = mkdtempSync(`${folder}-`)
  const compilerOptions = { target: ts.ScriptTarget.ES2023, module: ts.ModuleKind.ESNext, verbatimModuleSyntax: true }
  for (const file of git('ls-tree', '-r', '--name-only', RELEASED, 'src', 'package.json', EXAMPLE).trim().split('\n')) {
    const text = git('show', `${RELEASED}:${file}`)
    const target = join(staging, file.replace(/^src\//, 'dist/').replace(/\.ts$/, '.js'))
    mkdirSync(dirname(target), { recursive: true })
    writeFileSync(target, file.endsWith('.ts') ? ts.transpileModule(text, { compilerOptions }).outputText : text)
  }
  symlinkSync(resolve(EXAMPLE, 'node_modules'), join(staging, EXAMPLE, 'node_modules'))
  if (!existsSync(folder)) renameSync(staging, folder)
  return folder
}
