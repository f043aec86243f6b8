import { cpSync } from 'node:fs'
import { basename, join } from 'node:path'
import { hasDocker } from './docker.js'
import { canRunWithJava, keepBuild, KEYCLOAK_VERSION, keycloakHome } from './keycloak-distribution.js'
import { freePort, startProcess, waitUntilUp } from './process.js'

export const NO_KEYCLOAK = 'Keycloak needs a Docker engine, or Java 17 or newer with Maven'

/** The address at which Keycloak reaches a server on this machine's loopback. */
export const callbackHost = (): string => (hasDocker() && process.platform !== 'linux' ? 'host.docker.internal' : '127.0.0.1')

export const canRunKeycloak = (): boolean => hasDocker() || canRunWithJava()

export interface Keycloak {
  url: string
  stop: () => Promise<unknown>
}

interface Launch {
  version: string
  port: number
  /** Each must be named `<realm>-realm.json`. */
  realmFiles: string[]
  /** Values for the files' `${…}` placeholders. */
  env: Record<string, string>
}

const START_SECONDS = 300
const COMMAND = ['start-dev', '--import-realm', '--db=dev-mem']

/** Starts Keycloak, by default the pinned version, with its data in memory and the administrator admin / admin. */
export async function startKeycloak({
  version = KEYCLOAK_VERSION,
  port: wanted = 0,
  realmFiles = [],
  env = {},
}: Partial<Launch>): Promise<Keycloak> {
  if (!canRunKeycloak()) throw new Error(`${NO_KEYCLOAK}.`)
  const port = await freePort(wanted)
  const url = `http://localhost:${port}`
  const settings = {
    KC_HTTP_HOST: '127.0.0.1',
    KC_HTTP_PORT: String(port),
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
  console.error(`Starting Keycloak ${version} ${hasDocker() ? 'in Docker' : 'as a Java process'}. The first start takes about a minute.`)
  const progress = setInterval(() => console.error(`  still starting (${elapsed()})`), 10_000)
  try {
    const stop = await (hasDocker() ? inDocker : withJava)({ version, port, realmFiles, env: { ...env, ...settings } })
    console.error(`Keycloak is up at ${url} (${elapsed()}).`)
    return { url, stop }
  } finally {
    clearInterval(progress)
  }
}

async function withJava({ version, port, realmFiles, env }: Launch): Promise<Keycloak['stop']> {
  const home = await keycloakHome(version, console.error)
  for (const file of realmFiles) cpSync(file, join(home, 'data', 'import', basename(file)))
  const server = startProcess([join(home, 'bin', 'kc.sh'), ...COMMAND], { env: { ...process.env, ...env } })
  const realms = ['master', ...realmFiles.map((file) => basename(file, '-realm.json'))]
  const answers = async (realm: string): Promise<boolean> =>
    (await fetch(`http://127.0.0.1:${port}/realms/${realm}/.well-known/openid-configuration`, { signal: AbortSignal.timeout(10_000) })).ok
  await waitUntilUp('Keycloak', server, async () => (await Promise.all(realms.map(answers))).every(Boolean), START_SECONDS)
  await keepBuild(version, home)
  return server.stop
}

async function inDocker({ version, port, realmFiles, env }: Launch): Promise<Keycloak['stop']> {
  const { GenericContainer, Wait } = await import('testcontainers')
  const container = new GenericContainer(`keycloak/keycloak:${version}`)
    .withCommand(COMMAND)
    .withEnvironment(env)
    .withCopyFilesToContainer(realmFiles.map((source) => ({ source, target: `/opt/keycloak/data/import/${basename(source)}` })))
    .withWaitStrategy(Wait.forLogMessage(/Listening on/))
    .withStartupTimeout(START_SECONDS * 1000)
  // On Linux only the host's own network lets Keycloak call back a server on loopback.
  if (process.platform === 'linux') container.withNetworkMode('host')
  else container.withEnvironment({ KC_HTTP_HOST: '0.0.0.0' }).withExposedPorts({ container: port, host: port })
  const started = await container.start()
  // Keycloak listens before it has finished importing.
  const server = { output: () => '', hasExited: () => false, stop: async () => void (await started.stop()) }
  await waitUntilUp('Keycloak', server, async () => (await fetch(`http://127.0.0.1:${port}/realms/master`)).ok, START_SECONDS)
  return server.stop
}
