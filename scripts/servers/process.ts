import { spawn } from 'node:child_process'
import { accessSync, constants, mkdtempSync, rmSync } from 'node:fs'
import { createServer, type AddressInfo } from 'node:net'
import { tmpdir } from 'node:os'
import { delimiter, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'

export interface Server {
  /** The end of what the server has printed. */
  output: () => string
  hasExited: () => boolean
  /** Kills it, with all its children. */
  stop: () => Promise<void>
}

// The watcher waits for our end of a pipe to close, which happens even if we are killed, and then kills the group.
const WATCHED = 'exec 3<&0; (read -r _ <&3; kill -KILL 0) >/dev/null 2>&1 & exec "$@" </dev/null'

/** Starts a server that cannot outlive this process. */
export function startProcess(
  command: string[],
  options: { env?: NodeJS.ProcessEnv; cwd?: string; uid?: number; gid?: number } = {},
): Server {
  const child = spawn('sh', ['-c', WATCHED, 'sh', ...command], { ...options, detached: true })
  let output = ''
  let exited = false
  for (const stream of [child.stdout, child.stderr])
    stream.on('data', (chunk: Buffer) => (output = (output + chunk.toString()).slice(-200_000)))
  child.on('exit', () => child.stdin.destroy())
  const closed = new Promise<void>((resolve) => child.on('close', () => resolve())).then(
    () => void (exited = true),
  )
  return {
    output: () => output,
    hasExited: () => exited,
    async stop() {
      child.stdin.destroy()
      await closed
    },
  }
}

export async function waitUntilUp(
  name: string,
  server: Server,
  isUp: () => Promise<boolean>,
  seconds = 60,
): Promise<void> {
  const deadline = performance.now() + seconds * 1000
  while (!(await isUp().catch(() => false))) {
    if (server.hasExited() || performance.now() > deadline) {
      const what = server.hasExited()
        ? 'stopped while starting'
        : `did not start within ${seconds} s`
      await server.stop()
      throw new Error(`${name} ${what}:\n${server.output().slice(-3000)}`)
    }
    await sleep(100)
  }
}

/** Gives `port` if it is free, and any free port for 0. */
export function freePort(port = 0): Promise<number> {
  return new Promise((resolve, reject) => {
    const probe = createServer().on('error', () =>
      reject(new Error(`Port ${port} is in use. Stop what listens there.`)),
    )
    probe.listen(port, '127.0.0.1', () => {
      const found = (probe.address() as AddressInfo).port
      probe.close(() => resolve(found))
    })
  })
}

export function findProgram(...names: string[]): string | undefined {
  const isRunnable = (path: string): boolean => {
    try {
      accessSync(path, constants.X_OK)
      return true
    } catch {
      return false
    }
  }
  return names
    .flatMap((name) =>
      (process.env.PATH ?? '').split(delimiter).map((folder) => join(folder, name)),
    )
    .find(isRunnable)
}

const scratchFolders: string[] = []
process.on('exit', () =>
  scratchFolders.forEach((folder) =>
    rmSync(folder, { recursive: true, force: true, maxRetries: 3 }),
  ),
)

/** A folder that is removed when this process exits. */
export function scratchFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), 'realmgate-'))
  scratchFolders.push(folder)
  return folder
}

/** Turns Ctrl-C into an ordinary exit, so that scratch folders are removed. */
export function exitOnSignals(cleanUp: () => Promise<unknown> | undefined = () => undefined): void {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    process.on(signal, () => void Promise.resolve(cleanUp()).finally(() => process.exit(130)))
  }
}
