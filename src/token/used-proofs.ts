import { messageOf } from '../lib/show.js'
import { Refusal } from '../refusal.js'
import { invalidProof, MAX_PROOF_AGE_SECONDS } from './proof.js'

const MAX_USED_PROOFS = 500_000
const PRUNE_INTERVAL_MS = 1000

/** Lets replicas share which DPoP proofs have been used. */
export interface ReplayStore {
  /**
   * Marks the key as used for `seconds`. Resolves to false if it was marked already, and rejects if
   * the store cannot tell.
   */
  markUsed: (key: string, seconds: number) => Promise<boolean>
}

const replayed = (): Refusal =>
  invalidProof('a new proof', 'one that was used before', 'Make a proof for each request.')

/** Replay protection for DPoP proofs (RFC 9449, section 11.1). */
export class UsedProofs {
  /** Longer than any proof is accepted, with a margin for rounding to whole seconds. */
  readonly #ttlSeconds: number
  readonly #store: ReplayStore | undefined
  /** When each entry expires, oldest first. It is used with a store too, which may restart empty. */
  readonly #expiries = new Map<string, number>()
  #prunedAtMs = 0

  constructor(toleranceSeconds: number, store: ReplayStore | undefined) {
    this.#ttlSeconds = MAX_PROOF_AGE_SECONDS + 2 * toleranceSeconds + 2
    this.#store = store
  }

  /** Records the proof with this key. Refuses if it was used before, or if that cannot be known. */
  async markUsed(key: string): Promise<Refusal | undefined> {
    const nowMs = Date.now()
    this.#prune(nowMs)
    if (this.#expiries.has(key)) return replayed()
    // Evicting a proof early would allow a replay.
    if (this.#expiries.size >= MAX_USED_PROOFS) {
      const actual = `more than ${MAX_USED_PROOFS} DPoP proofs in ${this.#ttlSeconds} s`
      return new Refusal('store_unavailable', { actual })
    }
    this.#expiries.set(key, nowMs + this.#ttlSeconds * 1000)
    if (!this.#store) return undefined
    try {
      return (await this.#store.markUsed(key, this.#ttlSeconds)) ? undefined : replayed()
    } catch (error) {
      const expected = 'to learn whether the proof was used before'
      return new Refusal('store_unavailable', { expected, actual: messageOf(error) })
    }
  }

  #prune(nowMs: number): void {
    if (Math.abs(nowMs - this.#prunedAtMs) <= PRUNE_INTERVAL_MS) return
    this.#prunedAtMs = nowMs
    for (const [key, expiresAtMs] of this.#expiries) {
      if (expiresAtMs > nowMs) break
      this.#expiries.delete(key)
    }
  }
}
