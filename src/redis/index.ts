import * as v from 'valibot'
import { fields, parseOrThrow, text } from '../lib/schema.js'
import { CONNECT, type RevocationStore } from '../revocation/store.js'
import { isClosed, senderFor, type RedisClient } from './client.js'
import { RedisReplication } from './replication.js'

export type { RedisClient } from './client.js'

export interface RedisStoreOptions {
  /** Replicas of one API share a prefix. Give each API its own. Default: `realmgate:`. */
  keyPrefix?: string
  /** Seconds out of touch with Redis after which tokens get 503. `Infinity` keeps serving from memory. Default: 30. */
  maxStaleSeconds?: number
}

const FORMAT = 'v1'
const MAX_SILENCE_SECONDS = 60

const optionsSchema = fields({
  keyPrefix: v.optional(text, 'realmgate:'),
  maxStaleSeconds: v.optional(
    v.custom<number>((value) => typeof value === 'number' && value >= 1, 'must be a number of seconds, at least 1'),
    30,
  ),
})

/** Shares revocations, and the DPoP proofs that have been used, between replicas. It needs Redis 6.2 or newer. */
export function redisStore(client: RedisClient, options: RedisStoreOptions = {}): RevocationStore {
  const { keyPrefix, maxStaleSeconds } = parseOrThrow(optionsSchema, options, 'redisStore: options')
  const sender = senderFor(client)
  const prefix = `${keyPrefix}${FORMAT}:`
  return {
    [CONNECT]: (table, { log, timeoutSeconds }) =>
      new RedisReplication(table, {
        send: sender({ timeoutSeconds, silenceSeconds: Math.min(maxStaleSeconds, MAX_SILENCE_SECONDS) }),
        isClosed: () => isClosed(client),
        prefix,
        maxStaleSeconds,
        timeoutSeconds,
        log,
      }),
  }
}
