// Starts a Keycloak server on loopback, in Docker or as a Java process.
import { randomUUID } from 'node:crypto'
import { cpSync, mkdirSync, symlinkSync } from 'node:fs'
import { basename, join } from 'node:path'
import { findEngine, hasDocker, startContainer, type Engine } from './docker.js'
import {
  canRunWithJava,
  cacheBuild,
  ensureDownloaded,
  KEYCLOAK_VERSION,
  createKeycloakHome,
} from './distribution.js'
import { findFreePort, startProcess, waitUntilUp } from './process.js'

export const NO_KEYCLOAK_MESSAGE =
  'Keycloak needs a container engine, or Java 17 or newer with Maven'

type Runtime = 'docker' | 'java'

export interface KeycloakServer {
  url: string
  /** The host name that Keycloak must use to reach a server on this machine's loopback. */
  callbackHost: string
  stop: () => Promise<unknown>
}

export interface LaunchOptions {
  version?: string
  /** Default: any free port. */
  port?: number
  /** The password of the administrator `admin`. Default: `admin`. */
  adminPassword?: string
  /** The realm files to import. Each file must be named `<realm>-realm.json`. */
  realmFiles?: string[]
  /** Returns the values for the `${…}` placeholders in the realm files. */
  placeholders?: (callbackHost: string) => Record<string, string>
  /** Whether Keycloak must reach servers on this machine's loopback. */
  callsBack?: boolean
  /** Extra environment variables for Keycloak, such as `KC_HTTPS_CLIENT_AUTH`. */
  settings?: Record<string, string>
  /**
   * An absolute path at which the database outlasts the server. A realm that is already in it is
   * not imported again. Default: the database is in memory.
   */
  databaseFolder?: string
}

interface LaunchConfig {
  version: string
  port: number
  adminPassword: string
  realmFiles: string[]
  env: Record<string, string>
  databaseFolder: string | undefined
  usesHostNetwork: boolean
}

const START_TIMEOUT_SECONDS = 300
const START_ARGS = ['start-dev', '--import-realm', '--db=dev-mem']
const SERVER_VARIABLE = /^(KC_|KCRAW_|QUARKUS_|KEYCLOAK_ADMIN|DEBUG$)/
/** The image would otherwise take up to 70% of the engine's memory. This is what `kc.sh` takes outside it. */
const CONTAINER_HEAP = '-Xms64m -Xmx512m'
/** Where Keycloak is installed in its image. */
const CONTAINER_HOME = '/opt/keycloak'
/**
 * `--db=dev-file` would be another build, so only the URL is changed. Each commit is written at
 * once, because the server is stopped by killing it.
 */
const fileDatabaseUrl = (home: string): string =>
  `jdbc:h2:file:${home}/data/h2/keycloakdb;NON_KEYWORDS=VALUE;WRITE_DELAY=0`
/**
 * Turns off the JVM's optimising compiler, which halves the start-up time. A server that runs for
 * only minutes does not need that compiler.
 */
const FAST_START_JVM_FLAG = '-XX:TieredStopAtLevel=1'

/** Returns the runtimes that can run Keycloak on this machine, in order of preference. */
async function availableRuntimes(version?: string): Promise<Runtime[]> {
  // An empty variable counts as unset.
  const requested = process.env.KEYCLOAK_RUNTIME || undefined
  if (requested !== undefined && requested !== 'docker' && requested !== 'java') {
    throw new Error('KEYCLOAK_RUNTIME must be docker or java.')
  }
  return [
    ...(requested !== 'java' && (await hasDocker()) ? ['docker' as const] : []),
    ...(requested !== 'docker' && canRunWithJava(version) ? ['java' as const] : []),
  ]
}

export const LAUNCHED_ADMIN = { username: 'admin', password: 'admin' }

/** An engine on another host publishes Keycloak's port to that host's network. */
export async function chooseAdminPassword(): Promise<string> {
  const engine = process.env.KEYCLOAK_RUNTIME === 'java' ? '' : await findEngine()
  return typeof engine === 'string' || engine.isLocal ? LAUNCHED_ADMIN.password : randomUUID()
}

