// Builds dist/. Each module costs a cold start a millisecond or two, so those that are loaded together are joined.
// Nothing is minified, and all dependencies but one stay where they are.
import { spawnSync } from 'node:child_process'
import { copyFileSync, readdirSync, rmSync, statSync } from 'node:fs'
import { createRequire } from 'node:module'
import { build } from 'esbuild'

/** The package's exports and its command, then what the tests and the benchmark start by themselves. */
const ENTRY_POINTS = [
  'index',
  'browser/index',
  'redis/index',
  'testing/index',
  'cli/main',
  'cli/run',
  'service/server',
  'service/settings',
  'service/security-headers',
  'lib/next-tick',
]

const modified = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0
// Folders count too, since that is where a removed file shows.
const inputs = ['src', 'package-lock.json', 'tsconfig.json', 'scripts/build.js']
inputs.push(...readdirSync('src', { recursive: true }).map((name) => `src/${name}`))
if (
  process.argv.includes('--if-changed') &&
  inputs.every((path) => modified(path) < modified('dist/index.d.ts'))
)
  process.exit(0)

rmSync('dist', { recursive: true, force: true })
await build({
  entryPoints: ENTRY_POINTS.map((name) => `src/${name}.ts`),
  outdir: 'dist',
  // As deep as the source's folders, so that paths to the package's own files hold.
  chunkNames: 'chunks/[name]-[hash]',
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  target: 'node20.19',
  packages: 'external',
  // Its main file breaks a user's bundle, and Node cannot load its other one. So the few parts that we use are built in.
  alias: { 'jsonc-parser': './node_modules/jsonc-parser/lib/esm/main.js' },
})
copyFileSync('node_modules/jsonc-parser/LICENSE.md', 'dist/jsonc-parser.LICENSE')

// `npm run lint` checks the types. Here they are only written.
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')
process.exit(
  spawnSync(process.execPath, [tsc, '--emitDeclarationOnly', '--noCheck'], { stdio: 'inherit' })
    .status ?? 1,
)
