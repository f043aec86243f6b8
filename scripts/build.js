// Builds dist/. With --if-changed, does nothing when dist/ is newer than all of its inputs.
//
// Each module adds a millisecond or two to a cold start, so modules that load together are bundled.
// Nothing is minified, and every dependency except jsonc-parser stays external.
import { spawnSync } from 'node:child_process'
import { copyFileSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs'
import { createRequire } from 'node:module'
import { resolve } from 'node:path'
import { build } from 'esbuild'

/** The package's exports and its CLI, then modules that tests and benchmarks import directly. */
const ENTRY_POINTS = [
  'index',
  'browser/index',
  'redis/index',
  'testing/index',
  'tools/main',
  'tools/run',
  'tools/dev/app-main',
  'service/server',
  'service/settings',
  'service/security-headers',
  'lib/next-tick',
]

/** Returns 0 for a missing file, which therefore counts as older than every other file. */
const modifiedAtMs = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0
// The inputs include folders, because deleting a file changes only its folder's modification time.
const inputs = ['src', 'package-lock.json', 'tsconfig.json', 'scripts/build.js']
inputs.push(...readdirSync('src', { recursive: true }).map((name) => `src/${name}`))
// dist/index.d.ts is written in the last step, so it shows that a build was completed. Its time alone
// is not enough, because `npm run lint` rewrites it without rebuilding the JavaScript.
const builtAtMs = Math.min(modifiedAtMs('dist/index.js'), modifiedAtMs('dist/index.d.ts'))
if (
  process.argv.includes('--if-changed') &&
  inputs.every((path) => modifiedAtMs(path) < builtAtMs)
) {
  process.exit(0)
}

/**
 * These entry points, some of them imported dynamically, are only ever loaded with the plugin. If
 * they import all of it, esbuild keeps the modules that they share with it in one chunk.
 */
const LOADED_WITH_PLUGIN =
  /src[\\/](browser.index|outbound.index|keycloak.(scheduler.realm-queue|realms.tenants)|freshness.watch.watch-manager|service.server|http.(may-call|logout-routes|openapi)|tools.(serve|dev.app-process|(check|explain|review|init|dev).*command))\.ts$/
const keepPluginTogether = {
  name: 'keep-plugin-together',
  setup: ({ onLoad }) =>
    onLoad({ filter: LOADED_WITH_PLUGIN }, ({ path }) => ({
      contents: `import ${JSON.stringify(resolve('src/index.ts'))}\n${readFileSync(path, 'utf8')}`,
      loader: 'ts',
    })),
}

rmSync('dist', { recursive: true, force: true })
await build({
  entryPoints: ENTRY_POINTS.map((name) => ({
    in: `src/${name}.ts`,
    out: name.replace('tools/', 'cli/').replace('dev/app-main', 'dev-app'),
  })),
  outdir: 'dist',
  // Chunks are one folder deep, like src/lib/package-root.ts, so that its path still resolves.
  chunkNames: 'chunks/[name]-[hash]',
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  target: 'node20.19',
  packages: 'external',
  plugins: [keepPluginTogether],
  // jsonc-parser's main file breaks when users bundle their app, and Node cannot load its ESM
  // build. So the few parts that the package uses are bundled from the ESM build.
  alias: { 'jsonc-parser': './node_modules/jsonc-parser/lib/esm/main.js' },
})
copyFileSync('node_modules/jsonc-parser/LICENSE.md', 'dist/jsonc-parser.LICENSE')

// Only emit the declaration files. `npm run lint` checks the types.
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')
const { status } = spawnSync(process.execPath, [tsc, '--emitDeclarationOnly', '--noCheck'], {
  stdio: 'inherit',
})
process.exit(status ?? 1)
