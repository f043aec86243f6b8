// An event in Keycloak does not invalidate a token itself. It invalidates the token's claims and
// the results cached for the token, so the token needs a re-check.
//
// The generation is a counter that increases with each invalidation. A cached result records its
// generation, so comparing that with an event's generation shows whether the result is older than
// an event.
import { affectsAnything, type Affected } from './affected-tokens.js'

/**
 * Tokens issued up to `issuedUpToMs`, on Keycloak's clock, need an introspection result from this
 * generation or a later one.
 */
interface Invalidation {
  readonly generation: number
  readonly issuedUpToMs: number
}

const NONE: Invalidation = { generation: 0, issuedUpToMs: -Infinity }

/** Tracks which tokens of one realm need a re-check. */
export class Invalidations {
  #latest = NONE
  /** The latest invalidation that applies to every target. */
  #realmWide = NONE
  /** Ordered from oldest to newest. */
  readonly #byTarget = new Map<string, Invalidation>()

  get generation(): number {
    return this.#latest.generation
  }

  get size(): number {
    return this.#byTarget.size
  }

  /**
   * Records an invalidation of the affected targets, in a new generation. An empty list starts no
   * generation, and only advances the latest `issuedUpToMs`. A later call that omits `issuedUpToMs`
   * uses that latest time. The time never decreases, even if Keycloak's clock goes back.
   */
  add(affected: Affected, issuedUpToMs = this.#latest.issuedUpToMs): void {
    const generation = affectsAnything(affected) ? this.generation + 1 : this.generation
    const invalidation = {
      generation,
      issuedUpToMs: Math.max(issuedUpToMs, this.#latest.issuedUpToMs),
    }
    this.#latest = invalidation
    if (affected === 'everyone') return void (this.#realmWide = invalidation)
    for (const target of affected) {
      // Delete before setting, so that the target moves to the end of the map's order.
      this.#byTarget.delete(target)
      this.#byTarget.set(target, invalidation)
    }
  }

  /** Returns the generation of the last invalidation of all tokens of this age, or 0. */
  lastRealmWide(issuedAtMs: number): number {
    return issuedAtMs <= this.#realmWide.issuedUpToMs ? this.#realmWide.generation : 0
  }

  /** Returns the generation of the last invalidation of one of these targets, or 0. */
  lastNaming(targets: readonly string[], issuedAtMs: number): number {
    let generation = 0
    for (const target of targets) {
      const invalidation = this.#byTarget.get(target)
      if (invalidation && issuedAtMs <= invalidation.issuedUpToMs) {
        generation = Math.max(generation, invalidation.generation)
      }
    }
    return generation
  }

  /**
   * Evicts the oldest entries. An evicted entry then applies to the whole realm, so that no token
   * misses its re-check.
   */
  evict(count: number): void {
    for (const [target, invalidation] of this.#byTarget) {
      if (count-- <= 0) return
      this.#byTarget.delete(target)
      if (invalidation.generation > this.#realmWide.generation) this.#realmWide = invalidation
    }
  }

  /** Evicts, as `evict` does, every entry that is `ageMs` older than the latest. */
  evictOlderThan(ageMs: number): void {
    const timeMs = this.#latest.issuedUpToMs - ageMs
    let count = 0
    for (const { issuedUpToMs } of this.#byTarget.values()) {
      if (issuedUpToMs >= timeMs) break
      count++
    }
    this.evict(count)
  }
}
