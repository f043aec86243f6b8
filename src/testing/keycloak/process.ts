// Runs servers as child processes that cannot outlive this one.
import { spawn } from 'node:child_process'
import { accessSync, constants } from 'node:fs'
import { createServer, type AddressInfo } from 'node:net'
import { delimiter, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'

export interface Server {
  /** Returns the most recent part of the server's stdout and stderr. */
  output: () => string
  hasExited: () => boolean
  /** Kills the server and all of its child processes. */
  stop: () => Promise<void>
}

const MAX_OUTPUT_LENGTH = 200_000

// A shell script that runs its arguments as a command, with a watchdog in the background. The
// watchdog waits for stdin to close and then kills the whole process group. Stdin is a pipe from
// this process, so it closes even if this process is killed.
const WATCHDOG_SCRIPT =
  'exec 3<&0; (read -r _ <&3; kill -KILL 0) >/dev/null 2>&1 & exec "$@" </dev/null'

/** Starts a server that cannot outlive this process. */
export function startProcess(
  command: string[],
  options: { env?: NodeJS.ProcessEnv; cwd?: string; uid?: number; gid?: number } = {},
): Server & { exitCode: Promise<number | null> } {
  const child = spawn('sh', ['-c', WATCHDOG_SCRIPT, 'sh', ...command], {
    ...options,
    // Give the server its own process group, so that the watchdog does not kill this process.
    detached: true,
  })
  let output = ''
  let exited = false
  for (const stream of [child.stdout, child.stderr]) {
    stream.on(
      'data',
      (chunk: Buffer) => (output = (output + chunk.toString()).slice(-MAX_OUTPUT_LENGTH)),
    )
  }
  // If the server exits by itself, closing stdin makes the watchdog kill any processes that the
  // server left running.
  child.on('exit', () => child.stdin.destroy())
  const closed = new Promise<number | null>((resolve) => child.on('close', resolve)).finally(() => {
    exited = true
  })
  return {
    exitCode: closed,
    output: () => output,
    hasExited: () => exited,
    async stop() {
      child.stdin.destroy()
      await closed
    },
  }
}

/**
 * Polls `isUp` until it returns true. If the server exits or the timeout passes first, stops the
 * server and throws an error that includes the server's last output.
 */
export async function waitUntilUp(
  name: string,
  server: Server,
  isUp: () => Promise<boolean>,
  timeoutSeconds = 60,
): Promise<void> {
  const deadline = performance.now() + timeoutSeconds * 1000
  while (!(await isUp().catch(() => false))) {
    if (server.hasExited() || performance.now() > deadline) {
      const reason = server.hasExited()
        ? 'stopped while starting'
        : `did not start within ${timeoutSeconds} s`
      await server.stop()
      throw new Error(`${name} ${reason}:\n${server.output().slice(-3000)}`)
    }
    await sleep(100)
  }
}

/** Resolves to `port` if it is free, and rejects if it is in use. Port 0 selects any free port. */
export function findFreePort(port = 0): Promise<number> {
  return new Promise((resolve, reject) => {
    const probe = createServer().on('error', () =>
      reject(new Error(`Port ${port} is in use. Stop the process that is listening on it.`)),
    )
    probe.listen(port, '127.0.0.1', () => {
      const boundPort = (probe.address() as AddressInfo).port
      probe.close(() => resolve(boundPort))
    })
  })
}

/** Returns the path of the first of `names` that is an executable on the PATH. */
export function findProgram(...names: string[]): string | undefined {
  const isExecutable = (path: string): boolean => {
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
    .find(isExecutable)
}
