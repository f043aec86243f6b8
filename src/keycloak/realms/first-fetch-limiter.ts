import { setImmediate as nextTurn } from 'node:timers/promises'
import pLimit from 'p-limit'
import type { KeySet } from '../keys/key-set.js'
import type { KeycloakSettings } from '../options.js'
import { isWithinCooldown } from './tenant-resolver.js'

const MAX_UNPROVEN = 20

/** Forged tokens can name any tenant. So in one cooldown we fetch keys for at most 20 new tenants whose token then fails to verify. */
export class FirstFetchLimiter {
  readonly #settings: KeycloakSettings
  readonly #queue = pLimit(MAX_UNPROVEN)
  readonly #underWay = new Set<Promise<void>>()
  /** When each fetch ended that no verified token has followed; `undefined` while it is under way. */
  readonly #unproven = new Map<KeySet, number | undefined>()

  constructor(settings: KeycloakSettings) {
    this.#settings = settings
  }

  /** Waits for its turn. False if the keys were not asked for, since the cap is reached. */
  fetch(keys: KeySet): Promise<boolean> {
    return this.#queue(async () => {
      // Fetches under way may yet be followed by a verified token, which frees their place.
      while (this.#isAtCap() && this.#underWay.size > 0) await Promise.race(this.#underWay)
      if (this.#isAtCap()) return false
      this.#unproven.set(keys, undefined)
      const fetched = keys.refresh().then(() => void this.#unproven.set(keys, Date.now()))
      const judged = fetched.then(() => nextTurn()).then(() => void this.#underWay.delete(judged))
      this.#underWay.add(judged)
      await fetched
      return true
    })
  }

  prove(keys: KeySet): void {
    this.#unproven.delete(keys)
  }

  #isAtCap(): boolean {
    for (const [keys, atMs] of this.#unproven)
      if (atMs !== undefined && !isWithinCooldown(atMs, this.#settings)) this.#unproven.delete(keys)
    return this.#unproven.size >= MAX_UNPROVEN
  }
}
