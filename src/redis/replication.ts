import { setTimeout as sleep } from 'node:timers/promises'
import { isNonEmptyString, isFiniteNumber } from '../lib/json.js'
import type { Log } from '../lib/log.js'
import { messageOf } from '../lib/show.js'
import { RateLimitedLog } from '../lib/rate-limited-log.js'
import { withTimeout, type TimeoutSettings } from '../lib/timeout.js'
import type { StoreConnection } from '../freshness/logout/revocation-store.js'
import {
  KINDS,
  type Revocation,
  type RevocationTable,
} from '../freshness/logout/revocation-table.js'
import type { Warnings } from '../warnings.js'
import type { SendCommand } from './send-command.js'

/**
 * A pause is a period in which this process was blocked or suspended. After a pause, the in-memory
 * revocation table still counts as current if the next poll is overdue by no more than this.
 */
const POLL_ALLOWANCE_MS = 200
/**
 * How long to retry after a freeze, in multiples of `timeoutSeconds`. A freeze is a pause so long
 * that connections may have been dropped. It takes one timeout to detect a dead connection. The
 * other timeouts are for reconnecting and reading.
 */
const TIMEOUTS_AFTER_FREEZE = 3
const RETRY_MS = 50
const PAGE_SIZE = 2000
const MAX_UNPUBLISHED = 10_000
/** How long to wait for Redis at boot, and before responding to a logout message from Keycloak. */
const SHORT_WAIT_MS = 1000
/**
 * Items stay in the stream this much longer than needed, to allow for clock skew between Redis and
 * Keycloak.
 */
const TRIM_MARGIN_SECONDS = 300
/** The stream is compacted when its length exceeds the table's `maxEntries` times this factor. */
const MAX_STREAM_LENGTH_FACTOR = 3
/** All failures to trim share one rate limit in the log. */
const SINGLE_LOG_KEY = ''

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

export interface ReplicationOptions extends TimeoutSettings {
  readonly send: SendCommand
  /** Whether the app has not connected the Redis client yet, or has closed it. */
  readonly isClosed: () => boolean
  /** The key prefix, which ends with the version of the storage format. */
  readonly prefix: string
  readonly maxStaleSeconds: number
  readonly pollSeconds: number
  readonly log: Log
}

/** `fields` is `['entry', <the revocation as JSON>]`. */
type StreamItem = [id: string, fields: string[]]

/**
 * The id alone does not identify an item. It is the time in milliseconds, so during a failover the
 * old and the new primary can give the same id to different items.
 */
const isSameItem = ([id, fields]: StreamItem, other: StreamItem | undefined): boolean =>
  other?.[0] === id && other[1][1] === fields[1]

/** Returns the entry's key in the `#unpublished` map. */
const keyOf = ({ issuer, kind, id }: Revocation): string => JSON.stringify([issuer, kind, id])

/**
 * Keeps the revocation tables of all replicas in sync through one Redis stream. Each replica
 * appends its revocations to the stream, and polls from its cursor: the last item that it read.
 *
 * If the item at the cursor is gone, Redis has lost data. The replica then reads the whole stream
 * and writes back the missing entries. This one mechanism handles a late start, an outage, a
 * restart of Redis without its data, and a failover. The poll also serves as the heartbeat.
 */
