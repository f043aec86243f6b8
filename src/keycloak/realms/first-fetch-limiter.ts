import { setImmediate as nextLoopIteration } from 'node:timers/promises'
import pLimit from 'p-limit'
import type { KeySet } from '../keys/key-set.js'
import type { KeycloakSettings } from '../options.js'
import { isWithinCooldown } from './tenant-resolver.js'

const MAX_UNVERIFIED_FETCHES = 20

/**
 * Limits how many new tenants can have their signing keys fetched. The limit is needed because a
 * forged token can name any tenant.
 *
 * Each fetch takes a slot. The slot is freed when a token of that tenant is verified, or when the
 * cooldown (the `keys.cooldownSeconds` option) has passed since the fetch ended. At most
 * `MAX_UNVERIFIED_FETCHES` slots can be taken at a time.
 *
 * There is also a queue. It lets only that many callers fetch or wait for a slot at once, and the
 * rest of a burst waits in order. The queue alone would not limit the rate of fetches, because a
 * caller leaves the queue as soon as its fetch ends.
 */
export class FirstFetchLimiter {
  readonly #settings: KeycloakSettings
  readonly #queue = pLimit(MAX_UNVERIFIED_FETCHES)
  /** One promise for each fetch in flight. Callers that find no free slot wait for these. */
  readonly #inFlight = new Set<Promise<void>>()
  /**
   * The slots that are taken. Each entry maps a tenant's key set to the time at which its fetch
   * ended, or to `undefined` while the fetch is in flight.
   */
  readonly #unverifiedFetches = new Map<KeySet, number | undefined>()

  constructor(settings: KeycloakSettings) {
    this.#settings = settings
  }

  /** Queues a fetch of the keys. Resolves to false, without fetching, if the limit is reached. */
  fetch(keySet: KeySet): Promise<boolean> {
    return this.#queue(async () => {
      // A fetch in flight may still lead to a verified token, which frees that fetch's slot.
      while (this.#isAtLimit() && this.#inFlight.size > 0) await Promise.race(this.#inFlight)
      if (this.#isAtLimit()) return false
      this.#unverifiedFetches.set(keySet, undefined)
      // `refresh()` never rejects, so the end time is recorded after a failed fetch too.
      const fetched = keySet
        .refresh()
        .then(() => void this.#unverifiedFetches.set(keySet, Date.now()))
      // Wake the waiting callers one event-loop iteration after the fetch ends. That leaves time to
      // verify the token that caused the fetch, which frees a slot for those callers.
      const settled = fetched
        .then(() => nextLoopIteration())
        .then(() => void this.#inFlight.delete(settled))
      this.#inFlight.add(settled)
      await fetched
      return true
    })
  }

  /** Frees the fetch's slot once a token of the tenant has been verified. */
  release(keySet: KeySet): void {
    this.#unverifiedFetches.delete(keySet)
  }

  /** Frees the slots whose cooldown has passed, and returns whether all slots are still taken. */
  #isAtLimit(): boolean {
    for (const [keySet, endedAtMs] of this.#unverifiedFetches) {
      if (endedAtMs !== undefined && !isWithinCooldown(endedAtMs, this.#settings)) {
        this.#unverifiedFetches.delete(keySet)
      }
    }
    return this.#unverifiedFetches.size >= MAX_UNVERIFIED_FETCHES
  }
}
