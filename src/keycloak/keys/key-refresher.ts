import pLimit from 'p-limit'
import type { Log } from '../../lib/log.js'
import { messageOf } from '../../lib/show.js'
import { RateLimitedLog } from '../../lib/rate-limited-log.js'
import type { KeySet } from './key-set.js'
import type { KeycloakSettings } from '../options.js'
import { hintOf } from '../transport.js'

const MIN_RETRY_MS = 250
const MAX_AT_ONCE = 100
/** How many `refreshSeconds` the retries of one realm lie apart at most, when that many realms fail or more. */
const MAX_STRETCH = 10

/** Fetches the keys of a group of realms on timers, and logs what fails. The more of them fail, the more rarely each is tried. */
export class KeyRefresher {
  readonly #times: KeycloakSettings['keys']
  readonly #gatesReadiness: boolean
  readonly #timers = new Map<KeySet, NodeJS.Timeout | undefined>()
  /** With the number of failures in a row. */
  readonly #failing = new Map<KeySet, number>()
  /** Those whose next try is more than `refreshSeconds` away. */
  readonly #backedOff = new Set<KeySet>()
  readonly #limit = pLimit(MAX_AT_ONCE)
  readonly #failures: RateLimitedLog
  readonly #recoveries: RateLimitedLog

  /** With `gatesReadiness`, no request comes while a realm lacks keys, so only the timer can end that. */
  constructor(times: KeycloakSettings['keys'], log: Log, gatesReadiness: boolean) {
    this.#times = times
    this.#gatesReadiness = gatesReadiness
    this.#failures = new RateLimitedLog((fields) =>
      log.warn(
        { ...fields, realmsFailing: this.#failing.size },
        'realmgate: cannot fetch the keys',
      ),
    )
    this.#recoveries = new RateLimitedLog((fields) =>
      log.info(fields, 'realmgate: the keys can be fetched again'),
    )
  }

  /** Starts the timer, and if need be the first fetch, which nobody has to wait for. */
  add(keys: KeySet): void {
    this.#timers.set(keys, undefined)
    if (keys.fetchedAtMs === undefined) void this.#limit(() => keys.refresh())
    else
      this.#schedule(
        keys,
        this.#times.refreshSeconds * 1000 - Math.max(Date.now() - keys.fetchedAtMs, 0),
      )
  }

  remove(keys: KeySet): void {
    clearTimeout(this.#timers.get(keys))
    this.#timers.delete(keys)
    this.#failing.delete(keys)
    this.#backedOff.delete(keys)
  }

  /** To be told of every attempt, whoever caused it, and also for keys that have no timer yet. */
  attempted(keys: KeySet, failure: unknown): void {
    const realm = keys.address.internalUrl
    const refreshMs = this.#times.refreshSeconds * 1000
    if (failure !== undefined) {
      if (this.#timers.has(keys)) this.#failing.set(keys, (this.#failing.get(keys) ?? 0) + 1)
      this.#failures.add(realm + messageOf(failure), {
        realm,
        problem: messageOf(failure),
        hint: hintOf(failure),
      })
      return this.#schedule(keys, this.#retryMs(keys))
    }
    this.#schedule(keys, refreshMs)
    if (!this.#failing.delete(keys)) return
    this.#recoveries.add(realm, { realm })
    // Keycloak is back for one realm, so most likely for all.
    for (const other of [...this.#backedOff]) this.#schedule(other, Math.random() * refreshMs)
  }

  close(): void {
    this.#failures.flush()
    this.#recoveries.flush()
  }

  #retryMs(keys: KeySet): number {
    const refreshMs = this.#times.refreshSeconds * 1000
    const leastMs = Math.min(Math.max(this.#times.cooldownSeconds * 1000, MIN_RETRY_MS), refreshMs)
    const failing = this.#failing.size
    const backOffMs = Math.min(
      leastMs * failing * 2 ** ((this.#failing.get(keys) ?? 1) - 1),
      refreshMs * Math.min(failing, MAX_STRETCH),
    )
    const jitteredMs = backOffMs * (0.5 + Math.random() / 2)
    return Math.max(
      this.#gatesReadiness ? Math.min(jitteredMs, keys.usableUntilMs - Date.now()) : jitteredMs,
      leastMs,
    )
  }

  #schedule(keys: KeySet, delayMs: number): void {
    if (!this.#timers.has(keys)) return
    clearTimeout(this.#timers.get(keys))
    if (delayMs > this.#times.refreshSeconds * 1000) this.#backedOff.add(keys)
    else this.#backedOff.delete(keys)
    // Timers overflow at 2^31 ms and then fire at once.
    const timer = setTimeout(
      () => void this.#limit(() => keys.refresh()),
      Math.min(Math.max(delayMs, 0), 2 ** 31 - 1),
    )
    this.#timers.set(keys, timer.unref())
  }
}
