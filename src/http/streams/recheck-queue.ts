import { MAX_WAIT_IN_TIMEOUTS, WaitBudget } from '../../keycloak/scheduler/wait-budget.js'
import { messageOf } from '../../lib/show.js'
import type { TimeSlicer } from '../../lib/time-slicer.js'
import { isUnavailable, Refusal } from '../../refusal.js'
import type { Connection } from './connection.js'
import { recheck, type RecheckDeps } from './recheck.js'

export interface RecheckQueueDeps extends RecheckDeps {
  readonly timeoutSeconds: number
}

/**
 * An event names the connection's user or session, something has changed for the whole realm, or a
 * change could have gone unnoticed.
 */
export type RecheckCause = 'own change' | 'realm change' | 'doubt'

/** A realm-wide change leaves the rest of the realm's concurrency to requests and to single users. */
const BULK_SHARE = 0.75
const RETRY_DELAY_MS = 1000

/** A connection that needs a re-check. It has one such entry, however often its realm changes. */
interface Entry {
  readonly connection: Connection
  readonly dueSinceMs: number
  /** Why it needs the next re-check. `undefined` while one runs, unless more has changed since. */
  cause: RecheckCause | undefined
  /** The time that its own attempts have taken without a result. */
  failedMs: number
}

/**
 * Re-checks one realm's connections, a few at a time. Waiting for its turn never ends a connection.
 * It ends as a 503 once its own re-check, or every re-check of the realm, has failed for as long as
 * a request would wait.
 */
export class RecheckQueue {
  readonly #deps: RecheckQueueDeps
  readonly #slicer: TimeSlicer
  readonly #concurrency: number
  readonly #maxFailingMs: number
  readonly #onResult: (connection: Connection, refusal: Refusal | undefined) => void
  readonly #entries = new Map<Connection, Entry>()
  // An entry that is in none of these is running.
  readonly #urgent = new Set<Entry>()
  readonly #bulk = new Set<Entry>()
  readonly #retryAtMs = new Map<Entry, number>()
  /** The re-checks that hold a slot. */
  readonly #running = new Set<Entry>()
  /** The time for which this process has run. It stands still during a freeze. */
  #nowMs = 0
  /** Set from a failed re-check until one has a result. */
  #outage: { readonly sinceMs: number; readonly refusal: Refusal } | undefined

  constructor(
    deps: RecheckQueueDeps,
    slicer: TimeSlicer,
    concurrency: number,
    onResult: (connection: Connection, refusal: Refusal | undefined) => void,
  ) {
    this.#deps = deps
    this.#slicer = slicer
    this.#concurrency = concurrency
    this.#maxFailingMs = deps.timeoutSeconds * 1000 * MAX_WAIT_IN_TIMEOUTS
    this.#onResult = onResult
  }

  has(connection: Connection): boolean {
    return this.#entries.has(connection)
  }

  add(connection: Connection, cause: RecheckCause): void {
    const existing = this.#entries.get(connection)
    const entry = existing ?? { connection, dueSinceMs: this.#nowMs, cause, failedMs: 0 }
    this.#entries.set(connection, entry)
    entry.cause = strongerOf(entry.cause, cause)
    if (!existing || (cause === 'own change' && this.#bulk.delete(entry))) this.#enqueue(entry)
  }

  delete(connection: Connection): void {
    const entry = this.#entries.get(connection)
    if (!entry) return
    this.#entries.delete(connection)
    for (const queue of [this.#urgent, this.#bulk, this.#retryAtMs]) queue.delete(entry)
    if (this.#entries.size === 0) this.#outage = undefined
  }

  tick(elapsedMs: number): void {
    this.#nowMs += elapsedMs
    for (const [entry, atMs] of this.#retryAtMs) {
      if (atMs > this.#nowMs) break
      this.#retryAtMs.delete(entry)
      this.#enqueue(entry)
    }
  }

  /** Yields the connections that an outage has kept from their re-check for too long. */
  *overdue(): Generator<[Connection, Refusal]> {
    for (const { connection, dueSinceMs } of this.#entries.values()) {
      const outage = this.#outage
      if (!outage || this.#nowMs - Math.max(dueSinceMs, outage.sinceMs) < this.#maxFailingMs) return
      yield [connection, outage.refusal]
    }
  }

  /** Starts as many re-checks as may run. */
  start(): void {
    for (let entry = this.#take(); entry; entry = this.#take()) void this.#run(entry)
  }

  #enqueue(entry: Entry): void {
    ;(entry.cause === 'own change' ? this.#urgent : this.#bulk).add(entry)
  }

  #take(): Entry | undefined {
    const [queue, share] = this.#urgent.size > 0 ? [this.#urgent, 1] : [this.#bulk, BULK_SHARE]
    if (this.#running.size >= this.#concurrency * share) return undefined
    const [entry] = queue
    if (entry) queue.delete(entry)
    return entry
  }

  async #run(entry: Entry): Promise<void> {
    this.#running.add(entry)
    while (this.#slicer.isSliceOver) await this.#slicer.nextSlice()
    const { connection, cause = 'doubt' } = entry
    entry.cause = undefined
    const startedAtMs = this.#nowMs
    // The limit protects Keycloak. So a slot is freed when a `check` function starts, which may hang.
    const onCheck = (): void => void (this.#running.delete(entry) && this.start())
    const refusal = await this.#recheck(connection, cause !== 'doubt', onCheck)
    this.#running.delete(entry)
    if (this.#entries.get(connection) !== entry) return this.start()
    if (!isUnavailable(refusal)) {
      this.#outage = undefined
      this.#entries.delete(connection)
      if (entry.cause) this.add(connection, entry.cause)
      this.#onResult(connection, refusal)
      return this.start()
    }
    // A failure starts no other re-check before the next inspection, which paces them in an outage.
    if (refusal.code !== 'check_failed') this.#outage ??= { sinceMs: this.#nowMs, refusal }
    entry.failedMs += this.#nowMs - startedAtMs + RETRY_DELAY_MS
    if (entry.failedMs >= this.#maxFailingMs) return this.#onResult(connection, refusal)
    // A re-check that has failed may have replaced the principal, so its retry runs every check.
    entry.cause = strongerOf(entry.cause, strongerOf(cause, 'realm change'))
    this.#retryAtMs.set(entry, this.#nowMs + RETRY_DELAY_MS)
  }

  async #recheck(
    connection: Connection,
    hasChanged: boolean,
    onCheck: () => void,
  ): Promise<Refusal | undefined> {
    const waitBudget = new WaitBudget(this.#deps.timeoutSeconds)
    try {
      const options = { hasChanged, waitBudget, onCheck }
      const refusal = await waitBudget.wait(recheck(this.#deps, connection, options))
      return waitBudget.refusal ? unfinished('no result in time') : refusal
    } catch (error) {
      return unfinished(messageOf(error))
    }
  }
}

const strongerOf = (one: RecheckCause | undefined, other: RecheckCause): RecheckCause =>
  one === 'own change' || (one && other === 'doubt') ? one : other

const unfinished = (actual: string): Refusal =>
  new Refusal('issuer_unavailable', {
    expected: "a re-check of an open connection's access",
    actual,
    hint: "Keycloak is slow, or the route's check function does not finish.",
  })
