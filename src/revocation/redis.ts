import { z } from 'zod'
import { fields, parseOrThrow, text } from '../validation.js'
import { isClosed, senderFor, type RedisClient } from './redis-client.js'
import { RedisLink } from './redis-link.js'
import { CONNECT, type RevocationStore } from './store.js'

export type { RedisClient } from './redis-client.js'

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
  const sender = senderFor(client)
  const prefix = `${keyPrefix}${FORMAT}:`
  return {
    [CONNECT]: (table, { log, timeoutSeconds }) =>
      new RedisLink(table, {
        send: sender(timeoutSeconds),
        isClosed: () => isClosed(client),
        prefix,
        maxStaleSeconds,
        timeoutSeconds,
        log,
      }),
  }
}
