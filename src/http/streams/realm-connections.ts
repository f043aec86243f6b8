import pLimit, { type LimitFunction } from 'p-limit'
import { uses } from '../../access/requirement.js'
import type { Introspector } from '../../freshness/introspector.js'
import type { Revocations } from '../../freshness/logout/revocations.js'
import { ALL_PERMISSIONS, NEW_RESOURCE } from '../../freshness/watch/affected-tokens.js'
import type { RealmWatch } from '../../freshness/watch/realm-watch.js'
import type { WatchManager } from '../../freshness/watch/watch-manager.js'
import { cacheTtlMsOf } from '../../keycloak/options.js'
import { isStillTrusted, type Realm } from '../../keycloak/realms/realm.js'
import { MAX_WAIT_IN_TIMEOUTS } from '../../keycloak/scheduler/wait-budget.js'
import { messageOf, showTime } from '../../lib/show.js'
import { withTimeout } from '../../lib/timeout.js'
import { isUnavailable, Refusal } from '../../refusal.js'
import { parseCredentials } from '../credentials.js'
import type { Connection, RecheckCause } from './connection.js'
import { recheck, type RecheckDeps } from './recheck.js'

export interface RealmConnectionsDeps extends RecheckDeps {
  readonly introspector: Introspector
  readonly revocations: Revocations
  readonly watchManager: WatchManager
  readonly timeoutSeconds: number
}

/** A realm-wide change leaves some of the realm's 16 concurrent calls to Keycloak for requests. */
const MAX_BULK_RECHECKS = 12
/** Changes to single users have their own limit, so that they do not wait behind a realm-wide one. */
const MAX_URGENT_RECHECKS = 32
const RETRY_DELAY_MS = 1000
const PERMISSION_TARGETS = [ALL_PERMISSIONS, NEW_RESOURCE]

/** The state of one connection's re-checks. */
interface Progress {
  /** The watch's counter of invalidations, up to which events have been compared with the token. */
  generation: number
  /** Set while a re-check is wanted and has not started. */
  cause: RecheckCause | undefined
  /** When to queue that re-check. `Infinity` once it is queued. */
  dueAtMs: number
  isRunning: boolean
  /** When the connection ends, unless a re-check has succeeded by then. */
  deadlineMs: number
  lastFailure: Refusal | undefined
}

/**
 * The open connections of one realm. `inspect` compares a few counters of the realm, and looks at
 * the connections only if one of those has changed or a connection is due.
 */
export class RealmConnections {
  readonly realm: Realm
  readonly #deps: RealmConnectionsDeps
  /** Called when a connection leaves this realm's set: it has ended, or has another `Realm` now. */
  readonly #onLeave: (connection: Connection, refusal: Refusal | undefined) => void
  readonly #connections = new Map<Connection, Progress>()
  readonly #uninspected = new Set<Connection>()
  readonly #bulkLimit: LimitFunction = pLimit(MAX_BULK_RECHECKS)
  readonly #urgentLimit: LimitFunction = pLimit(MAX_URGENT_RECHECKS)
  #lastSnapshot: readonly unknown[] = []
  #nextDueAtMs = Infinity

  constructor(
    realm: Realm,
    deps: RealmConnectionsDeps,
    onLeave: (connection: Connection, refusal: Refusal | undefined) => void,
  ) {
    this.realm = realm
    this.#deps = deps
    this.#onLeave = onLeave
  }

  get size(): number {
    return this.#connections.size
  }

