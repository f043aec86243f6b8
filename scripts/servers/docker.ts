import { spawnSync } from 'node:child_process'
import type { GenericContainer } from 'testcontainers'

let engine: { system: string | undefined } | undefined

/** The operating system that a Docker engine reports; `undefined` if none answers. The client alone is not enough. */
function engineSystem(): string | undefined {
  if (!engine) {
    const { status, stdout } = spawnSync('docker', ['info', '--format', '{{.OperatingSystem}}'], {
      encoding: 'utf8',
      timeout: 10_000,
    })
    engine = { system: status === 0 && stdout.trim() !== '' ? stdout.trim() : undefined }
  }
  return engine.system
}

export const hasDocker = (): boolean => engineSystem() !== undefined

/** Docker Desktop runs containers in a virtual machine, also under WSL2 and on Linux, where host networking is opt-in. */
export const hasHostNetwork = (): boolean =>
  process.platform === 'linux' && engineSystem()?.includes('Docker Desktop') !== true

/** A container whose port is published on loopback alone. testcontainers would publish it on every interface. */
export async function containerOnLoopback(
  image: string,
  containerPort: number,
  hostPort: number,
): Promise<GenericContainer> {
  const { GenericContainer } = await import('testcontainers')
  class OnLoopback extends GenericContainer {
    constructor() {
      super(image)
      this.withExposedPorts({ container: containerPort, host: hostPort })
      this.hostConfig.PortBindings = {
        [`${containerPort}/tcp`]: [{ HostIp: '127.0.0.1', HostPort: String(hostPort) }],
      }
    }
  }
  return new OnLoopback()
}
