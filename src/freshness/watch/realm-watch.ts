import type { HedgedCalls } from '../../keycloak/scheduler/hedged-calls.js'
import { watchTimesOf, type KeycloakSettings } from '../../keycloak/options.js'
import type { Realm } from '../../keycloak/realms/realm.js'
import { isFiniteNumber, type Json } from '../../lib/json.js'
import { AdminSession, type CredentialStatus } from './admin-session.js'
import { keysOfToken } from './affected-tokens.js'
import { catchUp } from './catch-up.js'
import { EventReader } from './event-reader.js'
import { EventFeedError } from './event-settings.js'
import { Invalidations } from './invalidations.js'
import { POLL_ALLOWANCE_MS } from './poll-limiter.js'

/** A poll that hangs must not hold up the next, or the end of an outage would be seen late. */
const MAX_OVERLAPPING = 3
const IDLE_MS = 30_000
const KEEP_INVALIDATIONS_MS = 3_600_000
/** So many failed polls in a row are an outage, and no longer bad luck. */
const FAILURES_IN_OUTAGE = 3

/** What the watches of one registration share. */
export interface WatchHost {
  readonly settings: KeycloakSettings
  readonly calls: HedgedCalls
  readonly isClosed: () => boolean
  /** Runs a poll when there is room for it. `isTroubled` marks one whose realm is failing or slow. */
  readonly limit: (poll: () => Promise<unknown>, isTroubled: boolean) => Promise<unknown>
  /** `failure` is `undefined` after a success. */
  readonly polled: (watch: RealmWatch, failure: unknown) => void
  readonly slept: (watch: RealmWatch) => void
}

/** The polling that follows a start, a sleep or a pause of this process. */
interface CatchUp {
  readonly pauseCount: number
  /** `undefined` once it is over. */
  done: Promise<void> | undefined
}

/** Polls one realm's events, and knows which of its tokens need a re-check. */
export class RealmWatch {
  readonly invalidations = new Invalidations()
  /** A tenant's options can change. */
  realm: Realm
  readonly #host: WatchHost
  readonly #session: AdminSession
  readonly #reader: EventReader
  #times: ReturnType<typeof watchTimesOf>
  #isTrusted = false
  #failure: unknown
  #failuresInARow = 0
  /** When the last poll that succeeded began. */
  #readAtMs = -Infinity
  #usedAtMs = -Infinity
  #timer: NodeJS.Timeout | undefined
  #catchUp: CatchUp | undefined
  #pollsStarted = 0
  #newestFinishedPoll = 0
  #newestSuccessfulPoll = 0
  #pollsUnderWay = 0
  #sleepsWhenIdle = true

  constructor(realm: Realm, host: WatchHost) {
    this.realm = realm
    this.#host = host
    this.#times = watchTimesOf(realm.options, host.settings)
    this.#session = new AdminSession(host.settings.fetch, host.calls)
    this.#reader = new EventReader(this.#session)
  }

  get generation(): number {
    return this.invalidations.generation
  }

  /** Why the last poll failed. */
  get failure(): unknown {
    return this.#failure
  }

  get credentials(): CredentialStatus {
    return this.#session.credentials
  }

