// The code of each release, for tests and benchmarks that run it beside today's.
import { execFileSync, spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, mkdtempSync, renameSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { EXAMPLE } from './install-example.js'

/** Oldest first. */
export const RELEASES = ['4aa2e56', 'ea02b0a'] as const

export const LAST_RELEASE = RELEASES[RELEASES.length - 1] as string

const git = (...args: string[]): string => execFileSync('git', args, { encoding: 'utf8' })

export const hasCommit = (commit: string): boolean =>
  spawnSync('git', ['cat-file', '-e', `${commit}^{commit}`]).status === 0

/** Gives the folder of that package. It lies under node_modules, so that it finds its dependencies. */
export async function buildRelease(commit: string): Promise<string> {
  const folder = resolve('node_modules/.cache', `realmgate-released-${commit}`)
  if (existsSync(folder)) return folder
  const { default: ts } = await import('typescript')
  mkdirSync(dirname(folder), { recursive: true })
  const staging = mkdtempSync(`${folder}-`)
  const compilerOptions = {
    target: ts.ScriptTarget.ES2023,
    module: ts.ModuleKind.ESNext,
    verbatimModuleSyntax: true,
  }
  for (const file of git('ls-tree', '-r', '--name-only', commit, 'src', 'package.json', EXAMPLE)
    .trim()
    .split('\n')) {
    const text = git('show', `${commit}:${file}`)
    const target = join(staging, file.replace(/^src\//, 'dist/').replace(/\.ts$/, '.js'))
    mkdirSync(dirname(target), { recursive: true })
    writeFileSync(
      target,
      file.endsWith('.ts') ? ts.transpileModule(text, { compilerOptions }).outputText : text,
    )
  }
  symlinkSync(resolve(EXAMPLE, 'node_modules'), join(staging, EXAMPLE, 'node_modules'))
  if (!existsSync(folder)) renameSync(staging, folder)
  return folder
}
