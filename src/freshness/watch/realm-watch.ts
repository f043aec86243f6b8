// A watch polls one realm's events from Keycloak (the `watch` option). An event marks the tokens
// that it affects for a re-check.
import type { RetryBudget } from '../../keycloak/scheduler/retry-budget.js'
import { watchTimingOf, type KeycloakSettings } from '../../keycloak/options.js'
import type { Realm } from '../../keycloak/realms/realm.js'
import { isFiniteNumber, type Json } from '../../lib/json.js'
import { AdminSession, type CredentialStatus } from './admin-session.js'
import { targetsOfToken } from './affected-tokens.js'
import { CatchUps, FAILURES_IN_OUTAGE } from './catch-up.js'
import { EventReader } from './event-reader.js'
import { EventFeedError } from './event-settings.js'
import { Invalidations } from './invalidations.js'
import { POLL_ALLOWANCE_MS } from './poll-limiter.js'

/**
 * Polls may overlap. If a hanging poll blocked the next poll, the watch would notice the end of an
 * outage late.
 */
const MAX_OVERLAPPING_POLLS = 3
/**
 * After about this long without a token, a watch sleeps (stops polling), unless `start` was called.
 */
const IDLE_MS = 30_000
/** After this long, the invalidation of one user or session is merged into the realm-wide one. */
const INVALIDATION_RETENTION_MS = 3_600_000
/** The time between polls while requests wait for one. */
const CATCH_UP_INTERVAL_MS = 500

/** The settings and callbacks that all watches of one plugin instance share. */
export interface WatchHost {
  readonly settings: KeycloakSettings
  readonly retries: RetryBudget
  readonly isClosed: () => boolean
  /** Runs a poll within the concurrency limit. `isUnhealthy` means the realm is failing or slow. */
  readonly limit: (poll: () => Promise<void>, isUnhealthy: boolean) => Promise<void>
  /** Called after a poll. `failure` is `undefined` if the poll succeeded. */
  readonly onPolled: (watch: RealmWatch, failure: unknown) => void
  /** Called when an idle watch stops polling. */
  readonly onSleep: (watch: RealmWatch) => void
}

/** Polls one realm's events, and tracks which of the realm's tokens need a re-check. */
export class RealmWatch {
  readonly invalidations = new Invalidations()
  /** Replaced when the options of a tenant change. */
  realm: Realm
  readonly #host: WatchHost
  readonly #session: AdminSession
  readonly #reader: EventReader
  #timing: ReturnType<typeof watchTimingOf>
  #isTrusted = false
  #failure: unknown
  /** When the last successful poll started. */
  #lastReadAtMs = -Infinity
  #lastUsedAtMs = -Infinity
  /** `undefined` while the watch is not polling. */
  #timer: NodeJS.Timeout | undefined
  readonly #catchUps = new CatchUps()
  /**
   * The number of pauses when the last catch-up started. `undefined` before the first poll, and
   * after a sleep.
   */
  #pauseCount: number | undefined
  // Polls are numbered in the order in which they start.
  #pollsStarted = 0
  /** The newest poll that has succeeded, or has shown that the events cannot be trusted. */
  #newestConclusivePoll = 0
  #pollsInFlight = 0
  #sleepsWhenIdle = true

  constructor(realm: Realm, host: WatchHost) {
    this.realm = realm
    this.#host = host
    this.#timing = watchTimingOf(realm.options, host.settings)
    this.#session = new AdminSession(host.settings.fetch, host.retries)
    this.#reader = new EventReader(this.#session)
  }

  /** A counter that increases with each invalidation. */
  get generation(): number {
    return this.invalidations.generation
  }

  /** The error of the last poll, or `undefined` if that poll succeeded. */
  get failure(): unknown {
    return this.#failure
  }

  /** False while an idle watch sleeps. */
  get isPolling(): boolean {
    return this.#timer !== undefined
  }

  get lastReadAtMs(): number {
    return this.#lastReadAtMs
  }

