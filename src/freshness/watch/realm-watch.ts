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
const IDLE_MS = 30_000
const INVALIDATION_RETENTION_MS = 3_600_000
/** This many consecutive failed polls count as an outage. */
const OUTAGE_FAILURE_THRESHOLD = 3

/** The settings and callbacks that all watches of one plugin registration share. */
export interface WatchHost {
  readonly settings: KeycloakSettings
  readonly calls: HedgedCalls
  readonly isClosed: () => boolean
  /** Runs a poll within the concurrency limit. `isUnhealthy` means the realm is failing or slow. */
  readonly limit: (poll: () => Promise<unknown>, isUnhealthy: boolean) => Promise<unknown>
  /** Called after a poll. `failure` is `undefined` if the poll succeeded. */
  readonly onPolled: (watch: RealmWatch, failure: unknown) => void
  readonly onSleep: (watch: RealmWatch) => void
}

/** The polling that follows a start or a pause of this process, or the end of an idle sleep. */
interface CatchUp {
  readonly pauseCount: number
  /** `undefined` once the catch-up has finished. */
  done: Promise<void> | undefined
}

/** Polls one realm's events, and tracks which of the realm's tokens need a re-check. */
export class RealmWatch {
  readonly invalidations = new Invalidations()
  /** Replaced when a tenant's options change. */
  realm: Realm
  readonly #host: WatchHost
  readonly #session: AdminSession
  readonly #reader: EventReader
  #times: ReturnType<typeof watchTimingOf>
  #isTrusted = false
  #failure: unknown
  #consecutiveFailures = 0
  /** When the last successful poll started. */
  #lastReadAtMs = -Infinity
  #lastUsedAtMs = -Infinity
  #timer: NodeJS.Timeout | undefined
  #catchUp: CatchUp | undefined
  #pollsStarted = 0
  #newestFinishedPoll = 0
  #newestSuccessfulPoll = 0
  #pollsInFlight = 0
  #sleepsWhenIdle = true

  constructor(realm: Realm, host: WatchHost) {
    this.realm = realm
    this.#host = host
    this.#times = watchTimingOf(realm.options, host.settings)
    this.#session = new AdminSession(host.settings.fetch, host.calls)
    this.#reader = new EventReader(this.#session)
  }

  get generation(): number {
    return this.invalidations.generation
  }

  /** The error of the last poll, or `undefined` if that poll succeeded. */
  get failure(): unknown {
    return this.#failure
  }

  get credentials(): CredentialStatus {
    return this.#session.credentials
  }

  /**
   * Polls until the app closes. A watch that was not started polls only while the realm's tokens
   * keep arriving, and sleeps when it is idle.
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
    if (Math.abs(nowMs - this.#lastReadAtMs) <= this.#times.everyMs + POLL_ALLOWANCE_MS) {
      return undefined
    }
    this.#startCatchUpIfNeeded()
    return this.#catchUp?.done
  }

  /**
   * Whether the events are complete and recent enough to rely on. If not, every token needs a
   * re-check, and an introspection result is valid only for `cacheSeconds`.
   */
  isTrusted(): boolean {
    const { everyMs, maxStaleMs } = this.#times
    if (
      Math.abs(Date.now() - this.#lastReadAtMs) > Math.max(maxStaleMs, everyMs + POLL_ALLOWANCE_MS)
    ) {
      this.#markUntrusted()
    }
    return this.#isTrusted
  }

  /**
   * Returns the generation of the last event that affects this token or matches one of `extraKeys`,
   * or 0 if there is none.
   */
  lastInvalidationOf(claims: Json, subject: unknown, extraKeys: readonly string[] = []): number {
    const issuedAtMs = this.#isTrusted && isFiniteNumber(claims.iat) ? claims.iat * 1000 : -Infinity
    return this.invalidations.lastGenerationFor(
      [...targetsOfToken(claims, subject), ...extraKeys],
      issuedAtMs,
    )
  }

  #markUntrusted(): void {
    if (this.#isTrusted) this.invalidations.add('everyone')
    this.#isTrusted = false
  }

  #tick(): void {
    if (this.#host.isClosed()) return
    this.#times = watchTimingOf(this.realm.options, this.#host.settings)
    if (
      this.#sleepsWhenIdle &&
      Math.abs(Date.now() - this.#lastUsedAtMs) > IDLE_MS + this.#times.everyMs
    ) {
      return this.#sleep()
    }
    this.#timer = setTimeout(() => this.#tick(), this.#times.everyMs).unref()
    if (!this.#startCatchUpIfNeeded() && this.#pollsInFlight < MAX_OVERLAPPING_POLLS) {
      void this.#queuePoll(this.#pollsInFlight > 0)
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
   * Starts a catch-up unless one has started since the last pause or sleep. Returns whether it
   * started a catch-up.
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
      poll: () => this.#queuePoll(false),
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

  /** Resolves to the poll's error, or to `undefined` on success. */
  #queuePoll(overlaps: boolean): Promise<unknown> {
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
        this.#times.everyMs,
      )
      this.invalidations.add(affected, issuedUpToMs)
      this.invalidations.evictBefore(issuedUpToMs - INVALIDATION_RETENTION_MS)
      this.#newestSuccessfulPoll = Math.max(this.#newestSuccessfulPoll, pollNumber)
    } catch (error) {
      failure = error
    }
    // If a later poll has already finished, this poll's outcome is outdated and must not overwrite
    // the watch's status.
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
