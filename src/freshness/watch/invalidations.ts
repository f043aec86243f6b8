import type { Affected } from './affected-tokens.js'

/**
 * Tokens issued up to `issuedUpToMs`, on Keycloak's clock, need an introspection result from this
 * generation or a later one.
 */
interface Invalidation {
  readonly generation: number
  readonly issuedUpToMs: number
}

const NONE: Invalidation = { generation: 0, issuedUpToMs: -Infinity }

/**
 * Tracks which tokens of one realm need a re-check. The generation is a counter that increases with
 * each invalidation. Comparing generations shows whether a cached result is older than an event.
 */
export class Invalidations {
  #latest = NONE
  #realmWide = NONE
  /** Ordered from oldest to newest. */
  readonly #byKey = new Map<string, Invalidation>()

  get generation(): number {
    return this.#latest.generation
  }

  get size(): number {
    return this.#byKey.size
  }

  /**
   * Starts a new generation if any token is affected. The stored `issuedUpToMs` never decreases, even if
   * Keycloak's clock goes back.
   */
  add(affected: Affected, issuedUpToMs = this.#latest.issuedUpToMs): void {
    const generation = affected.length === 0 ? this.generation : this.generation + 1
    const invalidation = {
      generation,
      issuedUpToMs: Math.max(issuedUpToMs, this.#latest.issuedUpToMs),
    }
    this.#latest = invalidation
    if (affected === 'everyone') {
      this.#realmWide = invalidation
      this.#byKey.clear()
      return
    }
    for (const key of affected) {
      this.#byKey.delete(key)
      this.#byKey.set(key, invalidation)
    }
  }

  /**
   * Returns the generation of the last invalidation that affects a token with these keys and this
   * issue time, or 0 if there is none.
   */
  lastGenerationFor(keys: readonly string[], issuedAtMs: number): number {
    let generation = issuedAtMs <= this.#realmWide.issuedUpToMs ? this.#realmWide.generation : 0
    for (const key of keys) {
      const invalidation = this.#byKey.get(key)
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
    for (const [key, invalidation] of this.#byKey) {
      if (count-- <= 0) return
      this.#byKey.delete(key)
      this.#realmWide = invalidation
    }
  }

  evictBefore(timeMs: number): void {
    let count = 0
    for (const { issuedUpToMs } of this.#byKey.values()) {
      if (issuedUpToMs >= timeMs) break
      count++
    }
    this.evict(count)
  }
}
