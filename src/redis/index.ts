import * as v from 'valibot'
import { OPEN_SESSION_STORE, type SessionStore } from '../http/session-store.js'
import { timerSeconds } from '../keycloak/options.js'
import { strictObject, parseOrThrow, nonBlankString } from '../lib/schema.js'
import { CONNECT, type RevocationStore } from '../freshness/logout/revocation-store.js'
import { isClosed, createSenderFactory, type RedisClient } from './send-command.js'
import { RedisReplication } from './replication.js'

export type { RedisClient } from './send-command.js'

export interface RedisStoreOptions {
  /** Replicas of one API share a prefix. Give each API its own prefix. Default: `realmgate:`. */
  keyPrefix?: string
  /**
   * After this many seconds without a successful sync with Redis, requests with a token get 503.
   * `Infinity` keeps serving from memory. Default: 30.
   */
  maxStaleSeconds?: number
  /**
   * Seconds between polls for the other replicas' logouts. At most half of `maxStaleSeconds`.
   * Default: 0.2.
   */
  pollSeconds?: number
}

export interface RedisSessionsOptions {
  /** Instances of one app share a prefix. Default: `realmgate:`. */
  keyPrefix?: string
}

/** The version of the storage format, which is part of every Redis key. */
const FORMAT_VERSION = 'v1'
// A connection counts as dead after this long without a reply. The revocation store uses its
// `maxStaleSeconds` option, up to `MAX_SILENCE_SECONDS`. The session store uses a fixed time.
const MAX_SILENCE_SECONDS = 60
const SESSION_SILENCE_SECONDS = 30

const prefixShape = { keyPrefix: v.optional(nonBlankString, 'realmgate:') }

const optionsSchema = strictObject({
  ...prefixShape,
  maxStaleSeconds: v.optional(
    v.custom<number>(
      (value) => typeof value === 'number' && value >= 1,
      'must be a number of seconds, at least 1',
    ),
    30,
  ),
  pollSeconds: v.optional(timerSeconds, 0.2),
})

/** Shares revocations and used DPoP proofs between replicas. Requires Redis 6.2 or newer. */
export function redisStore(client: RedisClient, options: RedisStoreOptions = {}): RevocationStore {
  const { keyPrefix, maxStaleSeconds, pollSeconds } = parseOrThrow(
    optionsSchema,
    options,
    'redisStore: options',
  )
  if (pollSeconds > maxStaleSeconds / 2) {
    throw new TypeError(
      `redisStore: options.pollSeconds must be at most half of maxStaleSeconds (${maxStaleSeconds}), or tokens could get 503 between polls`,
    )
  }
  const createSender = createSenderFactory(client, 'redisStore')
  const prefix = `${keyPrefix}${FORMAT_VERSION}:`
  return {
    [CONNECT]: (table, { log, timeoutSeconds, pauses }) =>
      new RedisReplication(table, {
        send: createSender({
          timeoutSeconds,
          pauses,
          silenceSeconds: Math.min(maxStaleSeconds, MAX_SILENCE_SECONDS),
        }),
        isClosed: () => isClosed(client),
        prefix,
        maxStaleSeconds,
        pollSeconds,
        timeoutSeconds,
        pauses,
        log,
      }),
  }
}

/** Stores sealed browser sessions in Redis, for the browser plugin's `store` option. */
export function redisSessions(
  client: RedisClient,
  options: RedisSessionsOptions = {},
): SessionStore {
  const { keyPrefix } = parseOrThrow(strictObject(prefixShape), options, 'redisSessions: options')
  const createSender = createSenderFactory(client, 'redisSessions')
  const prefixed = (key: string): string => `${keyPrefix}${FORMAT_VERSION}:${key}`
  return {
    [OPEN_SESSION_STORE]({ timeoutSeconds, pauses }) {
      const send = createSender({ timeoutSeconds, pauses, silenceSeconds: SESSION_SILENCE_SECONDS })
      return {
        get: async (key) => ((await send('GET', prefixed(key))) as string | null) ?? undefined,
        set: async (key, value, ttlMs, when) =>
          (await send(
            'SET',
            prefixed(key),
            value,
            'PX',
            String(ttlMs),
            when === 'absent' ? 'NX' : 'XX',
          )) !== null,
        delete: async (key) => void (await send('DEL', prefixed(key))),
      }
    },
  }
}
