// The load. General tools spend about as long on a request as the server does, and would be what is measured.
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { connect } from 'node:net'
import { fileURLToPath } from 'node:url'
import type { Issuer } from './tokens.js'

const CONNECTIONS = 32

/** For this process, and those that it starts. */
export const useCores = (list: string): boolean =>
  spawnSync('taskset', ['-apc', list, String(process.pid)], { stdio: 'ignore' }).status === 0

/** Servers get core 0, and this process core 1. */
export const isPinned = useCores('1')

export const onServerCore = (command: string[]): string[] =>
  isPinned ? ['taskset', '-c', '0', ...command] : command

export interface Server {
  port: number
  bootMs: number
  send: Send
  ask: (question: 'memory' | 'cpu') => Promise<{ cpuMs: number; liveBytes: number; rss: number }>
  stop: () => Promise<unknown>
}

export async function startServer(name: string, issuer: Issuer): Promise<Server> {
  const flags = ['--expose-gc', ...(process.env.BENCH_NODE_FLAGS?.split(' ') ?? [])]
  const node = [
    process.execPath,
    ...flags,
    fileURLToPath(new URL('server.js', import.meta.url)),
    name,
    issuer.url,
    issuer.publicKey,
  ]
  const [command = '', ...args] = onServerCore(node)
  const child = spawn(command, args, {
    stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
    env: { ...process.env, NODE_OPTIONS: '' },
  })
  const exited = once(child, 'exit')
  const next = async <T>(): Promise<T> => {
    const [message] = await Promise.race([once(child, 'message'), exited.then(() => [])])
    if (message === undefined) throw new Error(`${name} stopped`)
    return message as T
  }
  const { port, bootMs } = await next<{ port: number; bootMs: number }>()
  return {
    port,
    bootMs,
    send: connectTo(port),
    ask: (question) => (child.send(question), next()),
    stop: () => (child.disconnect(), exited),
  }
}

export const requestWithHeaders = (...headers: string[]): Buffer =>
  Buffer.from(['GET /admin/something HTTP/1.1', 'Host: localhost', ...headers, '', ''].join('\r\n'))

export const requestWith = (token: string): Buffer =>
  requestWithHeaders(`Authorization: Bearer ${token}`)

/** Sends until `next` gives nothing, one request at a time on each connection. Any other status ends the run. Gives the number answered. */
type Send = (status: number, next: () => Buffer | undefined) => Promise<number>

function connectTo(port: number): Send {
  const connections = Array.from({ length: CONNECTIONS }, () => {
    let onAnswer: (answer: Buffer) => void
    const buffer = Buffer.alloc(4096)
    const socket = connect({
      host: '127.0.0.1',
      port,
      noDelay: true,
      onread: { buffer, callback: () => (onAnswer(buffer), true) },
    })
    // A server that is stopped resets its idle connections.
    socket.on('error', () => undefined)
    return (statusLine: Buffer, next: () => Buffer | undefined): Promise<number> =>
      new Promise((resolve, reject) => {
        let answered = 0
        const write = (): void => {
          const request = next()
          if (request) socket.write(request)
          else resolve(answered)
        }
        onAnswer = (answer) => {
          if (statusLine.compare(answer, 0, statusLine.length) !== 0)
            return reject(
              new Error(`expected ${statusLine}, got: ${answer.toString('latin1', 0, 500)}`),
            )
          answered++
          write()
        }
        socket.removeAllListeners('error').on('error', reject)
        write()
      })
  })
  return async (status, next) => {
    // Never asleep: in a virtual machine the server would pay for waking this core, and a slower server more often.
    let awake = setImmediate(function spin() {
      awake = setImmediate(spin)
    })
    const counts = await Promise.all(
      connections.map((run) => run(Buffer.from(`HTTP/1.1 ${status}`), next)),
    ).finally(() => clearImmediate(awake))
    return counts.reduce((sum, count) => sum + count)
  }
}