  /** Polls until the app closes. Without this, it polls only while tokens of the realm keep coming. */
  start(): void {
    this.#sleepsWhenIdle = false
    if (!this.#timer) this.#tick()
  }

  /**
   * To be called before each token is judged. It returns a promise only if the events are old because we have not
   * polled: after a start, a sleep or a pause of this process. A slow Keycloak alone makes no request wait.
   */
  catchUp(): Promise<void> | undefined {
    const nowMs = (this.#usedAtMs = Date.now())
    if (!this.#timer) this.#tick()
    if (Math.abs(nowMs - this.#readAtMs) <= this.#times.everyMs + POLL_ALLOWANCE_MS)
      return undefined
    this.#startCatchUpIfNeeded()
    return this.#catchUp?.done
  }

  /** Whether the events can vouch for a token. If not, every token needs a re-check, and an answer lasts only `cacheSeconds`. */
  isTrusted(): boolean {
    const { everyMs, maxStaleMs } = this.#times
    if (Math.abs(Date.now() - this.#readAtMs) > Math.max(maxStaleMs, everyMs + POLL_ALLOWANCE_MS))
      this.#distrust()
    return this.#isTrusted
  }

  /** The generation of the last event that affects this token, or has one of `moreKeys`; 0 if there has been none. */
  lastInvalidationOf(claims: Json, subject: unknown, moreKeys: readonly string[] = []): number {
    const issuedAtMs = this.#isTrusted && isFiniteNumber(claims.iat) ? claims.iat * 1000 : -Infinity
    return this.invalidations.lastOf([...keysOfToken(claims, subject), ...moreKeys], issuedAtMs)
  }

  #distrust(): void {
    if (this.#isTrusted) this.invalidations.add('everyone')
    this.#isTrusted = false
  }

  #tick(): void {
    if (this.#host.isClosed()) return
    this.#times = watchTimesOf(this.realm.options, this.#host.settings)
    if (
      this.#sleepsWhenIdle &&
      Math.abs(Date.now() - this.#usedAtMs) > IDLE_MS + this.#times.everyMs
    )
      return this.#sleep()
    this.#timer = setTimeout(() => this.#tick(), this.#times.everyMs).unref()
    if (!this.#startCatchUpIfNeeded() && this.#pollsUnderWay < MAX_OVERLAPPING)
      void this.#poll(this.#pollsUnderWay > 0)
  }

  #sleep(): void {
    this.#timer = this.#catchUp = undefined
    this.#failuresInARow = 0
    this.invalidations.evict(this.invalidations.size)
    this.#reader.clearSeenIds()
    this.#host.slept(this)
  }

  /** Returns whether it has started one. */
  #startCatchUpIfNeeded(): boolean {
    const { pauses, timeoutSeconds } = this.#host.settings
    const pauseCount = pauses.count()
    if (this.#catchUp?.pauseCount === pauseCount) return false
    const current: CatchUp = (this.#catchUp = { pauseCount, done: undefined })
    const pollsBefore = this.#pollsStarted
    const hasSucceeded = (): boolean => this.#newestSuccessfulPoll > pollsBefore
    const plan = {
      poll: () => this.#poll(false),
      isOver: () => hasSucceeded() || this.#catchUp !== current,
      isTrusted: this.isTrusted(),
      isKnownOutage: this.#failuresInARow >= FAILURES_IN_OUTAGE,
    }
    current.done = catchUp(plan, timeoutSeconds).then(() => {
      current.done = undefined
      // If another pause has cut it short, those who wait for it wait for the next one.
      return hasSucceeded() || plan.isKnownOutage ? undefined : this.#catchUp?.done
    })
    return true
  }

  /** Resolves to the failure, if any. */
  #poll(overlaps: boolean): Promise<unknown> {
    this.#pollsUnderWay++
    return this.#host
      .limit(() => this.#attempt(), overlaps || this.#failuresInARow > 0)
      .finally(() => this.#pollsUnderWay--)
  }

  async #attempt(): Promise<unknown> {
    // A request may still wait for this poll.
    if (this.#host.isClosed()) return this.#distrust()
    const [number, beganAtMs] = [++this.#pollsStarted, Date.now()]
    let failure: unknown
    try {
      const { affected, untilMs } = await this.#reader.next(this.realm, this.#times.everyMs)
      this.invalidations.add(affected, untilMs)
      this.invalidations.evictBefore(untilMs - KEEP_INVALIDATIONS_MS)
      this.#newestSuccessfulPoll = Math.max(this.#newestSuccessfulPoll, number)
    } catch (error) {
      failure = error
    }
    // A poll that a later one has overtaken knows less of the feed's state than we do.
    if (number < this.#newestFinishedPoll || this.#host.isClosed()) return failure
    this.#newestFinishedPoll = number
    this.#failure = failure
    this.#failuresInARow = failure === undefined ? 0 : this.#failuresInARow + 1
    if (failure === undefined) [this.#isTrusted, this.#readAtMs] = [true, beganAtMs]
    if (failure instanceof EventFeedError) this.#distrust()
    this.#host.polled(this, failure)
    return failure
  }
}
