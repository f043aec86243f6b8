// Starts one of the servers that the benchmark compares, and sends it requests over raw sockets.
// General-purpose load tools spend about as long on a request as the server does, so they would be
// the bottleneck.
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { connect } from 'node:net'
import { fileURLToPath } from 'node:url'
import type { Issuer } from './issuer.js'

const CONNECTION_COUNT = 32
const SERVER_CORE = '0'
const LOAD_CORE = '1'

/**
 * Restricts this process, and the processes that it starts later, to a comma-separated list of
 * cores. Returns false if `taskset` is missing or fails.
 */
const pinToCores = (cores: string): boolean =>
  spawnSync('taskset', ['-apc', cores, String(process.pid)], { stdio: 'ignore' }).status === 0

/** Importing this file pins the process, so that the load does not compete with the servers. */
export const isPinned = pinToCores(LOAD_CORE)

/** Wraps a command so that it runs on the servers' core. */
export const onServerCore = (command: string[]): string[] =>
  isPinned ? ['taskset', '-c', SERVER_CORE, ...command] : command

/** Lets a scenario use both cores. The scenarios that run a real Keycloak need this. */
export async function withBothCores(scenario: () => Promise<void>): Promise<void> {
  pinToCores(`${SERVER_CORE},${LOAD_CORE}`)
  await scenario()
  pinToCores(LOAD_CORE)
}

/**
 * Sends requests until `nextRequest` returns undefined, with one request in flight per connection.
 * Resolves to the number of responses. Rejects if any response has an unexpected HTTP status.
 */
type SendRequests = (
  expectedStatus: number,
  nextRequest: () => Buffer | undefined,
) => Promise<number>

interface ResourceUsage {
  cpuMs: number
  /** The used heap plus external memory, such as buffers. */
  liveBytes: number
  rss: number
}

/** A running server.js process. */
export interface Server {
  port: number
  /** How long the app took to register its routes and become ready. */
  bootMs: number
  send: SendRequests
  /** With 'memory', the server runs a garbage collection before it reports its usage. */
  readUsage: (kind: 'memory' | 'cpu') => Promise<ResourceUsage>
  stop: () => Promise<unknown>
}

/**
 * Starts server.js, and connects to it. `name` is a key of CONTENDERS in that file, or the folder
 * of another build of the package. BENCH_NODE_FLAGS can hold extra flags for the server's Node.js.
 */
export async function startServer(name: string, issuer: Issuer): Promise<Server> {
  const nodeFlags = ['--expose-gc', ...(process.env.BENCH_NODE_FLAGS?.split(' ') ?? [])]
  const [command = '', ...args] = onServerCore([
    process.execPath,
    ...nodeFlags,
    fileURLToPath(new URL('server.js', import.meta.url)),
    name,
    issuer.url,
    issuer.publicKey,
  ])
  const child = spawn(command, args, {
    stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
    env: { ...process.env, NODE_OPTIONS: '' },
  })
  const exited = once(child, 'exit')
  const nextMessage = async <T>(): Promise<T> => {
    // If the server exits first, the empty list leaves `message` undefined.
    const [message] = await Promise.race([once(child, 'message'), exited.then(() => [])])
    if (message === undefined) throw new Error(`The server "${name}" exited unexpectedly`)
    return message as T
  }
  const { port, bootMs } = await nextMessage<{ port: number; bootMs: number }>()
  return {
    port,
    bootMs,
    send: openConnections(port),
    readUsage(kind) {
      child.send(kind)
      return nextMessage()
    },
    stop() {
      child.disconnect()
      return exited
    },
  }
}

/** Opens keep-alive connections, and returns a function that sends requests over all of them. */
function openConnections(port: number): SendRequests {
  const senders = Array.from({ length: CONNECTION_COUNT }, () => {
    let onResponse: (response: Buffer) => void
    const buffer = Buffer.alloc(4096)
    const socket = connect({
      host: '127.0.0.1',
      port,
      noDelay: true,
      onread: {
        buffer,
        // Each read is treated as one whole response. Returning false would pause the socket.
        callback() {
          onResponse(buffer)
          return true
        },
      },
    })
    // Stopping a server resets its idle connections, which is not a failure.
    socket.on('error', () => undefined)
    return (expectedPrefix: Buffer, nextRequest: () => Buffer | undefined): Promise<number> =>
      new Promise((resolve, reject) => {
        let responseCount = 0
        const sendNext = (): void => {
          const request = nextRequest()
          if (request) socket.write(request)
          else resolve(responseCount)
        }
        onResponse = (response) => {
          if (expectedPrefix.compare(response, 0, expectedPrefix.length) !== 0) {
            return reject(
              new Error(`expected ${expectedPrefix}, got: ${response.toString('latin1', 0, 500)}`),
            )
          }
          responseCount++
          sendNext()
        }
        socket.removeAllListeners('error').on('error', reject)
        sendNext()
      })
  })
  return async (expectedStatus, nextRequest) => {
    // Spin the event loop so that this core never goes idle. In a virtual machine, waking an idle
    // core costs the server CPU time, and a slower server would pay that cost more often.
    let spinHandle = setImmediate(function spin() {
      spinHandle = setImmediate(spin)
    })
    const responseCounts = await Promise.all(
      senders.map((send) => send(Buffer.from(`HTTP/1.1 ${expectedStatus}`), nextRequest)),
    ).finally(() => clearImmediate(spinHandle))
    return responseCounts.reduce((sum, count) => sum + count)
  }
}
