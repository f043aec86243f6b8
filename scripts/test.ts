// Runs the test files, two or three at a time, and ends with the counts: npm test [-- --quick] [-- <file or folder>…]
// Each file is a tap program and runs by itself. tap's own runner would load its tooling into every process that a test starts.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, readFileSync } from 'node:fs'
import { join, normalize } from 'node:path'
import { parseArgs } from 'node:util'
import { build } from 'esbuild'
import pLimit from 'p-limit'
import { installExample } from './install-example.js'
import { canRunKeycloak, NO_KEYCLOAK, startKeycloak, type Keycloak } from './servers/keycloak.js'
import { exitOnSignals } from './servers/process.js'

const { values: flags, positionals } = parseArgs({
  options: { quick: { type: 'boolean' } },
  allowPositionals: true,
})

const imports = (file: string, modules: RegExp): boolean => modules.test(readFileSync(file, 'utf8'))
const usesSharedKeycloak = (file: string): boolean => imports(file, /support\/keycloak\.js/)
const startsOwnKeycloak = (file: string): boolean =>
  file.startsWith(normalize('test/own-keycloak/'))
const needsServer = (file: string): boolean =>
  startsOwnKeycloak(file) ||
  imports(
    file,
    /support\/(keycloak|redis[\w-]*|postgres|nginx|browser|greetings|checkout|consumers|released)\.js/,
  )

const wanted = positionals.map((path) => normalize(path))
const matching = readdirSync('test', { recursive: true, encoding: 'utf8' })
  .map((file) => join('test', file))
  .filter(
    (file) =>
      file.endsWith('.test.ts') &&
      (wanted.length === 0 || wanted.some((path) => file.startsWith(path))),
  )
  .sort()
const files = matching.filter((file) => !(flags.quick && needsServer(file)))
if (files.length === 0) throw new Error(`No test file matches ${positionals.join(', ')}`)
if (files.some((file) => imports(file, /greetings/i))) installExample()

// Compiled once, since a loader would cost each file a second. Two levels down, so that `../../` is still the project's root.
const BUILT = '.tap/built'
const builtName = (file: string): string => file.replace(/\.ts$/, '').replaceAll(/[\\/]/g, '-')
await build({
  entryPoints: files.map((file) => ({ in: file, out: builtName(file) })),
  outdir: BUILT,
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  packages: 'external',
  external: ['./dist/*'],
  sourcemap: true,
})
/** The example finds its own dependencies and files from where its source lies. */
const argumentsFor = (file: string): string[] =>
  imports(file, /examples\/greetings\/src/)
    ? ['--import', 'tsx', file]
    : ['--enable-source-maps', join(BUILT, `${builtName(file)}.js`)]

let keycloak: Keycloak | undefined
let problem = NO_KEYCLOAK
let [passed, failed] = [0, 0]
const skipped = matching
  .filter((file) => !files.includes(file))
  .map((file) => `Skipped ${file}: it needs a server or an install`)
exitOnSignals(() => keycloak?.stop())

/** A line for each file, and the details of only those that fail. */
async function run(file: string): Promise<void> {
  const began = performance.now()
  const env = {
    ...process.env,
    ...(keycloak && {
      TEST_KEYCLOAK_URL: keycloak.url,
      TEST_KEYCLOAK_CALLBACK_HOST: keycloak.callbackHost,
    }),
    TEST_KEYCLOAK_PROBLEM: problem,
    TAP_TIMEOUT: '1200',
    // Reading these costs each process a tenth of a second, and only npm and mvn leave this machine.
    ...(!needsServer(file) && { NODE_EXTRA_CA_CERTS: undefined }),
  }
  const child = spawn(process.execPath, argumentsFor(file), {
    stdio: ['ignore', 'pipe', 'inherit'],
    env,
  })
  const kill = (): void => void child.kill()
  process.on('exit', kill)
  let output = ''
  child.stdout.setEncoding('utf8').on('data', (chunk: string) => (output += chunk))
  const [exitCode] = (await once(child, 'close')) as [number | null]
  process.off('exit', kill)

  const reason = /^1\.\.0 # (?:SKIP )?(.*)/m.exec(output)?.[1]
  if (exitCode === 0 && reason !== undefined) return void skipped.push(`Skipped ${file}: ${reason}`)
  const count = (name: string): number =>
    Number(new RegExp(`^# \\{ total:.* ${name}: (\\d+)`, 'm').exec(output)?.[1] ?? 0)
  // A file that broke before any assertion failed is still a failure.
  const failures = count('fail') || Number(exitCode !== 0 || count('pass') === 0)
  passed += count('pass')
  failed += failures
  if (failures > 0) console.log(output.replace(/^\s*ok \d.*\n/gm, ''))
  console.log(
    `${failures > 0 ? 'FAILED' : 'ok    '}  ${file} (${Math.round((performance.now() - began) / 1000)} s)`,
  )
}

async function startSharedKeycloak(): Promise<void> {
  if (!files.some(usesSharedKeycloak) || process.env.TEST_KEYCLOAK_URL || !canRunKeycloak()) return
  keycloak = await startKeycloak({ realmFiles: ['keycloak/demo-realm.json'] }).catch(
    (error: Error) => {
      console.error(error.message)
      problem = `Keycloak did not start: ${error.message.split('\n')[0]}`
      return undefined
    },
  )
}

// Only one Keycloak starts at a time, since its embedded database breaks when it is starved.
const limit = pLimit(files.some(needsServer) ? 2 : 3)
const keycloaksHaveStarted = limit(async () => {
  for (const file of files.filter(startsOwnKeycloak)) await run(file)
  await startSharedKeycloak()
})
const others = files.filter((file) => !startsOwnKeycloak(file))
await Promise.all([
  ...others.filter((file) => !usesSharedKeycloak(file)).map((file) => limit(run, file)),
  keycloaksHaveStarted.then(() => limit.map(others.filter(usesSharedKeycloak), run)),
])
await keycloak?.stop()

console.log(
  [
    '',
    ...skipped,
    `${passed} passed, ${failed} failed${skipped.length > 0 ? `, ${skipped.length} skipped` : ''}`,
  ].join('\n'),
)
process.exit(failed > 0 ? 1 : 0)
