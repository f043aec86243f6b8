import type { Named } from './meaning.js'

/** Tokens issued up to `untilMs`, on Keycloak's clock, are in doubt unless Keycloak was asked about them in this turn or a later one. */
interface Doubt {
  readonly turn: number
  readonly untilMs: number
}

const NONE: Doubt = { turn: 0, untilMs: -Infinity }

/** Which tokens of one realm are in doubt. Turns order doubts and answers without any clock. */
export class Doubts {
  #latest = NONE
  #ofEveryone = NONE
  /** Oldest first. */
  readonly #byKey = new Map<string, Doubt>()

  get turn(): number {
    return this.#latest.turn
  }

  get size(): number {
    return this.#byKey.size
  }

  /** Begins a new turn if anyone is named. `untilMs` never moves back, though Keycloak's clock may. */
  add(named: Named, untilMs = this.#latest.untilMs): void {
    const turn = named.length === 0 ? this.turn : this.turn + 1
    const doubt = (this.#latest = { turn, untilMs: Math.max(untilMs, this.#latest.untilMs) })
    if (named === 'everyone') {
      this.#ofEveryone = doubt
      return this.#byKey.clear()
    }
    for (const key of named) {
      this.#byKey.delete(key)
      this.#byKey.set(key, doubt)
    }
  }

  /** The turn of the last doubt about such a token; 0 if there has been none. */
  about(keys: readonly string[], issuedAtMs: number): number {
    let turn = issuedAtMs <= this.#ofEveryone.untilMs ? this.#ofEveryone.turn : 0
    for (const key of keys) {
      const doubt = this.#byKey.get(key)
      if (doubt && issuedAtMs <= doubt.untilMs) turn = Math.max(turn, doubt.turn)
    }
    return turn
  }

  /** Frees the oldest entries. Their doubt passes to everyone, so that no token is cleared by it. */
  forget(count: number): void {
    for (const [key, doubt] of this.#byKey) {
      if (count-- <= 0) return
      this.#byKey.delete(key)
      this.#ofEveryone = doubt
    }
  }

  forgetBefore(timeMs: number): void {
    let count = 0
    for (const { untilMs } of this.#byKey.values()) {
      if (untilMs >= timeMs) break
      count++
    }
    this.forget(count)
  }
}
