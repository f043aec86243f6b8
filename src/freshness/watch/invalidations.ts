import type { Affected } from './affected-tokens.js'

/** Tokens issued up to `untilMs`, on Keycloak's clock, need an answer from this generation or a later one. */
interface Invalidation {
  readonly generation: number
  readonly untilMs: number
}

const NONE: Invalidation = { generation: 0, untilMs: -Infinity }

/** Which tokens of one realm need a re-check. The generation is a counter that tells whether an answer is older than an event. */
export class Invalidations {
  #latest = NONE
  #ofEveryone = NONE
  /** Oldest first. */
  readonly #byKey = new Map<string, Invalidation>()

  get generation(): number {
    return this.#latest.generation
  }

  get size(): number {
    return this.#byKey.size
  }

  /** Starts a new generation if anyone is affected. `untilMs` never moves back, though Keycloak's clock may. */
  add(affected: Affected, untilMs = this.#latest.untilMs): void {
    const generation = affected.length === 0 ? this.generation : this.generation + 1
    const invalidation = (this.#latest = {
      generation,
      untilMs: Math.max(untilMs, this.#latest.untilMs),
    })
    if (affected === 'everyone') {
      this.#ofEveryone = invalidation
      return this.#byKey.clear()
    }
    for (const key of affected) {
      this.#byKey.delete(key)
      this.#byKey.set(key, invalidation)
    }
  }

  /** The generation of the last invalidation of such a token; 0 if there has been none. */
  lastOf(keys: readonly string[], issuedAtMs: number): number {
    let generation = issuedAtMs <= this.#ofEveryone.untilMs ? this.#ofEveryone.generation : 0
    for (const key of keys) {
      const invalidation = this.#byKey.get(key)
      if (invalidation && issuedAtMs <= invalidation.untilMs)
        generation = Math.max(generation, invalidation.generation)
    }
    return generation
  }

  /** Evicts the oldest entries. They then apply to everyone, so that no token escapes its re-check. */
  evict(count: number): void {
    for (const [key, invalidation] of this.#byKey) {
      if (count-- <= 0) return
      this.#byKey.delete(key)
      this.#ofEveryone = invalidation
    }
  }

  evictBefore(timeMs: number): void {
    let count = 0
    for (const { untilMs } of this.#byKey.values()) {
      if (untilMs >= timeMs) break
      count++
    }
    this.evict(count)
  }
}
