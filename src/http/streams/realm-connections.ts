import pLimit, { type LimitFunction } from 'p-limit'
import { uses } from '../../access/requirement.js'
import type { Introspector } from '../../freshness/introspector.js'
import type { Revocations } from '../../freshness/logout/revocations.js'
import { ALL_PERMISSIONS, NEW_RESOURCE } from '../../freshness/watch/affected-tokens.js'
import type { RealmWatch } from '../../freshness/watch/realm-watch.js'
import type { WatchManager } from '../../freshness/watch/watch-manager.js'
import { isStillTrusted, type Realm } from '../../keycloak/realms/realm.js'
import { MAX_WAIT_IN_TIMEOUTS } from '../../keycloak/scheduler/wait-budget.js'
import { messageOf, showTime } from '../../lib/show.js'
import { isUnavailable, Refusal } from '../../refusal.js'
import type { Connection, RecheckCause } from './connection.js'
import { recheck, type RecheckDeps } from './recheck.js'

export interface RealmConnectionsDeps extends RecheckDeps {
  readonly introspector: Introspector
  readonly revocations: Revocations
  readonly watchManager: WatchManager
  readonly timeoutSeconds: number
  readonly settings: { readonly clockToleranceSeconds: number }
}

/** A realm-wide change leaves some of the realm's 16 concurrent calls to Keycloak for requests. */
const MAX_BULK_RECHECKS = 12
/**
 * Changes to single users have their own limit, so that they do not wait behind a realm-wide one.
 */
const MAX_URGENT_RECHECKS = 32
const RETRY_DELAY_MS = 1000
const PERMISSION_TARGETS = [ALL_PERMISSIONS, NEW_RESOURCE]

