// Decides when to sync with Redis, and whether the revocation table can still be relied on.
import { setTimeout as sleep } from 'node:timers/promises'
import { ConstantBackoff, handleWhen, handleWhenResult, retry } from 'cockatiel'
import type { StoreConnection } from '../freshness/logout/revocation-store.js'
import type { Revocation, RevocationTable } from '../freshness/logout/revocation-table.js'
import { messageOf } from '../lib/show.js'
import { withTimeout, type TimeoutSettings } from '../lib/timeout.js'
import type { Warnings } from '../warnings.js'
import { RevocationStream, type StreamOptions } from './revocation-stream.js'

/**
 * After a pause, the table still counts as current if the next poll is overdue by no more than
 * this.
 */
const POLL_ALLOWANCE_MS = 200
/**
 * After a freeze it takes one timeout to detect a dead connection, and the others to reconnect and
 * read.
 */
const TIMEOUTS_AFTER_FREEZE = 3
const RETRY_MS = 50
/** How long to wait for Redis at boot, and before responding to a logout message from Keycloak. */
const SHORT_WAIT_MS = 1000

/** Redis errors that a retry cannot resolve, each with its fix. */
const FATAL_ERRORS: ReadonlyArray<[RegExp, string]> = [
  [/^MOVED/, "The Redis server is part of a cluster. Use your library's cluster client."],
  [
    /unknown command|Invalid stream ID/,
    'Use Redis 6.2 or newer. If the server is a Sentinel, use the Sentinel client of your library.',
  ],
  [
    /^NOPERM/,
    'The Redis user needs XADD, XRANGE, XTRIM, XLEN and SET on the keys that start with the keyPrefix option. Allow these commands in its ACL.',
  ],
  [/^WRONGTYPE/, "Something else uses the store's Redis keys. Choose another keyPrefix option."],
  [/subscriber mode/, 'Give the store a client that has no subscriptions.'],
]

export interface ReplicationOptions extends TimeoutSettings, StreamOptions {
  /** Whether the app has not connected the Redis client yet, or has closed it. */
  readonly isClosed: () => boolean
  readonly maxStaleSeconds: number
  readonly pollSeconds: number
}

/** Polls the stream. The poll also serves as the heartbeat. */
export class RedisReplication implements StoreConnection {
  readonly #options: ReplicationOptions
  readonly #stream: RevocationStream
  /** When the last successful sync started, and how many times this process had paused by then. */
  #syncedAtMs = -Infinity
  #pauseCountAtSync = 0
  #lastError: string | undefined
  /**
   * Whether syncs have failed for a whole timeout. A shorter gap is neither logged nor treated as
   * an outage.
   */
  #isUnreachable = false
  #catchingUp: { readonly pauseCount: number; readonly done: Promise<void> } | undefined
  #queuedSync: Promise<void> | undefined
  #lastSync: Promise<void> = Promise.resolve()
  #closed = false

  constructor(table: RevocationTable, options: ReplicationOptions) {
    this.#options = options
    this.#stream = new RevocationStream(table, options)
    void this.#pollUntilClosed()
  }

