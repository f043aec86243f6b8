import { abortable, MAX_WAIT_IN_TIMEOUTS } from '../../keycloak/scheduler/deadline.js'
import { RoundRobin } from '../../lib/round-robin.js'
import { messageOf } from '../../lib/show.js'
import type { TimeSlicer } from '../../lib/time-slicer.js'
import { isUnavailable, Refusal } from '../../refusal.js'
import type { Connection } from './connection.js'
import { recheck, type RecheckDeps } from './recheck.js'

export interface RecheckQueueDeps extends RecheckDeps {
  readonly timeoutSeconds: number
}

/**
 * From the least to the most urgent: a policy may have changed while the connection opened, the
 * events cannot be trusted, something has changed for the whole realm, or an event names the
 * connection's user or session.
 */
const CAUSES = ['opening', 'no events', 'realm change', 'own change'] as const
export type RecheckCause = (typeof CAUSES)[number]

/** A realm-wide change leaves the rest of the realm's concurrency to requests and to single users. */
const BULK_SHARE = 0.75
const RETRY_DELAY_MS = 1000

/** A connection that needs a re-check. It has one such entry, however often its realm changes. */
interface Entry {
  readonly connection: Connection
  /** Its user. Users take turns, however many connections they have. */
  readonly key: string
  /** Why it needs the next re-check. `undefined` while one runs, unless more has changed since. */
  cause: RecheckCause | undefined
  /** The time that its own attempts have taken without a result. */
  failedMs: number
}

/**
 * Re-checks one realm's connections, a few at a time. Only its own failed re-check ends a connection
 * as a 503, and only once its re-checks, or all of the realm's, have failed for as long as a request
 * would wait.
 */
export class RecheckQueue {
  readonly #deps: RecheckQueueDeps
  readonly #slicer: TimeSlicer
  readonly #concurrency: number
  readonly #maxFailingMs: number
  readonly #onResult: (connection: Connection, refusal: Refusal | undefined) => void
  readonly #entries = new Map<Connection, Entry>()
  // An entry that is in none of these is running.
  readonly #urgent = new RoundRobin<Entry>()
  readonly #bulk = new RoundRobin<Entry>()
  readonly #retryAtMs = new Map<Entry, number>()
  /** The re-checks that hold a slot. */
  readonly #running = new Set<Entry>()
  /** The time for which this process has run. It stands still during a freeze. */
  #nowMs = 0
  /** Since when no re-check has had a result. `undefined` unless one has failed. */
  #failingSinceMs: number | undefined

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
    const entry = existing ?? {
      connection,
      key: connection.caller.principal.subject,
      cause,
      failedMs: 0,
    }
    this.#entries.set(connection, entry)
    entry.cause = moreUrgent(entry.cause, cause)
    if (!existing || (cause === 'own change' && this.#bulk.delete(entry))) this.#enqueue(entry)
  }

  delete(connection: Connection): void {
    const entry = this.#entries.get(connection)
    if (!entry) return
    this.#entries.delete(connection)
    for (const queue of [this.#urgent, this.#bulk, this.#retryAtMs]) queue.delete(entry)
    if (this.#entries.size === 0) this.#failingSinceMs = undefined
  }

  tick(elapsedMs: number): void {
    this.#nowMs += elapsedMs
    for (const [entry, atMs] of this.#retryAtMs) {
      if (atMs > this.#nowMs) break
      this.#retryAtMs.delete(entry)
      this.#enqueue(entry)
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
    const [queue, share] = this.#urgent.isEmpty ? [this.#bulk, BULK_SHARE] : [this.#urgent, 1]
    return this.#running.size < this.#concurrency * share ? queue.take() : undefined
  }

  async #run(entry: Entry): Promise<void> {
    this.#running.add(entry)
    while (this.#slicer.isSliceOver) await this.#slicer.nextSlice()
    const { connection, cause = 'opening' } = entry
    entry.cause = undefined
    const startedAtMs = this.#nowMs
    // The limit protects Keycloak. So a slot is freed when a `check` function starts, which may hang.
    const onCheck = (): void => void (this.#running.delete(entry) && this.start())
    const hasChanged = cause === 'realm change' || cause === 'own change'
    const refusal = await this.#recheck(connection, hasChanged, onCheck)
    this.#running.delete(entry)
    if (this.#entries.get(connection) !== entry) return this.start()
    if (!isUnavailable(refusal)) {
      // At an opening the result comes from the cache, so it says nothing about Keycloak.
      if (cause !== 'opening') this.#failingSinceMs = undefined
      this.delete(connection)
      if (entry.cause) this.add(connection, entry.cause)
      this.#onResult(connection, refusal)
      return this.start()
    }
    this.#failingSinceMs ??= this.#nowMs
    entry.failedMs += this.#nowMs - startedAtMs + RETRY_DELAY_MS
    if (Math.max(entry.failedMs, this.#nowMs - this.#failingSinceMs) >= this.#maxFailingMs) {
      this.#onResult(connection, refusal)
      return this.start()
    }
    // No other re-check takes this slot before the next inspection, which paces them in an outage.
    // A re-check that has failed may have replaced the principal, so its retry runs every check.
    entry.cause = moreUrgent(entry.cause, moreUrgent(cause, 'realm change'))
    this.#retryAtMs.set(entry, this.#nowMs + RETRY_DELAY_MS)
  }

  #recheck(
    connection: Connection,
    hasChanged: boolean,
    onCheck: () => void,
  ): Promise<Refusal | undefined> {
    return this.#deps.authenticator.withDeadline(async ({ signal }) => {
      try {
        await abortable(recheck(this.#deps, connection, { hasChanged, signal, onCheck }), signal)
        return undefined
      } catch (error) {
        if (signal.aborted) return unfinished('no result in time')
        return error instanceof Refusal ? error : unfinished(messageOf(error))
      }
    })
  }
}

const moreUrgent = (one: RecheckCause | undefined, other: RecheckCause): RecheckCause =>
  one && CAUSES.indexOf(one) > CAUSES.indexOf(other) ? one : other

const unfinished = (actual: string): Refusal =>
  new Refusal('issuer_unavailable', {
    expected: "a re-check of an open connection's access",
    actual,
    hint: "Keycloak is slow, or the route's check function does not finish.",
  })
