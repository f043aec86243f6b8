import { isIP } from 'node:net'
import type { FastifyBaseLogger } from 'fastify'
import type { RevocationStore } from '../index.js'
import { redisStore } from '../redis/index.js'

const RECONNECT_MS = 250
const SOCKET_TIMEOUT_MS = 10_000

const withoutIpv6Brackets = (hostname: string): string => hostname.replace(/^\[|\]$/g, '')

/**
 * Creates a Redis client and a revocation store on it. The client connects in the background and
 * keeps retrying. The service boots without Redis, but is not ready until it has caught up with the
 * stored revocations.
 */
export async function connectRedis(
  url: string,
  log: FastifyBaseLogger,
): Promise<{ store: RevocationStore; close: () => void }> {
  const { createClient } = await import('@redis/client')
  const { protocol, hostname } = new URL(url)
  // Node sends no TLS server name (SNI) by default. Hosted Redis needs the name to pick the
  // certificate and the database. An IP address is not allowed as a server name.
  const tls =
    protocol === 'rediss:' && !isIP(withoutIpv6Brackets(hostname))
      ? { tls: true as const, servername: hostname }
      : {}
  // The store polls continuously, so a silent socket means a dead connection.
  const client = createClient({
    url,
    socket: { ...tls, reconnectStrategy: () => RECONNECT_MS, socketTimeout: SOCKET_TIMEOUT_MS },
  })
  let lastProblem: string | undefined
  client.on('ready', () => (lastProblem = undefined))
  client.on('error', ({ message, code }: NodeJS.ErrnoException) => {
    const problem = message || code
    if (problem !== lastProblem) log.warn({ problem }, 'Cannot reach Redis')
    lastProblem = problem
  })
  client.connect().catch(() => undefined)
  return {
    store: redisStore(client),
    close: () => {
      if (client.isOpen) client.destroy()
    },
  }
}