  async start(warnings: Warnings): Promise<void> {
    await withTimeout(SHORT_WAIT_MS / 1000, () => this.#resync()).catch(() => undefined)
    const problem = this.#lastError ?? ''
    const [, fix] = FATAL_ERRORS.find(([pattern]) => pattern.test(problem)) ?? []
    if (fix !== undefined) {
      throw new Error(`redisStore: this Redis cannot be used (${problem.trim()}). ${fix}`)
    }
    if (!this.#options.isClosed()) return
    const message = 'The Redis client is not connected, and tokens get 503 until it is'
    warnings.add({
      code: 'REALMGATE_STORE_NOT_CONNECTED',
      message,
      fix: 'Call connect() on the Redis client before the app is ready.',
    })
  }

  staleReason(): string | undefined {
    const isCurrent = Date.now() - this.#syncedAtMs < this.#options.maxStaleSeconds * 1000
    return isCurrent
      ? undefined
      : `not in sync with Redis: ${this.#lastError ?? 'still catching up'}`
  }

  catchUp(): Promise<void> | undefined {
    if (
      Math.abs(Date.now() - this.#syncedAtMs) <=
      this.#options.pollSeconds * 1000 + POLL_ALLOWANCE_MS
    ) {
      return undefined
    }
    return this.#options.pauses.count() !== this.#pauseCountAtSync ||
      this.staleReason() !== undefined
      ? this.#resync()
      : undefined
  }

  async publish(entries: readonly Revocation[]): Promise<void> {
    this.#stream.add(entries)
    await withTimeout(SHORT_WAIT_MS / 1000, () => this.#sync()).catch(() => undefined)
  }

  /** Marks a DPoP proof as used. Resolves to false if the proof was already marked. */
  async markUsed(key: string, seconds: number): Promise<boolean> {
    const setIfAbsent = (): Promise<unknown> =>
      this.#options.send(
        'SET',
        `${this.#options.prefix}proof:${key}`,
        '1',
        'NX',
        'EX',
        String(Math.ceil(seconds)),
      )
    try {
      return (await setIfAbsent()) !== null
    } catch (error) {
      await this.#resync()
      // If the key exists on the retry, the first attempt may have set it. Whether the proof is a
      // replay is then still unknown, so throw.
      if (this.#isUnreachable || (await setIfAbsent()) === null) throw error
      return true
    }
  }

  async close(): Promise<void> {
    // Publishing an empty list makes one last attempt to write the unpublished entries.
    if (this.#stream.unpublishedCount > 0) await this.publish([])
    if (this.#stream.unpublishedCount > 0) {
      this.#options.log.error(
        { count: this.#stream.unpublishedCount },
        'realmgate: stopping with revocations that Redis never got',
      )
    }
    this.#closed = true
  }

  /**
   * Whether the table is current and the last sync succeeded. That sync must also have started
   * after this process's pause number `pauseCount`.
   */
  #isSyncedSince(pauseCount: number): boolean {
    return (
      this.#lastError === undefined &&
      this.staleReason() === undefined &&
      this.#pauseCountAtSync >= pauseCount
    )
  }

  /**
   * Retries until the table is current, or until Redis counts as unreachable. Returns `undefined`
   * if Redis is already unreachable or the connection is closed.
   */
  #resync(): Promise<void> | undefined {
    if (this.#isUnreachable || this.#closed) return undefined
    const pauseCount = this.#options.pauses.count()
    if (this.#catchingUp?.pauseCount === pauseCount) return this.#catchingUp.done
    const done = this.#syncWithinTimeouts(pauseCount).finally(() => {
      if (this.#catchingUp?.done === done) this.#catchingUp = undefined
    })
    this.#catchingUp = { pauseCount, done }
    return done
  }

  /**
   * Retries for one timeout, or for several after a freeze. If no sync succeeds, marks Redis as
   * unreachable.
   */
  async #syncWithinTimeouts(pauseCount: number): Promise<void> {
    const { timeoutSeconds, pauses, log } = this.#options
    const isDone = (): boolean => this.#closed || this.#isSyncedSince(pauseCount)
    const untilDone = retry(
      handleWhenResult(() => !isDone()),
      { maxAttempts: Infinity, backoff: new ConstantBackoff(RETRY_MS) },
    )
    const afterFreeze = handleWhen(() =>
      pauses.wasFrozenWithin(TIMEOUTS_AFTER_FREEZE * timeoutSeconds),
    )
    const syncUntilDone = async (signal: AbortSignal): Promise<void> => {
      await untilDone.execute(() => this.#sync(), signal)
      if (!isDone()) signal.throwIfAborted()
    }
    await retry(afterFreeze, { maxAttempts: TIMEOUTS_AFTER_FREEZE - 1 })
      .execute(() => withTimeout(timeoutSeconds, syncUntilDone))
      .catch(() => undefined)
    if (isDone()) return
    if (!this.#isUnreachable) {
      log.warn({ problem: this.#lastError ?? 'no reply' }, 'realmgate: out of touch with Redis')
    }
    this.#isUnreachable = true
  }

  async #pollUntilClosed(): Promise<void> {
    for (;;) {
      await sleep(this.#options.pollSeconds * 1000, undefined, { ref: false })
      if (this.#closed) return
      await this.#sync()
      if (this.#lastError !== undefined) await this.#resync()
    }
  }

  /**
   * Runs one sync at a time. Each caller waits for a sync that starts after its call. At most one
   * sync is queued, and the waiting callers share it.
   */
  #sync(): Promise<void> {
    this.#queuedSync ??= this.#lastSync = this.#lastSync.then(async () => {
      this.#queuedSync = undefined
      const startedAtMs = Date.now()
      const pauseCount = this.#options.pauses.count()
      try {
        await this.#stream.sync()
        this.#syncedAtMs = startedAtMs
        this.#pauseCountAtSync = pauseCount
        if (this.#isUnreachable) this.#options.log.info('realmgate: in touch with Redis')
        this.#isUnreachable = false
        this.#lastError = undefined
      } catch (error) {
        this.#lastError = messageOf(error)
      }
    })
    return this.#queuedSync
  }
}
