import { z } from 'zod'
import { fields, parseOrThrow, text } from '../validation.js'
import { isObject, withTimeout } from '../values.js'
import { RedisLink } from './redis-link.js'
import { CONNECT, type RevocationStore } from './store.js'

/** A client of node-redis or of ioredis. You connect it, listen to its errors and close it. */
export type RedisClient =
  | { readonly isReady: boolean; sendCommand: (command: string[]) => Promise<unknown> }
  | { readonly status: string; call: (name: string, ...args: string[]) => Promise<unknown> }

export interface RedisStoreOptions {
  /** Replicas of one API share a prefix. Give each API its own. Default: `realmgate:`. */
  keyPrefix?: string
  /** Seconds out of touch with Redis after which tokens get 503. `Infinity` keeps serving from memory. Default: 30. */
  maxStaleSeconds?: number
}

const FORMAT = 'v1'

const optionsSchema = fields({
  keyPrefix: text.default('realmgate:'),
  maxStaleSeconds: z
    .custom<number>((value) => typeof value === 'number' && value >= 1, 'must be a number of seconds, at least 1')
    .default(30),
})

/** Shares revocations, and the DPoP proofs that have been used, between replicas. It needs Redis 6.2 or newer. */
export function redisStore(client: RedisClient, options: RedisStoreOptions = {}): RevocationStore {
  const { keyPrefix, maxStaleSeconds } = parseOrThrow(optionsSchema, options, 'redisStore: options')
  const given: unknown = client
  if (!isObject(given) || (typeof given.call !== 'function' && typeof given.sendCommand !== 'function')) {
    throw new TypeError('redisStore: the client must be one of node-redis or ioredis')
  }
  // Both libraries would queue the command until Redis is back.
  const send = (name: string, args: string[]): Promise<unknown> => {
    if (!('call' in client ? client.status === 'ready' : client.isReady)) return Promise.reject(new Error('not connected'))
    return 'call' in client ? client.call(name, ...args) : client.sendCommand([name, ...args])
  }
  return {
    [CONNECT]: (table, { log, timeoutSeconds }) =>
      new RedisLink(table, {
        send: (name = '', ...args) => withTimeout(timeoutSeconds, () => send(name, args)),
        prefix: `${keyPrefix}${FORMAT}:`,
        maxStaleSeconds,
        log,
      }),
  }
}