export const canRunKeycloak = async (): Promise<boolean> => (await availableRuntimes()).length > 0

/**
 * Starts Keycloak on loopback. The default version is `KEYCLOAK_VERSION`.
 * Falls back to Java if the container fails to start.
 */
export async function launchKeycloak(options: LaunchOptions): Promise<KeycloakServer> {
  const [preferred, fallback] = await availableRuntimes(options.version)
  if (!preferred) {
    const engineProblem =
      process.env.KEYCLOAK_RUNTIME === 'java' ? '' : ((await findEngine()) as string)
    throw new Error(
      `${NO_KEYCLOAK_MESSAGE}${process.env.KEYCLOAK_RUNTIME ? `, and KEYCLOAK_RUNTIME is ${process.env.KEYCLOAK_RUNTIME}` : ''}. ${engineProblem}`.trim(),
    )
  }
  const port = await findFreePort(options.port)
  try {
    return await startWithRuntime(preferred, port, options)
  } catch (error) {
    if (!fallback) throw error
    console.error(
      `The container did not come up: ${(error as Error).message.trim()}\nSet KEYCLOAK_RUNTIME=java to skip Docker next time.`,
    )
    return startWithRuntime(fallback, port, options)
  }
}

async function startWithRuntime(
  runtime: Runtime,
  port: number,
  {
    version = KEYCLOAK_VERSION,
    adminPassword = LAUNCHED_ADMIN.password,
    realmFiles = [],
    placeholders,
    settings,
    databaseFolder,
    callsBack = false,
  }: LaunchOptions,
): Promise<KeycloakServer> {
  const url = `http://localhost:${port}`
  // With a native Linux engine, Keycloak can reach this machine's loopback only on its network.
  const usesHostNetwork =
    runtime === 'docker' && callsBack && ((await findEngine()) as Engine).hasHostNetwork
  const callbackHost =
    runtime === 'docker' && !usesHostNetwork ? 'host.docker.internal' : '127.0.0.1'
  const env = {
    ...placeholders?.(callbackHost),
    ...settings,
    JAVA_OPTS_APPEND: `${FAST_START_JVM_FLAG} ${process.env.JAVA_OPTS_APPEND ?? ''}`,
    KC_HTTP_HOST: '127.0.0.1',
    KC_HTTP_PORT: String(port),
    // Without a fixed hostname, the `iss` claim would depend on the host that each request used.
    // Keycloak 26 uses different variables from the older versions.
    ...(Number.parseInt(version) >= 26
      ? {
          KC_BOOTSTRAP_ADMIN_USERNAME: 'admin',
          KC_BOOTSTRAP_ADMIN_PASSWORD: adminPassword,
          KC_HOSTNAME: url,
          KC_HOSTNAME_BACKCHANNEL_DYNAMIC: 'true',
        }
      : { KEYCLOAK_ADMIN: 'admin', KEYCLOAK_ADMIN_PASSWORD: adminPassword, KC_HOSTNAME_URL: url }),
  }
  if (runtime === 'java') await ensureDownloaded(version)
  const startedAtMs = performance.now()
  const formatElapsed = (): string => `${Math.round((performance.now() - startedAtMs) / 1000)} s`
  console.error(
    `Starting Keycloak ${version} ${runtime === 'docker' ? 'in Docker' : 'as a Java process'}. The first start ${runtime === 'docker' ? 'also pulls its image' : 'takes about a minute'}.`,
  )
  const progressTimer = setInterval(
    () => console.error(`  still starting (${formatElapsed()})`),
    10_000,
  )
  try {
    const start = runtime === 'docker' ? startInDocker : startWithJava
    if (databaseFolder) mkdirSync(databaseFolder, { recursive: true })
    const stop = await start({
      version,
      port,
      adminPassword,
      realmFiles,
      env,
      databaseFolder,
      usesHostNetwork,
    })
    console.error(`Keycloak is up at ${url} (${formatElapsed()}).`)
    return { url, callbackHost, stop }
  } finally {
    clearInterval(progressTimer)
  }
}

