// Downloads Keycloak's distribution with Maven and caches it, to run Keycloak without Docker.
import { spawnSync } from 'node:child_process'
import { hash } from 'node:crypto'
import { existsSync } from 'node:fs'
import { cp, mkdir, mkdtemp, rename, rm } from 'node:fs/promises'
import { homedir, tmpdir } from 'node:os'
import { basename, join } from 'node:path'
import { cleanUpAfterExit } from './cleanup.js'
import { findProgram, startProcess } from './process.js'

export const KEYCLOAK_VERSION = '26.7.3'

/** The variables that Keycloak's build step reads, of those that the launcher may be given. */
const BUILD_VARIABLES = ['KC_FEATURES', 'KC_HTTPS_CLIENT_AUTH']
const PROGRESS_INTERVAL_MS = 5000

type Settings = Readonly<Record<string, string | undefined>>

export interface TemporaryFolder {
  readonly path: string
  readonly remove: () => Promise<void>
}

const cacheFolder = (): string =>
  join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'realmgate')
const distributionFolderOf = (version: string): string => join(cacheFolder(), `keycloak-${version}`)
/**
 * Caches the output of Keycloak's build step. Keycloak runs that step at its first start, and the
 * step takes longer than the start itself.
 */
function buildFolderOf(version: string, settings: Settings): string {
  const options = JSON.stringify(BUILD_VARIABLES.map((name) => settings[name]))
  return `${distributionFolderOf(version)}-build-${hash('sha256', options).slice(0, 8)}`
}

/** Whether Java is installed, and the distribution is cached or can be fetched with Maven. */
export function canRunWithJava(version = KEYCLOAK_VERSION): boolean {
  const java = process.env.JAVA_HOME ? join(process.env.JAVA_HOME, 'bin', 'java') : 'java'
  const hasJava =
    process.platform !== 'win32' && spawnSync(java, ['-version'], { stdio: 'ignore' }).status === 0
  return hasJava && (existsSync(distributionFolderOf(version)) || findProgram('mvn') !== undefined)
}

/** The folder is also removed if this process ends first. */
async function createTemporaryFolder(prefix: string): Promise<TemporaryFolder> {
  const path = await mkdtemp(prefix)
  const cancelCleanup = cleanUpAfterExit({ folder: path })
  const remove = (): Promise<void> =>
    rm(path, { recursive: true, force: true, maxRetries: 3 }).then(cancelCleanup)
  return { path, remove }
}

/**
 * Creates the cached folder `target`, unless it exists. `populate` must create a folder of the same
 * name inside a staging folder. That folder is then moved into place, so an interrupted or
 * concurrent run never leaves `target` incomplete.
 */
async function ensureCached(
  target: string,
  populate: (stagingFolder: string) => Promise<void>,
): Promise<void> {
  if (existsSync(target)) return
  await mkdir(cacheFolder(), { recursive: true })
  const staging = await createTemporaryFolder(join(cacheFolder(), 'staging-'))
  try {
    await populate(staging.path)
    await rename(join(staging.path, basename(target)), target).catch((error: unknown) => {
      if (!existsSync(target)) throw error
    })
  } finally {
    await staging.remove()
  }
}

export function ensureDownloaded(version: string): Promise<void> {
  return ensureCached(distributionFolderOf(version), async (stagingFolder) => {
    console.error(
      `Fetching Keycloak ${version} (about 170 MB) with mvn into ${cacheFolder()}. This happens once.`,
    )
    const artifact = `org.keycloak:keycloak-quarkus-dist:${version}:tar.gz`
    await runWithProgress(`mvn could not fetch ${artifact}`, stagingFolder, [
      'mvn',
      'dependency:copy',
      `-Dartifact=${artifact}`,
      `-DoutputDirectory=${stagingFolder}`,
    ])
    const archive = `keycloak-quarkus-dist-${version}.tar.gz`
    await runWithProgress(`tar could not unpack ${archive}`, stagingFolder, ['tar', 'xzf', archive])
  })
}

async function runWithProgress(failure: string, cwd: string, command: string[]): Promise<void> {
  const { output, exitCode } = startProcess(command, { cwd })
  const startedAtMs = performance.now()
  const timer = setInterval(() => {
    // Maven prints lines such as "Progress (1): 12/176 MB", unless it runs in CI.
    const size = output()
      .slice(-200)
      .match(/[\d.]+\/\d+ MB/g)
      ?.at(-1)
    const seconds = Math.round((performance.now() - startedAtMs) / 1000)
    console.error(`  still fetching (${size === undefined ? '' : `${size}, `}${seconds} s)`)
  }, PROGRESS_INTERVAL_MS)
  const code = await exitCode
  clearInterval(timer)
  if (code === 0) return
  throw new Error(`${failure}: ${/ERROR\S* (.*)/.exec(output())?.[1] ?? output().slice(-1000)}`)
}

/** Copies Keycloak into a temporary folder, so that runs share no data. */
export async function createKeycloakHome(
  version: string,
  settings: Settings = {},
): Promise<TemporaryFolder> {
  await ensureDownloaded(version)
  const home = await createTemporaryFolder(join(tmpdir(), 'realmgate-keycloak-'))
  await cp(distributionFolderOf(version), home.path, { recursive: true })
  const buildFolder = buildFolderOf(version, settings)
  if (existsSync(buildFolder)) {
    await cp(buildFolder, join(home.path, 'lib', 'quarkus'), { recursive: true })
  }
  return home
}

/** Caches the build output of a Keycloak that has started in `home`, to speed up later starts. */
export function cacheBuild(version: string, settings: Settings, home: string): Promise<void> {
  const buildFolder = buildFolderOf(version, settings)
  return ensureCached(buildFolder, (stagingFolder) =>
    cp(join(home, 'lib', 'quarkus'), join(stagingFolder, basename(buildFolder)), {
      recursive: true,
    }),
  )
}
