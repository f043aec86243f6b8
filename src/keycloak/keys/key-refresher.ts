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
 * The maximum retry delay, as a multiple of the `keys.refreshSeconds` option. The cap on the delay
 * grows with the number of failing realms, up to this value.
 */
const MAX_BACKOFF_FACTOR = 10

/**
 * Refreshes the signing keys of a group of realms on timers, and logs failures and recoveries. The
 * more realms are failing, the longer each one waits between retries.
 */
export class KeyRefresher {
  readonly #keySettings: KeycloakSettings['keys']
  readonly #affectsReadiness: boolean
  /** Every key set that has been added. Its timer is `undefined` until a fetch is scheduled. */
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
   * restore the keys. For that reason, retries stop backing off when the keys expire.
   */
  constructor(
    keySettings: KeycloakSettings['keys'],
    log: Log,
    { affectsReadiness }: { affectsReadiness: boolean },
  ) {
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
  add(keySet: KeySet): void {
    this.#timers.set(keySet, undefined)
    if (keySet.fetchedAtMs === undefined) void this.#limit(() => keySet.refresh())
    else {
      this.#schedule(
        keySet,
        this.#keySettings.refreshSeconds * 1000 - Math.max(Date.now() - keySet.fetchedAtMs, 0),
      )
    }
  }

  remove(keySet: KeySet): void {
    clearTimeout(this.#timers.get(keySet))
    this.#timers.delete(keySet)
    this.#failing.delete(keySet)
    this.#backedOff.delete(keySet)
  }

  /**
   * Records the outcome of a fetch and schedules the next one. `failure` is `undefined` after a
   * success. Call this after every attempt, whatever triggered it, even for a key set that has not
   * been added yet.
   */
  recordAttempt(keySet: KeySet, failure: unknown): void {
    const realmUrl = keySet.address.internalUrl
    const refreshMs = this.#keySettings.refreshSeconds * 1000
    if (failure !== undefined) {
      if (this.#timers.has(keySet)) this.#failing.set(keySet, (this.#failing.get(keySet) ?? 0) + 1)
      this.#failureLog.add(realmUrl + messageOf(failure), {
        realm: realmUrl,
        problem: messageOf(failure),
        hint: hintOf(failure),
      })
      return this.#schedule(keySet, this.#retryDelayMs(keySet))
    }
    this.#schedule(keySet, refreshMs)
    if (!this.#failing.delete(keySet)) return
    this.#recoveryLog.add(realmUrl, { realm: realmUrl })
    // One realm has recovered, so the others probably have too. Retry them sooner.
    for (const backedOffKeySet of [...this.#backedOff]) {
      this.#schedule(backedOffKeySet, Math.random() * refreshMs)
    }
  }

  close(): void {
    this.#failureLog.flush()
    this.#recoveryLog.flush()
  }

  /**
   * Returns an exponential backoff with jitter. The delay and its cap both grow with the number of
   * failing realms, so that an outage of many realms does not cause a flood of retries.
   */
  #retryDelayMs(keySet: KeySet): number {
    const refreshMs = this.#keySettings.refreshSeconds * 1000
    const minDelayMs = Math.min(
      Math.max(this.#keySettings.cooldownSeconds * 1000, MIN_RETRY_MS),
      refreshMs,
    )
    const failingCount = this.#failing.size
    const backoffMs = Math.min(
      minDelayMs * failingCount * 2 ** ((this.#failing.get(keySet) ?? 1) - 1),
      refreshMs * Math.min(failingCount, MAX_BACKOFF_FACTOR),
    )
    const jitteredMs = backoffMs * (0.5 + Math.random() / 2)
    return Math.max(
      this.#affectsReadiness ? Math.min(jitteredMs, keySet.usableUntilMs - Date.now()) : jitteredMs,
      minDelayMs,
    )
  }

  #schedule(keySet: KeySet, delayMs: number): void {
    if (!this.#timers.has(keySet)) return
    clearTimeout(this.#timers.get(keySet))
    if (delayMs > this.#keySettings.refreshSeconds * 1000) this.#backedOff.add(keySet)
    else this.#backedOff.delete(keySet)
    const timer = setTimeout(
      () => void this.#limit(() => keySet.refresh()),
      Math.min(Math.max(delayMs, 0), MAX_TIMER_MS),
    )
    this.#timers.set(keySet, timer.unref())
  }
}