export class RedisReplication implements StoreConnection {
  readonly #table: RevocationTable
  readonly #options: ReplicationOptions
  readonly #streamKey: string
  /** Local entries that this replica has not yet seen in the stream. */
  readonly #unpublished = new Map<string, Revocation>()
  readonly #trimFailures = new RateLimitedLog((fields) =>
    this.#options.log.warn(fields, 'realmgate: cannot trim the stream in Redis'),
  )
  /** The last item read. `undefined` means that the next read starts at the beginning. */
  #cursor: StreamItem | undefined
  #needsFullRead = false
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
    this.#table = table
    this.#options = options
    this.#streamKey = `${options.prefix}revocations`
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
    for (const entry of entries) {
      // Past the limit, the entry is not queued. The table still has it, so a full read of the
      // stream will show that Redis lacks it.
      if (this.#unpublished.size < MAX_UNPUBLISHED) this.#unpublished.set(keyOf(entry), entry)
      else this.#needsFullRead = true
    }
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
    if (this.#unpublished.size > 0) await this.publish([])
    if (this.#unpublished.size > 0) {
      this.#options.log.error(
        { count: this.#unpublished.size },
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
    for (let timeouts = 1; ; timeouts++) {
      await withTimeout(timeoutSeconds, (signal) =>
        this.#syncUntilCurrent(pauseCount, signal),
      ).catch(() => undefined)
      if (this.#closed || this.#isSyncedSince(pauseCount)) return
      if (
        timeouts === TIMEOUTS_AFTER_FREEZE ||
        !pauses.wasFrozenWithin((timeouts + 1) * timeoutSeconds)
      ) {
        break
      }
    }
    if (!this.#isUnreachable) {
      log.warn({ problem: this.#lastError ?? 'no reply' }, 'realmgate: out of touch with Redis')
    }
    this.#isUnreachable = true
  }

  async #syncUntilCurrent(pauseCount: number, signal: AbortSignal): Promise<void> {
    await this.#sync()
    while (!this.#isSyncedSince(pauseCount) && !this.#closed) {
      await sleep(RETRY_MS, undefined, { signal })
      await this.#sync()
    }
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
        await this.#readAndWrite()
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

  /** One sync: reads the new items into the table, then writes the entries that Redis lacks. */
  async #readAndWrite(): Promise<void> {
    if (this.#cursor === undefined || this.#needsFullRead || !(await this.#readFromCursor())) {
      await this.#readAll()
    }
    for (const [key, entry] of this.#unpublished) {
      if (!this.#table.isLive(entry)) this.#unpublished.delete(key)
    }
    if (this.#unpublished.size === 0) return this.#checkWritable()
    await this.#write([...this.#unpublished.values()])
    // Reading the written entries back removes them from `#unpublished`.
    if (await this.#readFromCursor()) {
      await this.#trim().catch((error: unknown) =>
        this.#trimFailures.add(SINGLE_LOG_KEY, { problem: messageOf(error) }),
      )
    } else this.#needsFullRead = true
  }

  /**
   * Throws if the server rejects writes. Such a server has been demoted or is full, and in both
   * cases no logout can reach its stream.
   *
   * `XADD` with `NOMKSTREAM` counts as a write but stores nothing. An ACL may list each kind of
   * key, so the key reuses the `proof:` prefix of DPoP proofs. The braces are a hash tag, which
   * puts the key on the same cluster node as the stream.
   */
  async #checkWritable(): Promise<void> {
    await this.#options.send(
      'XADD',
      `${this.#options.prefix}proof:probe:{${this.#streamKey}}`,
      'NOMKSTREAM',
      '*',
      'entry',
      '',
    )
  }

  /**
   * Reads the whole stream. Afterwards, `#unpublished` contains exactly the entries that Redis
   * lacks.
   */
  async #readAll(): Promise<void> {
    this.#cursor = undefined
    this.#needsFullRead = false
    for (const entry of this.#table.entries()) this.#unpublished.set(keyOf(entry), entry)
    if (!(await this.#readFromCursor())) {
      throw new Error('the stream changed while it was being read')
    }
  }

  /** Reads the items after the cursor. Returns false if the item at the cursor is gone. */
  async #readFromCursor(): Promise<boolean> {
    for (;;) {
      // `-` and `+` are the start and the end of the stream. The range includes the item at the
      // cursor, which shows whether that item still exists.
      const items = (await this.#options.send(
        'XRANGE',
        this.#streamKey,
        this.#cursor?.[0] ?? '-',
        '+',
        'COUNT',
        String(PAGE_SIZE),
      )) as StreamItem[]
      const isLastPage = items.length < PAGE_SIZE
      if (this.#cursor !== undefined && !isSameItem(this.#cursor, items.shift())) return false
      for (const item of items) {
        const [, fields] = item
        this.#applyItem(fields[1])
        this.#cursor = item
      }
      if (isLastPage) return true
    }
  }

  #applyItem(text = ''): void {
    const entry = parseEntry(text)
    if (!entry) {
      return this.#options.log.warn(
        { stream: this.#streamKey },
        'realmgate: skipped an item in Redis that is not a revocation',
      )
    }
    this.#table.add(entry)
    if (this.#unpublished.size === 0) return
    const key = keyOf(entry)
    // The local entry is published once the stream has the same cut-off time or a later one.
    if ((this.#unpublished.get(key)?.before ?? Infinity) <= entry.before) {
      this.#unpublished.delete(key)
    }
  }

  async #write(entries: readonly Revocation[]): Promise<void> {
    for (let offset = 0; offset < entries.length; offset += PAGE_SIZE) {
      const page = entries
        .slice(offset, offset + PAGE_SIZE)
        .map(({ issuer, kind, id, before }) => JSON.stringify([issuer, kind, id, before]))
      await Promise.all(
        page.map((text) => this.#options.send('XADD', this.#streamKey, '*', 'entry', text)),
      )
    }
  }

  /**
   * Trims the stream by age. If it is still too long, its items are replaced with the table's
   * entries. The table is bounded and covers every item that has been read.
   */
  async #trim(): Promise<void> {
    const { send } = this.#options
    const cursorId = this.#cursor?.[0]
    if (cursorId === undefined) return
    // A stream id starts with the item's time in milliseconds, on Redis's clock.
    const oldestMs =
      Number.parseInt(cursorId) - (this.#table.retentionSeconds + TRIM_MARGIN_SECONDS) * 1000
    await send('XTRIM', this.#streamKey, 'MINID', String(Math.max(Math.floor(oldestMs), 0)))
    const streamLength = Number(await send('XLEN', this.#streamKey))
    if (streamLength <= MAX_STREAM_LENGTH_FACTOR * this.#table.maxEntries) return
    // In a failover, the new primary may get the XTRIM below but not the rewritten entries. A full
    // read finds that out, and writes them back.
    this.#needsFullRead = true
    await this.#write([...this.#table.entries()])
    await send('XTRIM', this.#streamKey, 'MINID', cursorId)
  }
}

function parseEntry(text: string): Revocation | undefined {
  try {
    const [issuer, rawKind, id, before] = JSON.parse(text) as unknown[]
    const kind = KINDS.find((candidate) => candidate === rawKind)
    return isNonEmptyString(issuer) && kind && typeof id === 'string' && isFiniteNumber(before)
      ? { issuer, kind, id, before }
      : undefined
  } catch {
    return undefined
  }
}
