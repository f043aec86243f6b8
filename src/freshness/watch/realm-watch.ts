// A watch polls one realm's events from Keycloak (the `watch` option). An event marks the tokens
// that it affects for a re-check, which is a new introspection. A pause is a period in which this
// process did not run, because it was blocked or suspended.
import type { HedgedCalls } from '../../keycloak/scheduler/hedged-calls.js'
import { watchTimingOf, type KeycloakSettings } from '../../keycloak/options.js'
import type { Realm } from '../../keycloak/realms/realm.js'
import { isFiniteNumber, type Json } from '../../lib/json.js'
import { AdminSession, type CredentialStatus } from './admin-session.js'
import { targetsOfToken } from './affected-tokens.js'
import { catchUp } from './catch-up.js'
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
/** This many consecutive failed polls count as an outage. */
const OUTAGE_FAILURE_THRESHOLD = 3

/** The settings and callbacks that all watches of one plugin instance share. */
export interface WatchHost {
  readonly settings: KeycloakSettings
  /** Runs each call with a timeout, and repeats it if its connection may be dead. */
  readonly hedgedCalls: HedgedCalls
  readonly isClosed: () => boolean
  /** Runs a poll within the concurrency limit. `isUnhealthy` means the realm is failing or slow. */
  readonly limit: (poll: () => Promise<unknown>, isUnhealthy: boolean) => Promise<unknown>
  /** Called after a poll. `failure` is `undefined` if the poll succeeded. */
  readonly onPolled: (watch: RealmWatch, failure: unknown) => void
  /** Called when an idle watch stops polling. */
  readonly onSleep: (watch: RealmWatch) => void
}

/**
 * The polls that bring a watch up to date after a time without polling. That happens after a start
 * or a pause of this process, and when an idle watch wakes from its sleep.
 */
interface CatchUp {
  /** How many pauses had occurred when the catch-up started. */
  readonly pauseCount: number
  /** `undefined` once the catch-up has finished. */
  done: Promise<void> | undefined
}

/** Polls one realm's events, and tracks which of the realm's tokens need a re-check. */
export class RealmWatch {
  readonly invalidations = new Invalidations()
  /** Replaced when the options of a tenant (a realm resolved on demand) change. */
  realm: Realm
  readonly #host: WatchHost
  readonly #session: AdminSession
  readonly #reader: EventReader
  #timing: ReturnType<typeof watchTimingOf>
  #isTrusted = false
  #failure: unknown
  #consecutiveFailures = 0
  /** When the last successful poll started. */
  #lastReadAtMs = -Infinity
  #lastUsedAtMs = -Infinity
  /** `undefined` while the watch is not polling. */
  #timer: NodeJS.Timeout | undefined
  #catchUp: CatchUp | undefined
  // Polls are numbered in the order in which they start. The `#newest` fields hold poll numbers.
  #pollsStarted = 0
  #newestFinishedPoll = 0
  #newestSuccessfulPoll = 0
  #pollsInFlight = 0
  #sleepsWhenIdle = true

  constructor(realm: Realm, host: WatchHost) {
    this.realm = realm
    this.#host = host
    this.#timing = watchTimingOf(realm.options, host.settings)
    this.#session = new AdminSession(host.settings.fetch, host.hedgedCalls)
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
    this.#startCatchUpIfNeeded()
    return this.#catchUp?.done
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
    // `-Infinity` treats the token as older than every event. That is the safe choice if its issue
    // time is unknown, or if events may have been missed.
    const issuedAtMs = this.#isTrusted && isFiniteNumber(claims.iat) ? claims.iat * 1000 : -Infinity
    return this.invalidations.lastGenerationFor(
      [...targetsOfToken(claims, subject), ...extraTargets],
      issuedAtMs,
    )
  }

  #markUntrusted(): void {
    if (this.#isTrusted) this.invalidations.add('everyone')
    this.#isTrusted = false
  }

