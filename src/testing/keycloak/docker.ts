import { spawnSync } from 'node:child_process'
import type { GenericContainer } from 'testcontainers'
import { messageOf } from '../../lib/show.js'

/** Undefined until `docker info` has run. The wrapper object lets "no engine" be cached too. */
let cachedEngine: { operatingSystem: string | undefined } | undefined

/**
 * Returns the operating system that the Docker engine reports. Returns undefined if no engine
 * responds, even when the `docker` client is installed.
 */
function detectEngineOs(): string | undefined {
  if (!cachedEngine) {
    const { status, stdout } = spawnSync('docker', ['info', '--format', '{{.OperatingSystem}}'], {
      encoding: 'utf8',
      timeout: 10_000,
    })
    cachedEngine = {
      operatingSystem: status === 0 && stdout.trim() !== '' ? stdout.trim() : undefined,
    }
  }
  return cachedEngine.operatingSystem
}

export const hasDocker = (): boolean => detectEngineOs() !== undefined

/**
 * Whether a container can share the host's network. Docker Desktop runs containers in a virtual
 * machine, even under WSL2 and on Linux, and its host networking is off by default.
 */
export const hasHostNetwork = (): boolean =>
  process.platform === 'linux' && detectEngineOs()?.includes('Docker Desktop') !== true

/** testcontainers is an optional peer dependency. */
export async function loadTestcontainers(): Promise<typeof import('testcontainers')> {
  try {
    return await import('testcontainers')
  } catch (error) {
    const problem = messageOf(error).split('\n')[0]
    throw new Error(
      `Keycloak in Docker needs the package testcontainers. Run "npm install --save-dev testcontainers", or install testcontainers@11 on Node.js 20. (${problem})`,
      { cause: error },
    )
  }
}

/**
 * Creates a container whose port is published only on loopback. By default, testcontainers
 * publishes a port on every interface.
 */
export async function createLoopbackContainer(
  image: string,
  containerPort: number,
  hostPort: number,
): Promise<GenericContainer> {
  const { GenericContainer } = await loadTestcontainers()
  class LoopbackContainer extends GenericContainer {
    constructor() {
      super(image)
      this.withExposedPorts({ container: containerPort, host: hostPort })
      this.hostConfig.PortBindings = {
        [`${containerPort}/tcp`]: [{ HostIp: '127.0.0.1', HostPort: String(hostPort) }],
      }
    }
  }
  return new LoopbackContainer()
}
