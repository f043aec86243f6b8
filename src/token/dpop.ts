import { createHash } from 'node:crypto'
import { isObject, isNonEmptyString } from '../lib/json.js'
import { messageOf, show } from '../lib/show.js'
import { Refusal } from '../refusal.js'
import { MAX_PROOF_AGE_SECONDS, readProof } from './proof.js'
import type { VerifiedToken } from './verified-token.js'

const MAX_PROOF_BYTES = 8 * 1024
const MAX_REMEMBERED = 500_000

export interface ProofRequest {
  /** The DPoP header. Node joins several with commas, which no proof holds. */
  readonly proof: unknown
  readonly method: string
  /** The public URLs that may have been asked for, without the query. */
  readonly urls: readonly string[]
}

/** What replicas share of used proofs. */
export interface ReplayStore {
  /** Whether no replica has claimed this key in the last `seconds`. Rejects if it cannot tell. */
  markUsed: (key: string, seconds: number) => Promise<boolean>
}

const sha256 = (text: string): string => createHash('sha256').update(text).digest('base64url')

const invalid = (expected: string, actual: string, hint?: string): Refusal =>
  new Refusal('proof_invalid', { expected, actual, hint })

/** RFC 3986, section 6.2.2.2. */
const normalised = (url: string): string =>
  url.replace(/%[0-9a-f]{2}/gi, (escape) => {
    const char = String.fromCharCode(Number.parseInt(escape.slice(1), 16))
    return /[\w.~-]/.test(char) ? char : escape.toUpperCase()
  })

const thumbprintIn = ({ claims: { cnf } }: VerifiedToken): unknown =>
  isObject(cnf) ? cnf.jkt : undefined

export function checkDpopBinding(token: VerifiedToken): Refusal | undefined {
  return isNonEmptyString(thumbprintIn(token))
    ? undefined
    : invalid(
        'a token bound to a DPoP key (cnf.jkt)',
        'one that is not',
        'Send an unbound token as Bearer.',
      )
}

/** Checks DPoP proofs as RFC 9449, section 4.3 says. We hand out no nonces, so there is none to check. */
export class DpopProofs {
  readonly #toleranceSeconds: number
  readonly #store: ReplayStore | undefined
  /** When each used proof can be forgotten, oldest first. Kept with a store too, which may restart empty. */
  readonly #used = new Map<string, number>()
  #sweptAtMs = 0

  constructor(toleranceSeconds: number, store: ReplayStore | undefined) {
    this.#toleranceSeconds = toleranceSeconds
    this.#store = store
  }

  async check(
    token: VerifiedToken,
    { proof, method, urls }: ProofRequest,
  ): Promise<Refusal | undefined> {
    if (proof === undefined)
      return new Refusal('proof_required', { expected: 'a DPoP header', actual: 'none' })
    if (typeof proof !== 'string' || proof.length > MAX_PROOF_BYTES)
      return invalid(`one proof of at most ${MAX_PROOF_BYTES} bytes`, 'more')
    let signed
    try {
      signed = await readProof(proof, this.#toleranceSeconds)
    } catch (error) {
      return invalid(
        `a dpop+jwt of the last ${MAX_PROOF_AGE_SECONDS} s, signed by the public key in its header`,
        show(messageOf(error)),
      )
    }
    const { claims, thumbprint } = signed
    const { jti, htm, htu, ath } = claims
    if (!isNonEmptyString(jti)) return invalid('a jti', show(jti))
    if (htm !== method) return invalid(`htm ${show(method)}`, show(htm))
    const stated = isNonEmptyString(htu) && URL.canParse(htu) ? new URL(htu) : undefined
    // The request's own path is not resolved: the router does not take `/a/../b` for `/b`, so a proof must not.
    if (!stated || !urls.map(normalised).includes(normalised(stated.origin + stated.pathname))) {
      return invalid(
        `htu ${urls.map(show).join(' or ')}`,
        show(stated ? stated.origin + stated.pathname : undefined),
        'resourceUrl must be the URL that clients use.',
      )
    }
    if (ath !== sha256(token.text))
      return invalid('the hash of this token in ath', ath === undefined ? 'nothing' : 'another')
    if (thumbprint !== thumbprintIn(token))
      return invalid('the key that the token is bound to', 'another key')
    return this.#useOnce(sha256(`${thumbprint} ${jti}`))
  }

  /** Section 11.1. */
  async #useOnce(key: string): Promise<Refusal | undefined> {
    const replayed = (): Refusal =>
      invalid('a new proof', 'one that was used before', 'Make a proof for each request.')
    const seconds = MAX_PROOF_AGE_SECONDS + 2 * this.#toleranceSeconds + 2
    const nowMs = Date.now()
    if (Math.abs(nowMs - this.#sweptAtMs) > 1000) {
      this.#sweptAtMs = nowMs
      for (const [old, untilMs] of this.#used) {
        if (untilMs > nowMs) break
        this.#used.delete(old)
      }
    }
    if (this.#used.has(key)) return replayed()
    // Forgetting a proof early would let it be used again.
    if (this.#used.size >= MAX_REMEMBERED)
      return new Refusal('store_unavailable', {
        actual: `more than ${MAX_REMEMBERED} DPoP proofs in ${seconds} s`,
      })
    this.#used.set(key, nowMs + seconds * 1000)
    try {
      return (await this.#store?.markUsed(key, seconds)) === false ? replayed() : undefined
    } catch (error) {
      return new Refusal('store_unavailable', {
        expected: 'to learn whether the proof was used before',
        actual: messageOf(error),
      })
    }
  }
}
