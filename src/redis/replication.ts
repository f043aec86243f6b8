import { setTimeout as sleep } from 'node:timers/promises'
import { isNonEmptyString, isFiniteNumber } from '../lib/json.js'
import type { Log } from '../lib/log.js'
import { messageOf } from '../lib/show.js'
import { RateLimitedLog } from '../lib/rate-limited-log.js'
import { withTimeout, type TimeoutSettings } from '../lib/timeout.js'
import type { StoreConnection } from '../freshness/logout/store.js'
import { KINDS, type Revocation, type RevocationTable } from '../freshness/logout/table.js'
import type { Warnings } from '../warnings.js'
import type { SendCommand } from './client.js'

/** After a pause, the table still counts as current if the next poll is overdue by no more than this. */
const POLL_ALLOWANCE_MS = 200
/** In multiples of `timeoutSeconds`: one for a dead connection to show, and the rest to reconnect and read. */
const TIMEOUTS_AFTER_FREEZE = 3
const RETRY_MS = 50
const PAGE = 2000
const MAX_UNSHARED = 10_000
/** How long a boot, or an answer to Keycloak, waits for Redis. */
const PATIENCE_MS = 1000
/** For the clocks of Redis and Keycloak to differ by. */
const TRIM_MARGIN_SECONDS = 300

/** Answers that no waiting will change, each with its fix. */
const UNUSABLE: ReadonlyArray<[RegExp, string]> = [
  [/^MOVED/, "The server is part of a cluster: use your library's cluster client."],
  [
    /unknown command|Invalid stream ID/,
    'It must be Redis 6.2 or newer. For a Sentinel, use the Sentinel client of your library.',
  ],
  [/^NOPERM/, 'The user needs XADD, XRANGE, XTRIM, XLEN and SET on the keys under keyPrefix.'],
  [/^WRONGTYPE/, 'Something else uses these keys: choose another keyPrefix.'],
  [/subscriber mode/, 'Give the store a client that subscribes to nothing.'],
]

export interface RedisSetup extends TimeoutSettings {
  readonly send: SendCommand
  readonly isClosed: () => boolean
  /** Ends with the format's version. */
  readonly prefix: string
  readonly maxStaleSeconds: number
  readonly pollSeconds: number
  readonly log: Log
}

type StreamItem = [id: string, fields: string[]]

const keyOf = ({ issuer, kind, id }: Revocation): string => JSON.stringify([issuer, kind, id])

/**
 * Replicas append to one stream, and each polls it from the last item that it read. That item must still be there:
 * if it is not, Redis has lost data, and the replica reads everything and writes back what is missing. So one
 * mechanism serves a late start, an outage, an empty restart and a failover, and the poll is the heartbeat too.
 */
