import { cpSync } from 'node:fs'
import { basename, join } from 'node:path'
import { containerOnLoopback, hasDocker, hasHostNetwork } from './docker.js'
import {
  canRunWithJava,
  keepBuild,
  KEYCLOAK_VERSION,
  keycloakHome,
} from './keycloak-distribution.js'
import { freePort, startProcess, waitUntilUp } from './process.js'

export const NO_KEYCLOAK = 'Keycloak needs a Docker engine, or Java 17 or newer with Maven'

type Runtime = 'docker' | 'java'

export interface Keycloak {
  url: string
  /** The address at which it reaches a server on this machine's loopback. */
  callbackHost: string
  stop: () => Promise<unknown>
}

interface Options {
  version?: string
  /** Default: any free one. */
  port?: number
  /** Each must be named `<realm>-realm.json`. */
  realmFiles?: string[]
  /** Values for the files' `${…}` placeholders. */
  placeholders?: (callbackHost: string) => Record<string, string>
  /** More of Keycloak's own variables. */
  settings?: Record<string, string>
}

interface Launch {
  version: string
  port: number
  realmFiles: string[]
  env: Record<string, string>
}

const START_SECONDS = 300
const COMMAND = ['start-dev', '--import-realm', '--db=dev-mem']
/** A server that lives for minutes starts in half the time without the optimising compiler. */
const QUICK_START = '-XX:TieredStopAtLevel=1'

/** In the order in which they are tried. */
function runtimes(): Runtime[] {
  const chosen = process.env.KEYCLOAK_RUNTIME || undefined
  if (chosen !== undefined && chosen !== 'docker' && chosen !== 'java')
    throw new Error('KEYCLOAK_RUNTIME must be docker or java.')
  return [
    ...(chosen !== 'java' && hasDocker() ? ['docker' as const] : []),
    ...(chosen !== 'docker' && canRunWithJava() ? ['java' as const] : []),
  ]
}

export const canRunKeycloak = (): boolean => runtimes().length > 0

/** Starts Keycloak, by default the pinned version, on loopback, with its data in memory and the administrator admin / admin. */
export async function startKeycloak(options: Options): Promise<Keycloak> {
  const [first, fallback] = runtimes()
  if (!first)
    throw new Error(
      `${NO_KEYCLOAK}${process.env.KEYCLOAK_RUNTIME ? `, and KEYCLOAK_RUNTIME is ${process.env.KEYCLOAK_RUNTIME}` : ''}.`,
    )
  const port = await freePort(options.port)
  try {
    return await startIn(first, port, options)
  } catch (error) {
    if (!fallback) throw error
    console.error(
      `The container did not come up: ${(error as Error).message.trim()}\nSet KEYCLOAK_RUNTIME=java to skip Docker next time.`,
    )
    return startIn(fallback, port, options)
  }
}