/**
 * Whether every realm serves its discovery document. Keycloak listens before it has finished
 * importing, so an open port does not mean that the realms are ready.
 */
async function areRealmsReady({ port, realmFiles }: LaunchConfig): Promise<boolean> {
  const realms = ['master', ...realmFiles.map((file) => basename(file, '-realm.json'))]
  const isReady = async (realm: string): Promise<boolean> => {
    const discoveryUrl = `http://127.0.0.1:${port}/realms/${realm}/.well-known/openid-configuration`
    const response = await fetch(discoveryUrl, { signal: AbortSignal.timeout(10_000) })
    return response.ok
  }
  return (await Promise.all(realms.map(isReady))).every(Boolean)
}

async function startWithJava(config: LaunchConfig): Promise<KeycloakServer['stop']> {
  const { version, realmFiles, env, databaseFolder } = config
  const home = await createKeycloakHome(version, env)
  try {
    for (const file of realmFiles) cpSync(file, join(home.path, 'data', 'import', basename(file)))
    if (databaseFolder) {
      mkdirSync(join(home.path, 'data'), { recursive: true })
      symlinkSync(databaseFolder, join(home.path, 'data', 'h2'))
    }
    // A variable such as KC_DB_URL in the user's shell may point to a real database.
    const inherited = Object.entries(process.env).filter(([name]) => !SERVER_VARIABLE.test(name))
    const server = startProcess([join(home.path, 'bin', 'kc.sh'), ...START_ARGS], {
      env: {
        ...Object.fromEntries(inherited),
        ...env,
        ...(databaseFolder && { KC_DB_URL: fileDatabaseUrl(home.path) }),
      },
    })
    await waitUntilUp('Keycloak', server, () => areRealmsReady(config), START_TIMEOUT_SECONDS)
    await cacheBuild(version, env, home.path)
    return () => server.stop().then(home.remove)
  } catch (error) {
    await home.remove()
    throw error
  }
}

async function startInDocker(config: LaunchConfig): Promise<KeycloakServer['stop']> {
  const { version, port, adminPassword, realmFiles, env, databaseFolder, usesHostNetwork } = config
  const { Wait } = ((await findEngine()) as Engine).testcontainers
  const server = await startContainer({
    image: `keycloak/keycloak:${version}`,
    containerPort: port,
    port,
    usesHostNetwork,
    configure(container) {
      if (databaseFolder) {
        container
          .withBindMounts([{ source: databaseFolder, target: `${CONTAINER_HOME}/data/h2` }])
          .withEnvironment({ KC_DB_URL: fileDatabaseUrl(CONTAINER_HOME) })
          // The folder belongs to this user, and the image runs as any user of the group 0.
          .withUser(`${process.getuid?.() ?? 1000}:0`)
      }
      return container
        .withEnvironment({
          ...env,
          JAVA_OPTS_KC_HEAP: CONTAINER_HEAP,
          ...(!usesHostNetwork && { KC_HTTP_HOST: '0.0.0.0' }),
        })
        .withCommand(START_ARGS)
        .withCopyFilesToContainer(
          realmFiles.map((source) => ({
            source,
            target: `${CONTAINER_HOME}/data/import/${basename(source)}`,
          })),
        )
        .withWaitStrategy(Wait.forLogMessage(/Listening on/))
        .withStartupTimeout(START_TIMEOUT_SECONDS * 1000)
    },
  })
  // Keycloak requires HTTPS for requests that come from Docker Desktop's addresses. The realm files
  // turn that off for their realms. This command does the same for the master realm, which the
  // admin console uses.
  const allowHttpCommand = `${CONTAINER_HOME}/bin/kcadm.sh update realms/master -s sslRequired=NONE --no-config --server http://127.0.0.1:${port} --realm master --user admin --password ${adminPassword}`
  await waitUntilUp('Keycloak', server, async () => {
    if (await areRealmsReady(config)) return true
    await server.exec(allowHttpCommand.split(' '))
    return false
  })
  return server.stop
}
