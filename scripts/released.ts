// Builds earlier releases from Git history, so that tests and benchmarks can compare them with the
// current code.
import { execFileSync, spawnSync } from 'node:child_process'
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { EXAMPLE_FOLDER } from './install-example.js'

/** The commit of each release, oldest first. */
export const RELEASES = ['4aa2e56', 'ea02b0a', '706dfbb'] as const

export const LAST_RELEASE = RELEASES[RELEASES.length - 1] as string

const git = (...args: string[]): string => execFileSync('git', args, { encoding: 'utf8' })

export const hasCommit = (commit: string): boolean =>
  spawnSync('git', ['cat-file', '-e', `${commit}^{commit}`]).status === 0

/**
 * Builds the package at `commit` with one module for each source file, unless that build is cached,
 * and returns its folder. The folder is under node_modules, so that the build can resolve its
 * dependencies.
 */
export async function buildRelease(commit: string): Promise<string> {
  const folder = resolve('node_modules/.cache', `realmgate-released-${commit}`)
  if (existsSync(folder)) return folder
  const { default: ts } = await import('typescript')
  mkdirSync(dirname(folder), { recursive: true })
  // Build in a staging folder and then rename it, so that an interrupted build is never cached.
  const stagingFolder = mkdtempSync(`${folder}-`)
  const compilerOptions = {
    target: ts.ScriptTarget.ES2023,
    module: ts.ModuleKind.ESNext,
    verbatimModuleSyntax: true,
  }
  const files = git('ls-tree', '-r', '--name-only', commit, 'src', 'package.json', EXAMPLE_FOLDER)
    .trim()
    .split('\n')
  for (const file of files) {
    const source = git('show', `${commit}:${file}`)
    const outputFile = join(stagingFolder, file.replace(/^src\//, 'dist/').replace(/\.ts$/, '.js'))
    mkdirSync(dirname(outputFile), { recursive: true })
    writeFileSync(
      outputFile,
      file.endsWith('.ts') ? ts.transpileModule(source, { compilerOptions }).outputText : source,
    )
  }
  // The release's example app uses the dependencies that are installed for the current example.
  symlinkSync(
    resolve(EXAMPLE_FOLDER, 'node_modules'),
    join(stagingFolder, EXAMPLE_FOLDER, 'node_modules'),
  )
  // Another process may have built the same release in the meantime.
  if (!existsSync(folder)) renameSync(stagingFolder, folder)
  return folder
}

/**
 * Builds the package at `commit` with that commit's own build script, and returns its folder. Use
 * this to measure a cold start, which depends on how the modules are bundled.
 */
export function bundleRelease(commit: string): string {
  const folder = resolve('node_modules/.cache', `realmgate-bundled-${commit}`)
  rmSync(folder, { recursive: true, force: true })
  mkdirSync(folder, { recursive: true })
  const archive = join(folder, 'source.tar')
  git('archive', '--output', archive, commit, 'src', 'scripts', 'package.json', 'tsconfig.json')
  execFileSync('tar', ['-xf', archive], { cwd: folder })
  symlinkSync(resolve('node_modules'), join(folder, 'node_modules'))
  execFileSync(process.execPath, ['scripts/build.js'], { cwd: folder, stdio: 'inherit' })
  return folder
}
