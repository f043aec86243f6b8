// Runs a server in a container. testcontainers finds the engine, and the host at which its ports are.
import { once as onceEmitted } from 'node:events'
import { connect, createServer, type Socket } from 'node:net'
import { pipeline } from 'node:stream'
import type { GenericContainer } from 'testcontainers'
import { once } from '../../lib/once.js'
import { messageOf } from '../../lib/show.js'
import type { Server } from './process.js'

export interface Engine {
  /** Import it nowhere else: a bundler accepts a missing package only where the failure is caught. */
  readonly testcontainers: typeof import('testcontainers')
  /** Whether its ports are this machine's own. They are not in a dev container, or with a remote engine. */
  readonly isLocal: boolean
  /** Whether a container can share this machine's network, and so reach its loopback. */
  readonly hasHostNetwork: boolean
}

/** Resolves to the engine, or to the reason why there is none. testcontainers is an optional peer. */
export const findEngine = once(async (): Promise<Engine | string> => {
  const testcontainers = await import('testcontainers').catch(() => undefined)
  if (!testcontainers) {
    return 'A container needs the package testcontainers. Run "npm install --save-dev testcontainers", or install testcontainers@11 on Node.js 20.'
  }
  try {
    const { host, operatingSystem } = (await testcontainers.getContainerRuntimeClient()).info
      .containerRuntime
    const isLocal = ['localhost', '127.0.0.1'].includes(host)
    // Docker Desktop runs containers in a virtual machine, even under WSL2 and on Linux.
    return {
      testcontainers,
      isLocal,
      hasHostNetwork:
        isLocal && process.platform === 'linux' && !operatingSystem.includes('Docker Desktop'),
    }
  } catch (error) {
    return `testcontainers finds no container engine: ${messageOf(error)}.`
  }
})

export const hasDocker = async (): Promise<boolean> => typeof (await findEngine()) !== 'string'

const MAX_OUTPUT_LENGTH = 3000

interface ContainerOptions {
  readonly image: string
  /** The port in the container, and the one at which 127.0.0.1 of this machine serves it. */
  readonly containerPort: number
  readonly port: number
  readonly usesHostNetwork?: boolean
  readonly configure: (container: GenericContainer) => GenericContainer
}

/** Call this only if there is an engine. A failure quotes the end of the container's log. */
export async function startContainer({
  image,
  containerPort,
  port,
  usesHostNetwork,
  configure,
}: ContainerOptions): Promise<Server & { exec: (command: string[]) => Promise<unknown> }> {
  const { testcontainers, isLocal } = (await findEngine()) as Engine
  class ServerContainer extends testcontainers.GenericContainer {
    constructor() {
      super(image)
      if (usesHostNetwork) this.withNetworkMode('host')
      else this.withExposedPorts(containerPort)
      // By default, testcontainers publishes a port on every interface.
      if (usesHostNetwork || !isLocal) return
      this.hostConfig.PortBindings = {
        [`${containerPort}/tcp`]: [{ HostIp: '127.0.0.1', HostPort: String(port) }],
      }
    }
  }
  let [output, hasExited] = ['', false]
  const started = await configure(new ServerContainer())
    .withLogConsumer((log) => {
      log.on('data', (text) => (output = (output + String(text)).slice(-MAX_OUTPUT_LENGTH)))
      log.on('end', () => (hasExited = true))
    })
    .start()
    .catch((error: unknown) => {
      throw new Error(`${messageOf(error)}\n${output}`, { cause: error })
    })
  const closeRelay = isLocal
    ? undefined
    : await relay(port, started.getHost(), started.getMappedPort(containerPort))
  return {
    output: () => output,
    hasExited: () => hasExited,
    exec: (command) => started.exec(command),
    async stop() {
      closeRelay?.()
      await started.stop()
    },
  }
}

/** Makes a port of the engine's host appear on loopback, where an issuer needs no HTTPS. */
async function relay(port: number, host: string, hostPort: number): Promise<() => void> {
  const sockets = new Set<Socket>()
  const server = createServer((socket) => {
    sockets.add(socket)
    pipeline(socket, connect(hostPort, host), socket, () => sockets.delete(socket))
  })
  await onceEmitted(server.listen(port, '127.0.0.1'), 'listening')
  return () => {
    server.close()
    for (const socket of sockets) socket.destroy()
  }
}