export class RedisReplication implements StoreConnection {
  readonly #table: RevocationTable
  readonly #setup: RedisSetup
  readonly #stream: string
  /** Entries that we have not yet seen in the stream. */
  readonly #unshared = new Map<string, Revocation>()
  readonly #trimFailures = new RateLimitedLog((fields) =>
    this.#setup.log.warn(fields, 'realmgate: cannot trim the stream in Redis'),
  )
  #cursor: string | undefined
  #mustCompare = false
  /** When the last exchange that succeeded began, and the number of pauses of this process by then. */
  #syncedAtMs = -Infinity
  #pauseCountAtSync = 0
  #problem: string | undefined
  /** Whether we have tried for a whole time limit without success. A shorter gap is neither logged nor shown to callers. */
  #isAway = false
  #catchingUp: { readonly pauseCount: number; readonly done: Promise<void> } | undefined
  #queued: Promise<void> | undefined
  #running: Promise<void> = Promise.resolve()
  #closed = false

  constructor(table: RevocationTable, setup: RedisSetup) {
    this.#table = table
    this.#setup = setup
    this.#stream = `${setup.prefix}revocations`
    void this.#poll()
  }

  async start(warnings: Warnings): Promise<void> {
    await withTimeout(PATIENCE_MS / 1000, () => this.#resync()).catch(() => undefined)
    const problem = this.#problem ?? ''
    const [, fix] = UNUSABLE.find(([answer]) => answer.test(problem)) ?? []
    if (fix !== undefined)
      throw new Error(`redisStore: this Redis cannot be used (${problem.trim()}). ${fix}`)
    if (!this.#setup.isClosed()) return
    const message = 'The Redis client is not connected, and tokens get 503 until it is'
    warnings.add({
      code: 'REALMGATE_STORE_NOT_CONNECTED',
      message,
      fix: 'Call its connect() before the app is ready.',
    })
  }

  staleReason(): string | undefined {
    const isCurrent = Date.now() - this.#syncedAtMs < this.#setup.maxStaleSeconds * 1000
    return isCurrent
      ? undefined
      : `out of touch with Redis: ${this.#problem ?? 'still catching up'}`
  }

  catchUp(): Promise<void> | undefined {
    if (
      Math.abs(Date.now() - this.#syncedAtMs) <=
      this.#setup.pollSeconds * 1000 + POLL_ALLOWANCE_MS
    )
      return undefined
    return this.#setup.pauses.count() !== this.#pauseCountAtSync || this.staleReason() !== undefined
      ? this.#resync()
      : undefined
  }

  async publish(entries: readonly Revocation[]): Promise<void> {
    for (const entry of entries) {
      // The table has them all anyway.
      if (this.#unshared.size < MAX_UNSHARED) this.#unshared.set(keyOf(entry), entry)
      else this.#mustCompare = true
    }
    await withTimeout(PATIENCE_MS / 1000, () => this.#sync()).catch(() => undefined)
  }

  async markUsed(key: string, seconds: number): Promise<boolean> {
    const set = (): Promise<unknown> =>
      this.#setup.send(
        'SET',
        `${this.#setup.prefix}proof:${key}`,
        '1',
        'NX',
        'EX',
        String(Math.ceil(seconds)),
      )
    try {
      return (await set()) !== null
    } catch (error) {
      await this.#resync()
      // If the key is there now, our own first try may have put it there, so we still cannot tell.
      if (this.#isAway || (await set()) === null) throw error
      return true
    }
  }

  async close(): Promise<void> {
    if (this.#unshared.size > 0) await this.publish([])
    if (this.#unshared.size > 0)
      this.#setup.log.error(
        { count: this.#unshared.size },
        'realmgate: stopping with revocations that Redis never got',
      )
    this.#closed = true
  }

  /** Whether an exchange has succeeded that began after so many pauses. */
  #isInTouch(pauseCount: number): boolean {
    return (
      this.#problem === undefined &&
      this.staleReason() === undefined &&
      this.#pauseCountAtSync >= pauseCount
    )
  }

  /** Retries until the table is current, or for so long that Redis counts as down. Returns nothing if it already does. */
  #resync(): Promise<void> | undefined {
    if (this.#isAway || this.#closed) return undefined
    const pauseCount = this.#setup.pauses.count()
    if (this.#catchingUp?.pauseCount === pauseCount) return this.#catchingUp.done
    const done = this.#syncWithinTimeouts(pauseCount).finally(() => {
      if (this.#catchingUp?.done === done) this.#catchingUp = undefined
    })
    this.#catchingUp = { pauseCount, done }
    return done
  }

  async #syncWithinTimeouts(pauseCount: number): Promise<void> {
    const { timeoutSeconds, pauses, log } = this.#setup
    for (let timeouts = 1; ; timeouts++) {
      await withTimeout(timeoutSeconds, (signal) =>
        this.#syncUntilCurrent(pauseCount, signal),
      ).catch(() => undefined)
      if (this.#closed || this.#isInTouch(pauseCount)) return
      if (
        timeouts === TIMEOUTS_AFTER_FREEZE ||
        !pauses.wasFrozenWithin((timeouts + 1) * timeoutSeconds)
      )
        break
    }
    if (!this.#isAway)
      log.warn({ problem: this.#problem ?? 'no answer' }, 'realmgate: out of touch with Redis')
    this.#isAway = true
  }

  async #syncUntilCurrent(pauseCount: number, signal: AbortSignal): Promise<void> {
    await this.#sync()
    while (!this.#isInTouch(pauseCount) && !this.#closed) {
      await sleep(RETRY_MS, undefined, { signal })
      await this.#sync()
    }
  }

  async #poll(): Promise<void> {
    for (;;) {
      await sleep(this.#setup.pollSeconds * 1000, undefined, { ref: false })
      if (this.#closed) return
      await this.#sync()
      if (this.#problem !== undefined) await this.#resync()
    }
  }

  /** One at a time, and each caller waits for one that starts after its call. */
  #sync(): Promise<void> {
    this.#queued ??= this.#running = this.#running.then(async () => {
      this.#queued = undefined
      const [beganAtMs, pauseCount] = [Date.now(), this.#setup.pauses.count()]
      try {
        await this.#exchange()
        this.#syncedAtMs = beganAtMs
        this.#pauseCountAtSync = pauseCount
        if (this.#isAway) this.#setup.log.info('realmgate: in touch with Redis')
        this.#isAway = false
        this.#problem = undefined
      } catch (error) {
        this.#problem = messageOf(error)
      }
    })
    return this.#queued
  }

  async #exchange(): Promise<void> {
    if (this.#cursor === undefined || this.#mustCompare || !(await this.#read()))
      await this.#compare()
    for (const [key, entry] of this.#unshared)
      if (!this.#table.isLive(entry)) this.#unshared.delete(key)
    if (this.#unshared.size === 0) return this.#proveWritable()
    await this.#write([...this.#unshared.values()])
    if (await this.#read())
      await this.#trim().catch((error: unknown) =>
        this.#trimFailures.add('', { problem: messageOf(error) }),
      )
    else this.#mustCompare = true
  }

  /**
   * A server that takes no writes has been demoted or is full, and either way no logout reaches its stream. This counts as
   * a write, but stores nothing. The key lies among the proofs, for access lists that name each kind of key, and its braces
   * keep it on the stream's node of a cluster.
   */
  async #proveWritable(): Promise<void> {
    await this.#setup.send(
      'XADD',
      `${this.#setup.prefix}proof:probe:{${this.#stream}}`,
      'NOMKSTREAM',
      '*',
      'entry',
      '',
    )
  }

  /** Reads the whole stream, after which whatever is left in `unshared` is what Redis lacks. */
  async #compare(): Promise<void> {
    this.#cursor = undefined
    this.#mustCompare = false
    for (const entry of this.#table.entries()) this.#unshared.set(keyOf(entry), entry)
    if (!(await this.#read())) throw new Error('the stream changed while it was being read')
  }

  /** False if the item at the cursor is gone. */
  async #read(): Promise<boolean> {
    for (;;) {
      const items = (await this.#setup.send(
        'XRANGE',
        this.#stream,
        this.#cursor ?? '-',
        '+',
        'COUNT',
        String(PAGE),
      )) as StreamItem[]
      const isLastPage = items.length < PAGE
      if (this.#cursor !== undefined && items.shift()?.[0] !== this.#cursor) return false
      for (const [id, fields] of items) {
        this.#take(fields[1])
        this.#cursor = id
      }
      if (isLastPage) return true
    }
  }

  #take(text = ''): void {
    const entry = parseEntry(text)
    if (!entry)
      return this.#setup.log.warn(
        { stream: this.#stream },
        'realmgate: skipped an item in Redis that is not a revocation',
      )
    this.#table.add(entry)
    if (this.#unshared.size === 0) return
    const key = keyOf(entry)
    if ((this.#unshared.get(key)?.before ?? Infinity) <= entry.before) this.#unshared.delete(key)
  }

  async #write(entries: readonly Revocation[]): Promise<void> {
    for (let at = 0; at < entries.length; at += PAGE) {
      const page = entries
        .slice(at, at + PAGE)
        .map(({ issuer, kind, id, before }) => JSON.stringify([issuer, kind, id, before]))
      await Promise.all(
        page.map((text) => this.#setup.send('XADD', this.#stream, '*', 'entry', text)),
      )
    }
  }

  /** Drops items by age. If too many are left, the table, which is bounded and covers all that has been read, takes their place. */
  async #trim(): Promise<void> {
    const { send } = this.#setup
    const cursor = this.#cursor
    if (cursor === undefined) return
    const oldestMs =
      Number.parseInt(cursor) - (this.#table.keepSeconds + TRIM_MARGIN_SECONDS) * 1000
    await send('XTRIM', this.#stream, 'MINID', String(Math.max(Math.floor(oldestMs), 0)))
    if (Number(await send('XLEN', this.#stream)) <= 3 * this.#table.maxEntries) return
    await this.#write([...this.#table.entries()])
    await send('XTRIM', this.#stream, 'MINID', cursor)
  }
}

function parseEntry(text: string): Revocation | undefined {
  try {
    const [issuer, stated, id, before] = JSON.parse(text) as unknown[]
    const kind = KINDS.find((known) => known === stated)
    return isNonEmptyString(issuer) && kind && typeof id === 'string' && isFiniteNumber(before)
      ? { issuer, kind, id, before }
      : undefined
  } catch {
    return undefined
  }
}
