import pLimit from 'p-limit'
import type { Log } from '../../lib/log.js'
import { messageOf } from '../../lib/show.js'
import { RateLimitedLog } from '../../lib/rate-limited-log.js'
import type { KeySet } from './key-set.js'
import type { KeycloakSettings } from '../options.js'
import { hintOf } from '../transport.js'

const MIN_RETRY_MS = 250
/** A longer timer delay overflows, and the timer then fires immediately. */
const MAX_TIMER_MS = 2 ** 31 - 1
const MAX_CONCURRENT_FETCHES = 100
/**
 * The maximum retry delay, as a multiple of `refreshSeconds`. The cap on the delay grows with the
 * number of failing realms, up to this value.
 */
const MAX_BACKOFF_FACTOR = 10

/**
 * Refreshes the keys of a group of realms on timers, and logs failures and recoveries. The more
 * realms are failing, the longer each one waits between retries.
 */
export class KeyRefresher {
  readonly #keySettings: KeycloakSettings['keys']
  readonly #affectsReadiness: boolean
  readonly #timers = new Map<KeySet, NodeJS.Timeout | undefined>()
  /** The key sets whose last fetch failed, with their number of consecutive failures. */
  readonly #failing = new Map<KeySet, number>()
  /** The key sets whose next retry is more than `refreshSeconds` away. */
  readonly #backedOff = new Set<KeySet>()
  readonly #limit = pLimit(MAX_CONCURRENT_FETCHES)
  readonly #failureLog: RateLimitedLog
  readonly #recoveryLog: RateLimitedLog

  /**
   * Set `affectsReadiness` if the app reports "not ready" while one of these realms has no usable
   * keys. The app then receives no requests that could trigger a fetch, so only the timer can
   * restore the keys, and retries stop backing off when the keys expire.
   */
  constructor(keySettings: KeycloakSettings['keys'], log: Log, affectsReadiness: boolean) {
    this.#keySettings = keySettings
    this.#affectsReadiness = affectsReadiness
    this.#failureLog = new RateLimitedLog((fields) =>
      log.warn(
        { ...fields, realmsFailing: this.#failing.size },
        'realmgate: cannot fetch the keys',
      ),
    )
    this.#recoveryLog = new RateLimitedLog((fields) =>
      log.info(fields, 'realmgate: the keys can be fetched again'),
    )
  }

  /** Starts refreshing a key set. If it has no keys yet, the first fetch runs in the background. */
  add(keys: KeySet): void {
    this.#timers.set(keys, undefined)
    if (keys.fetchedAtMs === undefined) void this.#limit(() => keys.refresh())
    else {
      this.#schedule(
        keys,
        this.#keySettings.refreshSeconds * 1000 - Math.max(Date.now() - keys.fetchedAtMs, 0),
      )
    }
  }

  remove(keys: KeySet): void {
    clearTimeout(this.#timers.get(keys))
    this.#timers.delete(keys)
    this.#failing.delete(keys)
    this.#backedOff.delete(keys)
  }

  /**
   * Records the outcome of a fetch and schedules the next one. Call this after every attempt,
   * whatever triggered it, even for a key set that has not been added yet.
   */
  recordAttempt(keys: KeySet, failure: unknown): void {
    const realm = keys.address.internalUrl
    const refreshMs = this.#keySettings.refreshSeconds * 1000
    if (failure !== undefined) {
      if (this.#timers.has(keys)) this.#failing.set(keys, (this.#failing.get(keys) ?? 0) + 1)
      this.#failureLog.add(realm + messageOf(failure), {
        realm,
        problem: messageOf(failure),
        hint: hintOf(failure),
      })
      return this.#schedule(keys, this.#retryDelayMs(keys))
    }
    this.#schedule(keys, refreshMs)
    if (!this.#failing.delete(keys)) return
    this.#recoveryLog.add(realm, { realm })
    // One realm has recovered, so the others probably have too. Retry them sooner.
    for (const backedOffKeys of [...this.#backedOff]) {
      this.#schedule(backedOffKeys, Math.random() * refreshMs)
    }
  }

  close(): void {
    this.#failureLog.flush()
    this.#recoveryLog.flush()
  }

  #retryDelayMs(keys: KeySet): number {
    const refreshMs = this.#keySettings.refreshSeconds * 1000
    const minDelayMs = Math.min(
      Math.max(this.#keySettings.cooldownSeconds * 1000, MIN_RETRY_MS),
      refreshMs,
    )
    const failingCount = this.#failing.size
    const backoffMs = Math.min(
      minDelayMs * failingCount * 2 ** ((this.#failing.get(keys) ?? 1) - 1),
      refreshMs * Math.min(failingCount, MAX_BACKOFF_FACTOR),
    )
    const jitteredMs = backoffMs * (0.5 + Math.random() / 2)
    return Math.max(
      this.#affectsReadiness ? Math.min(jitteredMs, keys.usableUntilMs - Date.now()) : jitteredMs,
      minDelayMs,
    )
  }

  #schedule(keys: KeySet, delayMs: number): void {
    if (!this.#timers.has(keys)) return
    clearTimeout(this.#timers.get(keys))
    if (delayMs > this.#keySettings.refreshSeconds * 1000) this.#backedOff.add(keys)
    else this.#backedOff.delete(keys)
    const timer = setTimeout(
      () => void this.#limit(() => keys.refresh()),
      Math.min(Math.max(delayMs, 0), MAX_TIMER_MS),
    )
    this.#timers.set(keys, timer.unref())
  }
}
