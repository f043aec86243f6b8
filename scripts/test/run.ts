// Usage: run.ts [<file or folder>…]
// Runs test files in parallel, with one Keycloak for all of them. A test file's folder says which
// servers and dependencies the file needs. CONTRIBUTING.md describes the folders.
import { normalize } from 'node:path'
import pLimit from 'p-limit'
import { installExample } from '../install-example.js'
import {
  canRunKeycloak,
  NO_KEYCLOAK_MESSAGE,
  launchKeycloak,
  type KeycloakServer,
} from '../../src/testing/keycloak/launcher.js'
import { SHARED_KEYCLOAK } from './shared-keycloak.js'
import { exitOnSignals } from '../servers/process.js'
import {
  allTestFiles,
  deleteResult,
  printSummaryAndExit,
  saveResult,
  type FileResult,
} from './results.js'
import { compileTests, runFile } from './run-file.js'

const DEFAULT_FOLDERS = ['test/unit', 'test/demo']
/** The tests in these folders start a Keycloak themselves. */
const FOLDERS_WITH_OWN_KEYCLOAK = ['test/release/own-keycloak']
const FOLDERS_WITHOUT_KEYCLOAK = [
  'test/unit',
  'test/integration/redis',
  'test/release/compatibility',
]
/** The tests in these folders need the dependencies of the example app. */
const FOLDERS_USING_EXAMPLE = ['test/integration/greetings', 'test/release']

/** This suits even a machine with two cores, because many tests mostly wait. */
const MAX_CONCURRENT_FILES = 4

const isUnder = (file: string, paths: readonly string[]): boolean =>
  paths.some((path) => file.startsWith(normalize(path).replaceAll('\\', '/')))

const paths = process.argv.length > 2 ? process.argv.slice(2) : DEFAULT_FOLDERS
const unmatchedPath = paths.find((path) => !allTestFiles().some((file) => isUnder(file, [path])))
if (unmatchedPath !== undefined) throw new Error(`No test file matches ${unmatchedPath}`)

const files = allTestFiles().filter((file) => isUnder(file, paths))
const ownKeycloakFiles = files.filter((file) => isUnder(file, FOLDERS_WITH_OWN_KEYCLOAK))
const filesWithoutKeycloak = files.filter((file) => isUnder(file, FOLDERS_WITHOUT_KEYCLOAK))
const sharedKeycloakFiles = files.filter(
  (file) => !isUnder(file, [...FOLDERS_WITH_OWN_KEYCLOAK, ...FOLDERS_WITHOUT_KEYCLOAK]),
)

let keycloak: KeycloakServer | undefined
exitOnSignals(() => keycloak?.stop())

/**
 * Starts the shared Keycloak, unless no test needs one or TEST_KEYCLOAK_URL names a running one.
 * Returns the environment variables that tell a test where Keycloak is, or why there is none.
 */
async function startSharedKeycloak(): Promise<NodeJS.ProcessEnv> {
  if (sharedKeycloakFiles.length === 0 || process.env.TEST_KEYCLOAK_URL) return {}
  if (!(await canRunKeycloak())) return { TEST_KEYCLOAK_PROBLEM: NO_KEYCLOAK_MESSAGE }
  try {
    keycloak = await launchKeycloak(SHARED_KEYCLOAK)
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
  // Only the release tests reach the npm registry, and so may need extra CA certificates. Loading
  // those certificates would slow the start of every other test.
  if (!isUnder(file, ['test/release'])) delete env.NODE_EXTRA_CA_CERTS
  const result = await runFile(file, env)
  saveResult(result)
  results.push(result)
}

for (const file of files) deleteResult(file)
if (files.some((file) => isUnder(file, FOLDERS_USING_EXAMPLE))) installExample()
await compileTests(files)

const limit = pLimit(MAX_CONCURRENT_FILES)
// Only one Keycloak starts at a time, because its embedded database breaks when it lacks CPU time.
const sharedKeycloakVariables = limit(async () => {
  for (const file of ownKeycloakFiles) await run(file)
  return startSharedKeycloak()
})
await Promise.all([
  limit.map(filesWithoutKeycloak, (file) => run(file)),
  sharedKeycloakVariables.then((variables) =>
    limit.map(sharedKeycloakFiles, (file) => run(file, variables)),
  ),
])
await keycloak?.stop()
printSummaryAndExit(results)