/** The state of one connection's re-checks. */
interface Progress {
  /** The watch's counter of invalidations, up to which events have been compared with the token. */
  generation: number
  /** Set while a re-check is wanted and has not started. */
  cause: RecheckCause | undefined
  /** When to queue the wanted re-check. `Infinity` once it is queued. */
  dueAtMs: number
  /** Whether that re-check is for a change to this token alone, and not for a realm-wide one. */
  isUrgent: boolean
  isRunning: boolean
  /** Whether a change came while guards were pending, and needs a re-check once they have run. */
  awaitsGuards: boolean
  /** When the connection ends, unless a re-check has succeeded by then. */
  deadlineMs: number
  /** A re-check that fails after this time is not retried. */
  retriesUntilMs: number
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
  /** When a re-check last reached a decision. */
  #lastResultAtMs = -Infinity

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
      isUrgent: false,
      isRunning: false,
      awaitsGuards: false,
      deadlineMs: Infinity,
      retriesUntilMs: Infinity,
      lastFailure: undefined,
    }
    this.#connections.set(connection, progress)
    this.#uninspected.add(connection)
    if (!watch) return
    // A handler may start to follow long after the route's decision.
    if (!this.#deps.introspector.isCurrent(token, principal)) this.#schedule(progress, 'change', 0)
    else if (usesPermissions(connection)) this.#schedule(progress, 'opening', 0)
    else this.#scheduleIfBlind(connection, progress)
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
  knownRefusal({ caller: { token, principal } }: Connection, nowMs: number): Refusal | undefined {
    if (nowMs >= token.expiresAt * 1000) {
      return new Refusal('token_expired', {
        actual: `a token that expired at ${showTime(token.expiresAt)}`,
      })
    }
    const { revocations } = this.#deps
    return revocations.isEnabledFor(token.realm)
      ? revocations.findRevocation(token, principal.subject)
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
    const isOverdue = nowMs >= progress.deadlineMs
    if (isOverdue && !this.#isOnlyWaitingItsTurn(progress, nowMs)) {
      return progress.lastFailure ?? unfinished('no result in time')
    }
    this.#repeatOnceGuardsHaveRun(connection, progress)
    const change = mayHaveChanged ? this.#findChange(connection, progress, nowMs) : undefined
    if (change) progress.cause = 'change'
    progress.isUrgent ||= change === 'urgent'
    if (change || nowMs >= progress.dueAtMs) this.#enqueue(connection, progress)
    this.#noteDue(
      Math.min(
        expiresAtMs,
        progress.dueAtMs,
        isOverdue ? nowMs + RETRY_DELAY_MS : progress.deadlineMs,
      ),
    )
    return undefined
  }

  /** A guard that was running during a re-check may have passed on what was true before. */
  #repeatOnceGuardsHaveRun(connection: Connection, progress: Progress): void {
    if (!progress.awaitsGuards) return
    if (connection.hasPendingGuards) return void this.#uninspected.add(connection)
    this.#schedule(progress, 'change', 0)
    progress.awaitsGuards = false
  }

  /** After a short outage, a retry may wait behind many others that are now succeeding. */
  #isOnlyWaitingItsTurn({ isRunning, dueAtMs }: Progress, nowMs: number): boolean {
    return !isRunning && dueAtMs === Infinity && this.#areRechecksSucceeding(nowMs)
  }

  #areRechecksSucceeding(nowMs: number): boolean {
    return nowMs - this.#lastResultAtMs < this.#deps.timeoutSeconds * 1000
  }

  /** Returns the queue for a re-check if something about the token has changed. */
  #findChange(
    connection: Connection,
    progress: Progress,
    nowMs: number,
  ): 'urgent' | 'bulk' | undefined {
    const { token, principal } = connection.caller
    const { revocations } = this.#deps
    const watch = this.#watch()
    const seenGeneration = progress.generation
    progress.generation = watch?.generation ?? 0
    if (!isStillTrusted(token, nowMs)) return 'urgent'
    if (revocations.isEnabledFor(this.realm) && revocations.store?.staleReason() !== undefined) {
      return 'bulk'
    }
    if (!watch || seenGeneration === watch.generation) return undefined
    const lastInvalidation = (targets?: string[]): number =>
      watch.lastInvalidationOf(token.claims, principal.subject, targets)
    const own = lastInvalidation()
    if (own > seenGeneration) {
      return own > watch.invalidations.realmWideGeneration ? 'urgent' : 'bulk'
    }
    const mayUsePermissions = connection.hasPendingGuards === true || usesPermissions(connection)
    return mayUsePermissions && lastInvalidation(PERMISSION_TARGETS) > seenGeneration
      ? 'bulk'
      : undefined
  }

  /** A connection may be in both queues. Whichever turn comes first takes its `cause`. */
  #enqueue(connection: Connection, progress: Progress): void {
    progress.dueAtMs = Infinity
    const queue = progress.isUrgent ? this.#urgentLimit : this.#bulkLimit
    // The queues protect Keycloak. So a turn ends when a `check` function starts, which may hang.
    void queue(
      () =>
        new Promise<void>(
          (endTurn) => void this.#run(connection, progress, endTurn).finally(endTurn),
        ),
    )
  }

  async #run(connection: Connection, progress: Progress, onCheck: () => void): Promise<void> {
    const { cause, isRunning, isUrgent } = progress
    if (cause === undefined || isRunning || !this.#connections.has(connection)) return
    Object.assign(progress, { cause: undefined, isUrgent: false, isRunning: true })
    if (cause === 'change' && connection.hasPendingGuards) {
      progress.awaitsGuards = true
      this.#uninspected.add(connection)
    }
    this.#setDeadline(progress, Date.now())
    const refusal = await recheck(this.#deps, connection, cause, onCheck).catch((error: unknown) =>
      unfinished(messageOf(error)),
    )
    progress.isRunning = false
    if (isUnavailable(refusal)) progress.isUrgent ||= isUrgent
    else this.#lastResultAtMs = Date.now()
    this.#conclude(connection, progress, cause, refusal)
  }

  #setDeadline(progress: Progress, nowMs: number): void {
    const timeoutMs = this.#deps.timeoutSeconds * 1000
    if (progress.deadlineMs === Infinity) {
      progress.deadlineMs = progress.retriesUntilMs = nowMs + timeoutMs * MAX_WAIT_IN_TIMEOUTS
    } else if (this.#areRechecksSucceeding(nowMs)) {
      // A retry whose turn comes late, after an outage has ended, gets the time of one call.
      progress.deadlineMs = Math.max(progress.deadlineMs, nowMs + timeoutMs)
    }
    this.#noteDue(progress.deadlineMs)
  }

  #conclude(
    connection: Connection,
    progress: Progress,
    cause: RecheckCause,
    refusal: Refusal | undefined,
  ): void {
    if (!this.#connections.has(connection)) return
    if (isUnavailable(refusal) && Date.now() < progress.retriesUntilMs) {
      progress.lastFailure = refusal
      return this.#schedule(progress, progress.cause ?? cause, Date.now() + RETRY_DELAY_MS)
    }
    if (refusal || connection.caller.token.realm !== this.realm) {
      return this.#onLeave(connection, refusal)
    }
    progress.deadlineMs = Infinity
    progress.lastFailure = undefined
    // Something else has changed during the re-check.
    if (progress.cause) this.#enqueue(connection, progress)
    else this.#scheduleIfBlind(connection, progress)
  }

  /** Without the events, new requests are introspected once in `introspection.cacheSeconds`. */
  #scheduleIfBlind({ caller }: Connection, progress: Progress): void {
    if (this.#watch()?.isTrusted() !== false) return
    const cachedUntilMs = this.#deps.introspector.cachedUntilMs(caller.token)
    this.#schedule(progress, 'blind', Math.max(cachedUntilMs, Date.now() + RETRY_DELAY_MS))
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