  /** Whether a change in Keycloak could by now have gone unnoticed for longer than promised. */
  isLate(nowMs: number): boolean {
    return Math.abs(nowMs - this.#lastReadAtMs) > this.#timing.everyMs + POLL_ALLOWANCE_MS
  }

  /** Whether Keycloak accepts the credentials of the client that reads the events. */
  get credentialStatus(): CredentialStatus {
    return this.#session.credentialStatus
  }

  /**
   * Polls until the app closes. Without this call, a watch polls only while the realm's tokens keep
   * arriving, and sleeps when it is idle.
   */
  start(): void {
    this.#sleepsWhenIdle = false
    if (!this.#timer) this.#tick()
  }

  /**
   * Call this before checking each token. It returns a promise only if the watch is behind because
   * it has not been polling: after a start or a pause of this process, or after an idle sleep. A
   * slow Keycloak alone never makes a request wait.
   */
  catchUp(): Promise<void> | undefined {
    const nowMs = Date.now()
    this.#lastUsedAtMs = nowMs
    if (!this.#timer) this.#tick()
    if (!this.isLate(nowMs)) return undefined
    if (this.#pauseCount !== this.#host.settings.pauses.count()) this.#tick()
    return this.#catchUps.pending
  }

  /**
   * Whether the events are complete and recent enough to rely on. If not, every token needs a
   * re-check, and an introspection result is valid only for `introspection.cacheSeconds`.
   */
  isTrusted(): boolean {
    const { everyMs, maxStaleMs } = this.#timing
    if (
      Math.abs(Date.now() - this.#lastReadAtMs) > Math.max(maxStaleMs, everyMs + POLL_ALLOWANCE_MS)
    ) {
      this.#markUntrusted()
    }
    return this.#isTrusted
  }

  /**
   * Returns the generation of the last event that affects this token, or 0 if there is none.
   * `extraTargets` are markers for further kinds of event that count, such as `ALL_PERMISSIONS`.
   */
  lastInvalidationOf(claims: Json, subject: unknown, extraTargets: readonly string[] = []): number {
    return Math.max(
      this.invalidations.lastRealmWide(this.#issuedAtMs(claims)),
      this.lastEventNaming(claims, subject, extraTargets),
    )
  }

  /** Like `lastInvalidationOf`, without the events that affect the whole realm. */
  lastEventNaming(claims: Json, subject: unknown, extraTargets: readonly string[] = []): number {
    return this.invalidations.lastNaming(
      [...targetsOfToken(claims, subject), ...extraTargets],
      this.#issuedAtMs(claims),
    )
  }

  /** A token counts as older than every event if it has no `iat`, or if events may have been missed. */
  #issuedAtMs({ iat }: Json): number {
    return this.#isTrusted && isFiniteNumber(iat) ? iat * 1000 : -Infinity
  }

  #markUntrusted(): void {
    if (this.#isTrusted) this.invalidations.add('everyone')
    this.#isTrusted = false
  }

  /** Starts a poll and schedules the next tick, or puts an idle watch to sleep. */
  #tick(): void {
    clearTimeout(this.#timer)
    if (this.#host.isClosed()) return this.#stop()
    const { settings, limit } = this.#host
    this.#timing = watchTimingOf(this.realm.options, settings)
    const { everyMs } = this.#timing
    if (this.#sleepsWhenIdle && Math.abs(Date.now() - this.#lastUsedAtMs) > IDLE_MS + everyMs) {
      return this.#sleep()
    }
    const pauseCount = settings.pauses.count()
    const isBehind = this.#pauseCount !== pauseCount
    this.#pauseCount = pauseCount
    if (isBehind) this.#startCatchUp()
    const isUrgent = this.#catchUps.isUrgent && this.isTrusted()
    const delayMs = isUrgent ? Math.min(CATCH_UP_INTERVAL_MS, everyMs) : everyMs
    this.#timer = setTimeout(() => this.#tick(), delayMs).unref()
    if (!isBehind && !isUrgent && this.#pollsInFlight >= MAX_OVERLAPPING_POLLS) return
    const isUnhealthy = (this.#pollsInFlight > 0 && !isBehind) || this.#catchUps.failures > 0
    this.#pollsInFlight++
    void limit(() => this.#poll(), isUnhealthy).finally(() => this.#pollsInFlight--)
  }

  #startCatchUp(): void {
    const { pauses, timeoutSeconds } = this.#host.settings
    const unreadSeconds = Math.abs(Date.now() - this.#lastReadAtMs) / 1000
    // Keycloak may have come back during a freeze that has just ended.
    if (pauses.wasFrozenWithin(this.#timing.everyMs / 1000 + 1)) this.#catchUps.reset()
    this.#catchUps.start(this.#pollsStarted, pauses.wasFrozenWithin(unreadSeconds + 1))
    if (this.isTrusted()) return
    // The wait only saves introspections, so a long read of the events must not fail a request.
    const stopWaiting = (): void => void (this.isTrusted() || this.#catchUps.finishBefore(Infinity))
    setTimeout(stopWaiting, timeoutSeconds * 1000).unref()
  }

  #sleep(): void {
    this.#timer = this.#pauseCount = undefined
    this.#catchUps.reset()
    this.invalidations.evict(this.invalidations.size)
    this.#reader.clearSeenIds()
    this.#host.onSleep(this)
  }

  /** The app has closed. A request that still waits must not rely on the old events. */
  #stop(): void {
    this.#markUntrusted()
    this.#catchUps.finishBefore(Infinity)
  }

  async #poll(): Promise<void> {
    if (this.#host.isClosed()) return this.#stop()
    const pollNumber = ++this.#pollsStarted
    const startedAtMs = Date.now()
    const pauseCount = this.#pauseCount
    let failure: unknown
    try {
      const changes = await this.#reader.readChanges(this.realm, this.#timing.everyMs)
      for (const { affected, issuedUpToMs } of changes) {
        this.invalidations.add(affected, issuedUpToMs)
      }
      this.invalidations.evictOlderThan(INVALIDATION_RETENTION_MS)
    } catch (error) {
      // Only a 404 that lasts, while sign-ins succeed, shows that the events are blocked.
      const mayBeOutage = this.#isTrusted && this.#catchUps.failures + 1 < FAILURES_IN_OUTAGE
      failure = (mayBeOutage && error instanceof EventFeedError && error.notFoundError) || error
    }
    if (this.#host.isClosed()) return this.#stop()
    // A later poll may already have shown whether the events can be trusted.
    if (pollNumber < this.#newestConclusivePoll) return
    if (failure === undefined || failure instanceof EventFeedError) {
      this.#newestConclusivePoll = pollNumber
    }
    this.#failure = failure
    if (failure === undefined) {
      this.#lastReadAtMs = startedAtMs
      // Requests do not wait for a watch that is untrusted, so a read from before a pause must not
      // make it trusted.
      this.#isTrusted ||=
        pauseCount === this.#host.settings.pauses.count() || !this.isLate(Date.now())
    }
    if (failure instanceof EventFeedError) this.#markUntrusted()
    this.#catchUps.recordPoll(pollNumber, failure, this.isTrusted())
    this.#host.onPolled(this, failure)
  }
}