  /** Starts a poll and schedules the next tick, or puts an idle watch to sleep. */
  #tick(): void {
    if (this.#host.isClosed()) return
    this.#timing = watchTimingOf(this.realm.options, this.#host.settings)
    if (
      this.#sleepsWhenIdle &&
      Math.abs(Date.now() - this.#lastUsedAtMs) > IDLE_MS + this.#timing.everyMs
    ) {
      return this.#sleep()
    }
    this.#timer = setTimeout(() => this.#tick(), this.#timing.everyMs).unref()
    if (!this.#startCatchUpIfNeeded() && this.#pollsInFlight < MAX_OVERLAPPING_POLLS) {
      void this.#queuePoll({ overlaps: this.#pollsInFlight > 0 })
    }
  }

  #sleep(): void {
    this.#catchUp = undefined
    this.#timer = undefined
    this.#consecutiveFailures = 0
    this.invalidations.evict(this.invalidations.size)
    this.#reader.clearSeenIds()
    this.#host.onSleep(this)
  }

  /**
   * Starts a catch-up unless one has started since the last pause or sleep. Returns true if this
   * call started one.
   */
  #startCatchUpIfNeeded(): boolean {
    const { pauses, timeoutSeconds } = this.#host.settings
    const pauseCount = pauses.count()
    if (this.#catchUp?.pauseCount === pauseCount) return false
    const current: CatchUp = { pauseCount, done: undefined }
    this.#catchUp = current
    const pollsBefore = this.#pollsStarted
    const hasSucceeded = (): boolean => this.#newestSuccessfulPoll > pollsBefore
    const plan = {
      poll: () => this.#queuePoll({ overlaps: false }),
      isFinished: () => hasSucceeded() || this.#catchUp !== current,
      isTrusted: this.isTrusted(),
      isKnownOutage: this.#consecutiveFailures >= OUTAGE_FAILURE_THRESHOLD,
    }
    current.done = catchUp(plan, timeoutSeconds).then(() => {
      current.done = undefined
      // If another pause interrupted this catch-up, the waiting requests wait for the next
      // catch-up.
      return hasSucceeded() || plan.isKnownOutage ? undefined : this.#catchUp?.done
    })
    return true
  }

  /**
   * Resolves to the poll's error, or to `undefined` on success. `overlaps` means that an earlier
   * poll is still in flight, so the realm counts as slow.
   */
  #queuePoll({ overlaps }: { overlaps: boolean }): Promise<unknown> {
    this.#pollsInFlight++
    return this.#host
      .limit(() => this.#runPoll(), overlaps || this.#consecutiveFailures > 0)
      .finally(() => this.#pollsInFlight--)
  }

  async #runPoll(): Promise<unknown> {
    // The app has closed, but a request may still be waiting for this poll. That request must not
    // rely on the old events.
    if (this.#host.isClosed()) return this.#markUntrusted()
    const pollNumber = ++this.#pollsStarted
    const startedAtMs = Date.now()
    let failure: unknown
    try {
      const { affected, issuedUpToMs } = await this.#reader.readChanges(
        this.realm,
        this.#timing.everyMs,
      )
      this.invalidations.add(affected, issuedUpToMs)
      this.invalidations.evictBefore(issuedUpToMs - INVALIDATION_RETENTION_MS)
      this.#newestSuccessfulPoll = Math.max(this.#newestSuccessfulPoll, pollNumber)
    } catch (error) {
      failure = error
    }
    // If a later poll has already finished, this poll's outcome is outdated and must not overwrite
    // the watch's state.
    if (pollNumber < this.#newestFinishedPoll || this.#host.isClosed()) return failure
    this.#newestFinishedPoll = pollNumber
    this.#failure = failure
    this.#consecutiveFailures = failure === undefined ? 0 : this.#consecutiveFailures + 1
    if (failure === undefined) {
      this.#isTrusted = true
      this.#lastReadAtMs = startedAtMs
    }
    if (failure instanceof EventFeedError) this.#markUntrusted()
    this.#host.onPolled(this, failure)
    return failure
  }
}
