import { setImmediate as nextLoopIteration } from 'node:timers/promises'
import pLimit from 'p-limit'
import type { KeySet } from '../keys/key-set.js'
import type { KeycloakSettings } from '../options.js'
import { isWithinCooldown } from './tenant-resolver.js'

const MAX_UNVERIFIED_FETCHES = 20

/**
 * Limits the first fetches of signing keys for new tenants (realms that are resolved on demand by
 * `tenants.resolve`), because a forged token can name any tenant.
 *
 * Each fetch takes a slot. The slot is freed when a token of that tenant is verified, or when the
 * cooldown (the `keys.cooldownSeconds` option) has passed since the fetch ended. At most
 * `MAX_UNVERIFIED_FETCHES` slots can be taken at a time.
 */
export class FirstFetchLimiter {
  readonly #settings: KeycloakSettings
  readonly #queue = pLimit(MAX_UNVERIFIED_FETCHES)
  readonly #inFlight = new Set<Promise<void>>()
  /**
   * The fetches that no verified token has followed yet, with the time at which each ended. The
   * time is `undefined` while the fetch is in flight.
   */
  readonly #unverifiedFetches = new Map<KeySet, number | undefined>()

  constructor(settings: KeycloakSettings) {
    this.#settings = settings
  }

  /** Queues a fetch of the keys. Resolves to false, without fetching, if the limit is reached. */
  fetch(keySet: KeySet): Promise<boolean> {
    return this.#queue(async () => {
      // A fetch in flight may still lead to a verified token, which frees its slot.
      while (this.#isAtLimit() && this.#inFlight.size > 0) await Promise.race(this.#inFlight)
      if (this.#isAtLimit()) return false
      this.#unverifiedFetches.set(keySet, undefined)
      const fetched = keySet
        .refresh()
        .then(() => void this.#unverifiedFetches.set(keySet, Date.now()))
      // Wait one more event-loop iteration, so that the waiting token can be verified first.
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
