import { execFile, spawnSync } from 'node:child_process'
import { cpSync, existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs'
import { homedir } from 'node:os'
import { basename, join } from 'node:path'
import { promisify } from 'node:util'
import { findProgram, scratchFolder } from './process.js'

export const KEYCLOAK_VERSION = '26.7.3'

const CACHE = join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'realmgate')
const distributionOf = (version: string): string => join(CACHE, `keycloak-${version}`)
/** What Keycloak builds at its first start, which takes longer than the start itself. Rename it when a build option changes. */
const buildOf = (version: string): string => `${distributionOf(version)}-build`

const run = promisify(execFile)

export function canRunWithJava(): boolean {
  const java = process.env.JAVA_HOME ? join(process.env.JAVA_HOME, 'bin', 'java') : 'java'
  const hasJava =
    process.platform !== 'win32' && spawnSync(java, ['-version'], { stdio: 'ignore' }).status === 0
  return (
    hasJava && (existsSync(distributionOf(KEYCLOAK_VERSION)) || findProgram('mvn') !== undefined)
  )
}

/** Fills `target` in a folder beside it first, so that an interrupted or a second run never leaves half of it. */
async function fillCache(
  target: string,
  fill: (staging: string) => Promise<void> | void,
): Promise<void> {
  if (existsSync(target)) return
  mkdirSync(CACHE, { recursive: true })
  const staging = mkdtempSync(join(CACHE, 'staging-'))
  try {
    await fill(staging)
    if (!existsSync(target)) renameSync(join(staging, basename(target)), target)
  } finally {
    rmSync(staging, { recursive: true, force: true })
  }
}

/** A copy of Keycloak for one run, so that runs share no data. */
export async function keycloakHome(version: string, say: (line: string) => void): Promise<string> {
  await fillCache(distributionOf(version), async (staging) => {
    say(`Fetching Keycloak ${version} (about 170 MB) with mvn into ${CACHE}. This happens once.`)
    const artifact = `org.keycloak:keycloak-quarkus-dist:${version}:tar.gz`
    await run(
      'mvn',
      ['-B', '-q', 'dependency:copy', `-Dartifact=${artifact}`, `-DoutputDirectory=${staging}`],
      { cwd: staging },
    ).catch((error: { stdout?: string }) =>
      Promise.reject(new Error(`mvn could not fetch ${artifact}:\n${error.stdout}`)),
    )
    await run('tar', ['xzf', `keycloak-quarkus-dist-${version}.tar.gz`], { cwd: staging })
  })
  const home = scratchFolder()
  cpSync(distributionOf(version), home, { recursive: true })
  if (existsSync(buildOf(version)))
    cpSync(buildOf(version), join(home, 'lib', 'quarkus'), { recursive: true })
  return home
}

export function keepBuild(version: string, home: string): Promise<void> {
  const build = buildOf(version)
  return fillCache(build, (staging) =>
    cpSync(join(home, 'lib', 'quarkus'), join(staging, basename(build)), { recursive: true }),
  )
}
