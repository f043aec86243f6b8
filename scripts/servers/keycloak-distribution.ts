// Downloads Keycloak's distribution with Maven and caches it, to run Keycloak without Docker.
import { execFile, spawnSync } from 'node:child_process'
import { cpSync, existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs'
import { homedir } from 'node:os'
import { basename, join } from 'node:path'
import { promisify } from 'node:util'
import { findProgram, createTempFolder } from './process.js'

export const KEYCLOAK_VERSION = '26.7.3'

const CACHE_FOLDER = join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'realmgate')
const distributionFolderOf = (version: string): string => join(CACHE_FOLDER, `keycloak-${version}`)
/**
 * Caches the output of Keycloak's build step. Keycloak runs that step at its first start, and the
 * step takes longer than the start itself. When you change a build option, change the `-build`
 * suffix to invalidate the cache.
 */
const buildFolderOf = (version: string): string => `${distributionFolderOf(version)}-build`

const execFileAsync = promisify(execFile)

/** Whether Java is installed, and the distribution is cached or can be fetched with Maven. */
export function canRunWithJava(): boolean {
  const java = process.env.JAVA_HOME ? join(process.env.JAVA_HOME, 'bin', 'java') : 'java'
  const hasJava =
    process.platform !== 'win32' && spawnSync(java, ['-version'], { stdio: 'ignore' }).status === 0
  return (
    hasJava &&
    (existsSync(distributionFolderOf(KEYCLOAK_VERSION)) || findProgram('mvn') !== undefined)
  )
}

/**
 * Creates the cached folder `target`, unless it exists. `populate` must create a folder of the same
 * name inside a staging folder. That folder is then moved into place, so an interrupted or
 * concurrent run never leaves `target` incomplete.
 */
async function ensureCached(
  target: string,
  populate: (stagingFolder: string) => Promise<void> | void,
): Promise<void> {
  if (existsSync(target)) return
  mkdirSync(CACHE_FOLDER, { recursive: true })
  const stagingFolder = mkdtempSync(join(CACHE_FOLDER, 'staging-'))
  try {
    await populate(stagingFolder)
    if (!existsSync(target)) renameSync(join(stagingFolder, basename(target)), target)
  } finally {
    rmSync(stagingFolder, { recursive: true, force: true })
  }
}

/**
 * Copies Keycloak into a temporary folder and returns that folder, so that runs share no data.
 * Downloads the distribution first if it is not cached.
 */
export async function createKeycloakHome(
  version: string,
  log: (line: string) => void,
): Promise<string> {
  await ensureCached(distributionFolderOf(version), async (stagingFolder) => {
    log(
      `Fetching Keycloak ${version} (about 170 MB) with mvn into ${CACHE_FOLDER}. This happens once.`,
    )
    const artifact = `org.keycloak:keycloak-quarkus-dist:${version}:tar.gz`
    await execFileAsync(
      'mvn',
      [
        '-B',
        '-q',
        'dependency:copy',
        `-Dartifact=${artifact}`,
        `-DoutputDirectory=${stagingFolder}`,
      ],
      { cwd: stagingFolder },
    ).catch((error: { stdout?: string }) =>
      Promise.reject(new Error(`mvn could not fetch ${artifact}:\n${error.stdout}`)),
    )
    await execFileAsync('tar', ['xzf', `keycloak-quarkus-dist-${version}.tar.gz`], {
      cwd: stagingFolder,
    })
  })
  const home = createTempFolder()
  cpSync(distributionFolderOf(version), home, { recursive: true })
  if (existsSync(buildFolderOf(version))) {
    cpSync(buildFolderOf(version), join(home, 'lib', 'quarkus'), { recursive: true })
  }
  return home
}

/** Caches the build output of a Keycloak that has started in `home`, to speed up later starts. */
export function cacheBuild(version: string, home: string): Promise<void> {
  const buildFolder = buildFolderOf(version)
  return ensureCached(buildFolder, (stagingFolder) =>
    cpSync(join(home, 'lib', 'quarkus'), join(stagingFolder, basename(buildFolder)), {
      recursive: true,
    }),
  )
}
