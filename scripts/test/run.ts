// Runs test files in parallel, with one Keycloak for all of them: run.ts [<file or folder>…]
// A file's folder says what it needs. CONTRIBUTING.md describes the folders.
import { normalize } from 'node:path'
import pLimit from 'p-limit'
import { installExample } from '../install-example.js'
import {
  canRunKeycloak,
  NO_KEYCLOAK_MESSAGE,
  startKeycloak,
  type Keycloak,
} from '../servers/keycloak.js'
import { exitOnSignals } from '../servers/process.js'
import {
  allTestFiles,
  deleteResult,
  printSummaryAndExit,
  saveResult,
  type FileResult,
} from './results.js'
import { compileTests, runFile } from './run-file.js'

const DEFAULT_FOLDERS = ['test/unit', 'test/integration']
const WITH_OWN_KEYCLOAK = ['test/release/own-keycloak']
const WITHOUT_KEYCLOAK = ['test/unit', 'test/integration/redis', 'test/release/compatibility']
const WITH_EXAMPLE = ['test/integration/greetings', 'test/release']

/** More than two cores can run, because many tests spend much of their time waiting. */
const JOBS = 4

const isUnder = (file: string, paths: readonly string[]): boolean =>
  paths.some((path) => file.startsWith(normalize(path).replaceAll('\\', '/')))

const paths = process.argv.length > 2 ? process.argv.slice(2) : DEFAULT_FOLDERS
const unmatched = paths.find((path) => !allTestFiles().some((file) => isUnder(file, [path])))
if (unmatched !== undefined) throw new Error(`No test file matches ${unmatched}`)

const files = allTestFiles().filter((file) => isUnder(file, paths))
const ownKeycloakFiles = files.filter((file) => isUnder(file, WITH_OWN_KEYCLOAK))
const independentFiles = files.filter((file) => isUnder(file, WITHOUT_KEYCLOAK))
const sharedKeycloakFiles = files.filter(
  (file) => !isUnder(file, [...WITH_OWN_KEYCLOAK, ...WITHOUT_KEYCLOAK]),
)

let keycloak: Keycloak | undefined
exitOnSignals(() => keycloak?.stop())

/** Returns the variables that tell a test where Keycloak is, or why there is none. */
async function startSharedKeycloak(): Promise<NodeJS.ProcessEnv> {
  if (sharedKeycloakFiles.length === 0 || process.env.TEST_KEYCLOAK_URL) return {}
  if (!canRunKeycloak()) return { TEST_KEYCLOAK_PROBLEM: NO_KEYCLOAK_MESSAGE }
  try {
    keycloak = await startKeycloak({ realmFiles: ['keycloak/demo-realm.json'] })
    return { TEST_KEYCLOAK_URL: keycloak.url, TEST_KEYCLOAK_CALLBACK_HOST: keycloak.callbackHost }
  } catch (error) {
    const { message } = error as Error
    console.error(message)
    return { TEST_KEYCLOAK_PROBLEM: `Keycloak did not start: ${message.split('\n')[0]}` }
  }
}

const results: FileResult[] = []

async function run(file: string, variables: NodeJS.ProcessEnv = {}): Promise<void> {
  const env = { ...process.env, ...variables }
  // Only the release tests reach a registry, and loading these certificates slows each process.
  if (!isUnder(file, ['test/release'])) delete env.NODE_EXTRA_CA_CERTS
  const result = await runFile(file, env)
  saveResult(result)
  results.push(result)
}

for (const file of files) deleteResult(file)
if (files.some((file) => isUnder(file, WITH_EXAMPLE))) installExample()
await compileTests(files)

const limit = pLimit(JOBS)
// Only one Keycloak starts at a time, because its embedded database breaks when it lacks CPU time.
const sharedKeycloak = limit(async () => {
  for (const file of ownKeycloakFiles) await run(file)
  return startSharedKeycloak()
})
await Promise.all([
  limit.map(independentFiles, (file) => run(file)),
  sharedKeycloak.then((variables) =>
    limit.map(sharedKeycloakFiles, (file) => run(file, variables)),
  ),
])
await keycloak?.stop()
printSummaryAndExit(results)
