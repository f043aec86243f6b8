import { messageOf } from '../lib/show.js'
import { Refusal } from '../refusal.js'
import { invalidProof, MAX_PROOF_AGE_SECONDS } from './proof.js'

const MAX_USED_PROOFS = 500_000
const PRUNE_INTERVAL_MS = 1000

/** Lets replicas share which DPoP proofs have been used. */
export interface ReplayStore {
  /**
   * Marks the proof as used for `seconds`. Resolves to false if it was marked already, and rejects
   * if the store cannot tell.
   */
  markUsed: (proofId: string, seconds: number) => Promise<boolean>
}

const replayRefusal = (): Refusal =>
  invalidProof('a new proof', 'one that was used before', 'Make a new proof for each request.')

/** Replay protection for DPoP proofs (RFC 9449, section 11.1). */
export class UsedProofs {
  /**
   * How long a used proof is remembered. This covers the whole time in which a proof is accepted,
   * with a margin for rounding to whole seconds.
   */
  readonly #ttlSeconds: number
  readonly #store: ReplayStore | undefined
  /**
   * When each used proof's entry expires, oldest first. This map is filled even if there is a
   * shared store, because the store may restart empty.
   */
  readonly #expiries = new Map<string, number>()
  #prunedAtMs = 0

  constructor(toleranceSeconds: number, store: ReplayStore | undefined) {
    this.#ttlSeconds = MAX_PROOF_AGE_SECONDS + 2 * toleranceSeconds + 2
    this.#store = store
  }

  /**
   * Records a proof as used. Refuses if it was used before, or if that cannot be known. `proofId`
   * is a hash of the client key's thumbprint and the proof's `jti`.
   */
  async markUsed(proofId: string): Promise<void> {
    const nowMs = Date.now()
    this.#prune(nowMs)
    if (this.#expiries.has(proofId)) throw replayRefusal()
    // Refuse when the map is full, because evicting a proof early would allow a replay.
    if (this.#expiries.size >= MAX_USED_PROOFS) {
      const actual = `more than ${MAX_USED_PROOFS} DPoP proofs in ${this.#ttlSeconds} s`
      throw new Refusal('store_unavailable', { actual })
    }
    this.#expiries.set(proofId, nowMs + this.#ttlSeconds * 1000)
    if (!this.#store) return
    const isNew = await this.#store.markUsed(proofId, this.#ttlSeconds).catch((error: unknown) => {
      const expected = 'to learn whether the proof was used before'
      throw new Refusal('store_unavailable', { expected, actual: messageOf(error) })
    })
    if (!isNew) throw replayRefusal()
  }

  #prune(nowMs: number): void {
    if (Math.abs(nowMs - this.#prunedAtMs) <= PRUNE_INTERVAL_MS) return
    this.#prunedAtMs = nowMs
    for (const [proofId, expiresAtMs] of this.#expiries) {
      if (expiresAtMs > nowMs) break
      this.#expiries.delete(proofId)
    }
  }
}