async function startIn(
  runtime: Runtime,
  port: number,
  { version = KEYCLOAK_VERSION, realmFiles = [], placeholders, settings }: Options,
): Promise<Keycloak> {
  const url = `http://localhost:${port}`
  const callbackHost =
    runtime === 'docker' && !hasHostNetwork() ? 'host.docker.internal' : '127.0.0.1'
  const env = {
    ...placeholders?.(callbackHost),
    ...settings,
    JAVA_OPTS_APPEND: `${QUICK_START} ${process.env.JAVA_OPTS_APPEND ?? ''}`,
    KC_HTTP_HOST: '127.0.0.1',
    KC_HTTP_PORT: String(port),
    // A test needs the events of SCIM, which is a preview feature here. It is part of the build, so every start has it.
    ...(version === KEYCLOAK_VERSION && { KC_FEATURES: 'scim-api' }),
    // Without a fixed hostname, `iss` would follow the one that each request used.
    ...(Number.parseInt(version) >= 26
      ? {
          KC_BOOTSTRAP_ADMIN_USERNAME: 'admin',
          KC_BOOTSTRAP_ADMIN_PASSWORD: 'admin',
          KC_HOSTNAME: url,
          KC_HOSTNAME_BACKCHANNEL_DYNAMIC: 'true',
        }
      : { KEYCLOAK_ADMIN: 'admin', KEYCLOAK_ADMIN_PASSWORD: 'admin', KC_HOSTNAME_URL: url }),
  }
  const began = performance.now()
  const elapsed = (): string => `${Math.round((performance.now() - began) / 1000)} s`
  console.error(
    `Starting Keycloak ${version} ${runtime === 'docker' ? 'in Docker' : 'as a Java process'}. The first start takes about a minute.`,
  )
  const progress = setInterval(() => console.error(`  still starting (${elapsed()})`), 10_000)
  try {
    const stop = await (runtime === 'docker' ? inDocker : withJava)({
      version,
      port,
      realmFiles,
      env,
    })
    console.error(`Keycloak is up at ${url} (${elapsed()}).`)
    return { url, callbackHost, stop }
  } finally {
    clearInterval(progress)
  }
}

/** Keycloak listens before it has finished importing. */
async function hasRealms({ port, realmFiles }: Launch): Promise<boolean> {
  const realms = ['master', ...realmFiles.map((file) => basename(file, '-realm.json'))]
  const answers = async (realm: string): Promise<boolean> =>
    (
      await fetch(`http://127.0.0.1:${port}/realms/${realm}/.well-known/openid-configuration`, {
        signal: AbortSignal.timeout(10_000),
      })
    ).ok
  return (await Promise.all(realms.map(answers))).every(Boolean)
}

async function withJava(launch: Launch): Promise<Keycloak['stop']> {
  const { version, realmFiles, env } = launch
  const home = await keycloakHome(version, console.error)
  for (const file of realmFiles) cpSync(file, join(home, 'data', 'import', basename(file)))
  const server = startProcess([join(home, 'bin', 'kc.sh'), ...COMMAND], {
    env: { ...process.env, ...env },
  })
  await waitUntilUp('Keycloak', server, () => hasRealms(launch), START_SECONDS)
  // This setting is part of the build, which every other start would then have to redo.
  if (!env.KC_HTTPS_CLIENT_AUTH) await keepBuild(version, home)
  return server.stop
}

async function inDocker(launch: Launch): Promise<Keycloak['stop']> {
  const { version, port, realmFiles, env } = launch
  const { GenericContainer, Wait } = await import('testcontainers')
  const image = `keycloak/keycloak:${version}`
  // With an engine on Linux itself, only the host's own network lets Keycloak call back a server on loopback.
  const container = hasHostNetwork()
    ? new GenericContainer(image).withNetworkMode('host').withEnvironment(env)
    : (await containerOnLoopback(image, port, port)).withEnvironment({
        ...env,
        KC_HTTP_HOST: '0.0.0.0',
      })
  const started = await container
    .withCommand(COMMAND)
    .withCopyFilesToContainer(
      realmFiles.map((source) => ({
        source,
        target: `/opt/keycloak/data/import/${basename(source)}`,
      })),
    )
    .withWaitStrategy(Wait.forLogMessage(/Listening on/))
    .withStartupTimeout(START_SECONDS * 1000)
    .start()
  // Keycloak asks Docker Desktop's addresses for HTTPS. The realm files turn that off, and this does it for the console's realm.
  const allowHttp = `/opt/keycloak/bin/kcadm.sh update realms/master -s sslRequired=NONE --no-config --server http://127.0.0.1:${port} --realm master --user admin --password admin`
  const server = {
    output: () => '',
    hasExited: () => false,
    stop: async () => void (await started.stop()),
  }
  await waitUntilUp(
    'Keycloak',
    server,
    async () => (await hasRealms(launch)) || (await started.exec(allowHttp.split(' ')), false),
  )
  return server.stop
}
