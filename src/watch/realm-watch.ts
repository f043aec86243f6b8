import { watchTimesOf, type KeycloakSettings } from '../keycloak/options.js'
import type { Realm } from '../keycloak/realm.js'
import { isTime, type Json } from '../lib/json.js'
import type { Pauses } from '../lib/pauses.js'
import { withTimeout } from '../lib/time-limit.js'
import { Doubts } from './doubts.js'
import { EventFeed } from './event-feed.js'
import { EventReader } from './event-reader.js'
import { FeedFault } from './event-settings.js'
import { keysOfToken } from './meaning.js'

/** What a poll is allowed, beyond `everySeconds`. */
const GRACE_MS = 1000
/** A poll that hangs must not hold up the next, or the end of an outage would be seen late. */
const MAX_OVERLAPPING = 3
const IDLE_MS = 30_000
const KEEP_NAMES_MS = 3_600_000

/** What the watches of one registration share. */
export interface WatchHost {
  readonly settings: KeycloakSettings
  readonly pauses: Pauses
  readonly isClosed: () => boolean
  /** Runs a poll when there is room for it. */
  readonly limit: (poll: () => Promise<void>) => Promise<void>
  /** `failure` is `undefined` after a success. */
  readonly polled: (watch: RealmWatch, failure: unknown) => void
  readonly slept: (watch: RealmWatch) => void
}

interface Poll {
  readonly number: number
  /** How many pauses this process had had. */
  readonly pausesBefore: number
  readonly done: Promise<void>
  /** `done`, within a time limit, once a request waits for it. */
  awaited?: Promise<void>
}

/** Polls one realm's events, and knows which of its tokens are in doubt. */
export class RealmWatch {
  readonly doubts = new Doubts()
  /** A tenant's options can change. */
  realm: Realm
  readonly #host: WatchHost
  readonly #reader: EventReader
  #times: ReturnType<typeof watchTimesOf>
  #isTrusted = false
  #failure: unknown
  /** When the last poll that succeeded began. */
  #readAtMs = -Infinity
  #usedAtMs = -Infinity
  #timer: NodeJS.Timeout | undefined
  #lastBegun: Poll | undefined
  /** Of those that have ended, the one that began last. */
  #lastEnded: Poll | undefined
  #begun = 0
  #underWay = 0
  #sleepsWhenIdle = true

  constructor(realm: Realm, host: WatchHost) {
    this.realm = realm
    this.#host = host
    this.#times = watchTimesOf(realm.options, host.settings)
    this.#reader = new EventReader(new EventFeed(host.settings))
  }

  /** Why the last poll failed. */
  get failure(): unknown {
    return this.#failure
  }

  /** Polls until the app closes. Without this, it polls only while tokens of the realm keep coming. */
  start(): void {
    this.#sleepsWhenIdle = false
    if (!this.#timer) this.#tick()
  }

  /**
   * To be called before each token is judged. It gives a promise only if the events are old because we have not
   * looked: after a start, a sleep or a pause of this process. A slow Keycloak makes no request wait.
   */
  catchUp(): Promise<void> | undefined {
    const nowMs = (this.#usedAtMs = Date.now())
    if (!this.#timer) this.#tick()
    if (Math.abs(nowMs - this.#readAtMs) <= this.#times.everyMs + GRACE_MS) return undefined
    const pauses = this.#host.pauses.count()
    if (this.#lastEnded?.pausesBefore === pauses) return undefined
    const poll = this.#lastBegun?.pausesBefore === pauses ? this.#lastBegun : this.#poll()
    return (poll.awaited ??= withTimeout(this.#host.settings.timeoutSeconds, () => poll.done).catch(() => undefined))
  }

  /** Whether the events can vouch for a token. If not, every token is in doubt, and an answer lasts only `cacheSeconds`. */
  isTrusted(): boolean {
    const { everyMs, maxStaleMs } = this.#times
    if (Math.abs(Date.now() - this.#readAtMs) > Math.max(maxStaleMs, everyMs + GRACE_MS)) this.#distrust()
    return this.#isTrusted
  }

  /** The turn of the last doubt about this token; `undefined` if its own claims hold. Doubts under `moreKeys` count too. */
  doubtAbout(claims: Json, subject: unknown, moreKeys: readonly string[] = []): number | undefined {
    const isTrusted = this.isTrusted()
    const issuedAtMs = isTrusted && isTime(claims.iat) ? claims.iat * 1000 : -Infinity
    return this.doubts.about([...keysOfToken(claims, subject), ...moreKeys], issuedAtMs) || (isTrusted ? undefined : 0)
  }

  #distrust(): void {
    if (this.#isTrusted) this.doubts.add('everyone')
    this.#isTrusted = false
  }

  #tick(): void {
    if (this.#host.isClosed()) return
    this.#times = watchTimesOf(this.realm.options, this.#host.settings)
    if (this.#sleepsWhenIdle && Math.abs(Date.now() - this.#usedAtMs) > IDLE_MS + this.#times.everyMs) return this.#sleep()
    this.#timer = setTimeout(() => this.#tick(), this.#times.everyMs).unref()
    if (this.#underWay < MAX_OVERLAPPING) this.#poll()
  }

  #sleep(): void {
    this.#timer = undefined
    this.#lastBegun = this.#lastEnded = undefined
    this.doubts.forget(this.doubts.size)
    this.#reader.rest()
    this.#host.slept(this)
  }

  #poll(): Poll {
    const { limit, pauses } = this.#host
    this.#underWay++
    const done = limit(() => this.#attempt(poll)).finally(() => this.#underWay--)
    const poll: Poll = { number: ++this.#begun, pausesBefore: pauses.count(), done }
    return (this.#lastBegun = poll)
  }

  async #attempt(poll: Poll): Promise<void> {
    if (this.#host.isClosed()) return
    const beganAtMs = Date.now()
    let failure: unknown
    try {
      const { named, untilMs } = await this.#reader.next(this.realm, this.#times.everyMs)
      this.doubts.add(named, untilMs)
      this.doubts.forgetBefore(untilMs - KEEP_NAMES_MS)
    } catch (error) {
      failure = error
    }
    // One that was overtaken knows less of the feed's state than we do.
    if (poll.number < (this.#lastEnded?.number ?? 0) || this.#host.isClosed()) return
    if (this.#timer) this.#lastEnded = poll
    this.#failure = failure
    if (failure instanceof FeedFault) this.#distrust()
    if (failure === undefined) [this.#isTrusted, this.#readAtMs] = [true, beganAtMs]
    this.#host.polled(this, failure)
  }
}
