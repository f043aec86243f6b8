// The stored format of revocations: one Redis stream, which every replica appends to and reads.
import {
  KINDS,
  type Revocation,
  type RevocationTable,
} from '../freshness/logout/revocation-table.js'
import { isFiniteNumber, isNonEmptyString } from '../lib/json.js'
import type { Log } from '../lib/log.js'
import { RateLimitedLog } from '../lib/rate-limited-log.js'
import { messageOf } from '../lib/show.js'
import type { SendCommand } from './send-command.js'

const PAGE_SIZE = 2000
const MAX_UNPUBLISHED = 10_000
/**
 * Items stay in the stream this much longer than needed, to allow for clock skew between Redis and
 * Keycloak.
 */
const TRIM_MARGIN_SECONDS = 300
/** The stream is compacted when its length exceeds the table's `maxEntries` times this factor. */
const MAX_STREAM_LENGTH_FACTOR = 3
/** All failures to trim share one rate limit in the log. */
const SINGLE_LOG_KEY = ''

export interface StreamOptions {
  readonly send: SendCommand
  /** The key prefix, which ends with the version of the storage format. */
  readonly prefix: string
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
 * A replica reads on from its cursor: the last item that it has read. If that item is gone, Redis has
 * lost data. The replica then reads the whole stream and writes back the missing entries. This one
 * mechanism handles a late start, an outage, a restart of Redis without its data, and a failover.
 */
export class RevocationStream {
  readonly #table: RevocationTable
  readonly #options: StreamOptions
  readonly #streamKey: string
  /** Local entries that this replica has not yet seen in the stream. */
  readonly #unpublished = new Map<string, Revocation>()
  readonly #trimFailures = new RateLimitedLog((fields) =>
    this.#options.log.warn(fields, 'realmgate: cannot trim the stream in Redis'),
  )
  /** The last item read. `undefined` means that the next read starts at the beginning. */
  #cursor: StreamItem | undefined
  #needsFullRead = false

  constructor(table: RevocationTable, options: StreamOptions) {
    this.#table = table
    this.#options = options
    this.#streamKey = `${options.prefix}revocations`
  }

  get unpublishedCount(): number {
    return this.#unpublished.size
  }

  /** Queues the entries for the next sync. */
  add(entries: readonly Revocation[]): void {
    for (const entry of entries) {
      // Past the limit, the entry is not queued. The table still has it, so a full read of the
      // stream will show that Redis lacks it.
      if (this.#unpublished.size < MAX_UNPUBLISHED) this.#unpublished.set(keyOf(entry), entry)
      else this.#needsFullRead = true
    }
  }

  /** Reads the new items into the table, then writes the entries that Redis lacks. */
  async sync(): Promise<void> {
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