  add(connection: Connection): void {
    const { token, principal } = connection.caller
    const watch = this.#watch()
    const progress: Progress = {
      generation: watch?.generation ?? 0,
      cause: undefined,
      dueAtMs: Infinity,
      isRunning: false,
      deadlineMs: Infinity,
      lastFailure: undefined,
    }
    this.#connections.set(connection, progress)
    this.#uninspected.add(connection)
    if (!watch) return
    // A handler may start to follow long after the route's decision.
    if (!this.#deps.introspector.isCurrent(token, principal)) this.#schedule(progress, 'change', 0)
    else if (usesPermissions(connection)) this.#schedule(progress, 'opening', 0)
    else this.#scheduleIfBlind(progress)
  }

  delete(connection: Connection): void {
    this.#connections.delete(connection)
    this.#uninspected.delete(connection)
  }

  inspect(nowMs: number): void {
    const { realm } = this
    const { revocations } = this.#deps
    const watch = this.#watch()
    // This counts as a use, which keeps an idle tenant's watch polling.
    void watch?.catchUp()
    const snapshot = [
      watch?.isTrusted(),
      watch?.generation,
      revocations.version,
      revocations.store?.staleReason() === undefined,
      realm.keys.keys,
      realm.keys.isUsable(nowMs),
      realm.hasOutdatedOptions,
    ]
    const hasChanged = snapshot.some((value, index) => value !== this.#lastSnapshot[index])
    this.#lastSnapshot = snapshot
    const inspectsAll = hasChanged || nowMs >= this.#nextDueAtMs
    if (inspectsAll) this.#nextDueAtMs = Infinity
    // An `end` callback may add or delete connections, so the loop runs over a copy.
    for (const connection of [...(inspectsAll ? this.#connections.keys() : this.#uninspected)]) {
      const isNew = this.#uninspected.delete(connection)
      const progress = this.#connections.get(connection)
      if (!progress) continue
      const refusal = this.#inspectOne(connection, progress, nowMs, hasChanged || isNew)
      if (refusal) this.#onLeave(connection, refusal)
    }
  }

  /** Returns the refusal if access has ended in a way that needs no re-check. */
  knownRefusal(
    { caller: { token, principal }, state }: Connection,
    nowMs: number,
  ): Refusal | undefined {
    if (nowMs >= token.expiresAt * 1000) {
      return new Refusal('token_expired', {
        actual: `a token that expired at ${showTime(token.expiresAt)}`,
      })
    }
    // `/auth/logout` ends a cookie's connections even without the `logoutClients` option.
    const isFromCookie =
      state !== undefined && !parseCredentials(state.request.headers.authorization)
    return token.realm.options.logoutClients || isFromCookie
      ? this.#deps.revocations.findRevocation(token, principal.subject)
      : undefined
  }

  #inspectOne(
    connection: Connection,
    progress: Progress,
    nowMs: number,
    mayHaveChanged: boolean,
  ): Refusal | undefined {
    const expiresAtMs = connection.caller.token.expiresAt * 1000
    if (mayHaveChanged || nowMs >= expiresAtMs) {
      const refusal = this.knownRefusal(connection, nowMs)
      if (refusal) return refusal
    }
    if (nowMs >= progress.deadlineMs) return progress.lastFailure ?? unfinished('no result in time')
    const queue = mayHaveChanged ? this.#queueForChange(connection, progress, nowMs) : undefined
    if (queue) progress.cause = 'change'
    if (queue || nowMs >= progress.dueAtMs)
      this.#enqueue(connection, progress, queue ?? this.#bulkLimit)
    this.#noteDue(Math.min(expiresAtMs, progress.dueAtMs, progress.deadlineMs))
    return undefined
  }

  /** Returns the queue for a re-check if something about the token has changed. */
  #queueForChange(
    connection: Connection,
    progress: Progress,
    nowMs: number,
  ): LimitFunction | undefined {
    const { token, principal } = connection.caller
    const { logoutClients } = this.realm.options
    const watch = this.#watch()
    const seenGeneration = progress.generation
    progress.generation = watch?.generation ?? 0
    if (!isStillTrusted(token, nowMs)) return this.#urgentLimit
    if (logoutClients && this.#deps.revocations.store?.staleReason() !== undefined)
      return this.#bulkLimit
    if (!watch || seenGeneration === watch.generation) return undefined
    const lastInvalidation = (targets?: string[]): number =>
      watch.lastInvalidationOf(token.claims, principal.subject, targets)
    const own = lastInvalidation()
    if (own > seenGeneration) {
      return own > watch.invalidations.realmWideGeneration ? this.#urgentLimit : this.#bulkLimit
    }
    return usesPermissions(connection) && lastInvalidation(PERMISSION_TARGETS) > seenGeneration
      ? this.#bulkLimit
      : undefined
  }

  /** A connection may be in both queues. Whichever turn comes first takes its `cause`. */
  #enqueue(connection: Connection, progress: Progress, queue: LimitFunction): void {
    progress.dueAtMs = Infinity
    void queue(async () => {
      const { cause, isRunning } = progress
      if (cause === undefined || isRunning || !this.#connections.has(connection)) return
      this.#conclude(connection, progress, cause, await this.#run(connection, progress, cause))
    })
  }

  async #run(
    connection: Connection,
    progress: Progress,
    cause: RecheckCause,
  ): Promise<Refusal | undefined> {
    const maxSeconds = this.#deps.timeoutSeconds * MAX_WAIT_IN_TIMEOUTS
    progress.cause = undefined
    progress.isRunning = true
    progress.deadlineMs = Math.min(progress.deadlineMs, Date.now() + maxSeconds * 1000)
    this.#noteDue(progress.deadlineMs)
    try {
      // The timeout frees the slot if a `check` function hangs.
      return await withTimeout(maxSeconds, () => recheck(this.#deps, connection, cause))
    } catch (error) {
      return unfinished(messageOf(error))
    } finally {
      progress.isRunning = false
    }
  }

  #conclude(
    connection: Connection,
    progress: Progress,
    cause: RecheckCause,
    refusal: Refusal | undefined,
  ): void {
    if (!this.#connections.has(connection)) return
    if (isUnavailable(refusal)) {
      progress.lastFailure = refusal
      return this.#schedule(progress, progress.cause ?? cause, Date.now() + RETRY_DELAY_MS)
    }
    if (refusal || connection.caller.token.realm !== this.realm)
      return this.#onLeave(connection, refusal)
    progress.deadlineMs = Infinity
    progress.lastFailure = undefined
    // Something else has changed during the re-check.
    if (progress.cause) this.#enqueue(connection, progress, this.#urgentLimit)
    else this.#scheduleIfBlind(progress)
  }

  /** Without the events, new requests are introspected once in `introspection.cacheSeconds`. */
  #scheduleIfBlind(progress: Progress): void {
    if (this.#watch()?.isTrusted() !== false) return
    const delayMs = Math.max(cacheTtlMsOf(this.realm.options), RETRY_DELAY_MS)
    this.#schedule(progress, 'blind', Date.now() + delayMs)
  }

  #schedule(progress: Progress, cause: RecheckCause, dueAtMs: number): void {
    progress.cause = cause
    progress.dueAtMs = dueAtMs
    // A new connection is inspected next in any case.
    if (dueAtMs > 0) this.#noteDue(dueAtMs)
  }

  #noteDue(atMs: number): void {
    this.#nextDueAtMs = Math.min(this.#nextDueAtMs, atMs)
  }

  #watch(): RealmWatch | undefined {
    return this.#deps.watchManager.watchFor(this.realm)
  }
}

const usesPermissions = ({ requirements }: Connection): boolean =>
  requirements.some((requirement) => uses(requirement, 'permissions'))

const unfinished = (actual: string): Refusal =>
  new Refusal('issuer_unavailable', {
    expected: "a re-check of an open connection's access",
    actual,
    hint: "Keycloak is slow, or the route's check function does not finish.",
  })
