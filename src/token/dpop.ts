import { hash } from 'node:crypto'
import { isNonEmptyString, isObject, type Json } from '../lib/json.js'
import { show } from '../lib/show.js'
import { Refusal, throwIfRefused } from '../refusal.js'
import {
  checkProofAge,
  checkProofSignature,
  decodeProof,
  importProofKey,
  invalidProof,
  isSameJwk,
  type DecodedProof,
  type ProofKey,
} from './proof.js'
import { UsedProofs, type ReplayStore } from './used-proofs.js'
import type { VerifiedToken } from './verified-token.js'

/**
 * A request's DPoP proof, with the method and the URLs that the proof must match. A proof is a JWT
 * that the client signs for each request. The access token is bound to the key that signs the
 * proof.
 */
export interface ProofRequest {
  /** The value of the DPoP header. */
  readonly proof: unknown
  readonly method: string
  /** The public URLs that the client may have requested, without the query. */
  readonly urls: readonly string[]
}

/**
 * The client's key and the token's hash. They are the same for all proofs of one token, so they are
 * computed only once.
 */
interface Binding extends ProofKey {
  readonly tokenHash: string
}

const sha256 = (text: string): string => hash('sha256', text, 'base64url')

/** Returns the thumbprint of the client key that the token is bound to (`cnf.jkt`). */
const thumbprintIn = ({ claims: { cnf } }: VerifiedToken): unknown =>
  isObject(cnf) ? cnf.jkt : undefined

/** Refuses a token that was sent with the DPoP scheme but is not bound to a DPoP key. */
export function checkDpopBinding(token: VerifiedToken): Refusal | undefined {
  if (isNonEmptyString(thumbprintIn(token))) return undefined
  return invalidProof(
    'a token bound to a DPoP key (cnf.jkt)',
    'an unbound token',
    'This token is not bound to a DPoP key. Send the token as "Authorization: Bearer <token>".',
  )
}

/** Checks DPoP proofs (RFC 9449, section 4.3). The plugin issues no nonces, so it checks none. */
export class DpopVerifier {
  readonly #toleranceSeconds: number
  readonly #usedProofs: UsedProofs
  /** An entry lives as long as its token stays in the token cache. */
  readonly #bindings = new WeakMap<VerifiedToken, Binding>()

  constructor(toleranceSeconds: number, store: ReplayStore | undefined) {
    this.#toleranceSeconds = toleranceSeconds
    this.#usedProofs = new UsedProofs(toleranceSeconds, store)
  }

  async verify(token: VerifiedToken, request: ProofRequest): Promise<void> {
    if (request.proof === undefined) {
      throw new Refusal('proof_required', { expected: 'a DPoP header', actual: 'none' })
    }
    const proof = decodeProof(request.proof)
    const binding = this.#cachedBinding(token, proof) ?? (await this.#createBinding(token, proof))
    if (!binding) throw invalidProof('the key that the token is bound to', 'another key')

    const { claims } = proof
    throwIfRefused(
      checkProofSignature(proof, binding) ??
        checkProofAge(claims, this.#toleranceSeconds) ??
        checkRequestClaims(claims, request, binding.tokenHash),
    )
    await this.#usedProofs.markUsed(sha256(`${String(thumbprintIn(token))} ${String(claims.jti)}`))
  }

  #cachedBinding(token: VerifiedToken, { jwk }: DecodedProof): Binding | undefined {
    const binding = this.#bindings.get(token)
    return binding && isSameJwk(binding.jwk, jwk) ? binding : undefined
  }

  /**
   * Imports the proof's key and caches it for the token. Returns `undefined` if that key is not the
   * one that the token is bound to.
   */
  async #createBinding(token: VerifiedToken, { jwk }: DecodedProof): Promise<Binding | undefined> {
    const key = await importProofKey(jwk, thumbprintIn(token))
    if (!key) return undefined
    const binding = { ...key, tokenHash: sha256(token.text) }
    this.#bindings.set(token, binding)
    return binding
  }
}

/**
 * Checks that the proof has an id (`jti`), and that it was made for this request's method (`htm`),
 * URL (`htu`) and access token (`ath`).
 */
function checkRequestClaims(
  { jti, htm, htu, ath }: Json,
  { method, urls }: ProofRequest,
  tokenHash: string,
): Refusal | undefined {
  if (!isNonEmptyString(jti)) return invalidProof('a jti', show(jti))
  if (htm !== method) return invalidProof(`htm ${show(method)}`, show(htm))

  // Dot segments are resolved in `htu` only. The router does not treat `/a/../b` as `/b`, so a
  // proof for `/b` must not be valid for that request.
  const proofUrl = withoutQuery(htu)
  if (proofUrl === undefined || !urls.map(normalizeEscapes).includes(normalizeEscapes(proofUrl))) {
    const hint = 'Set the resourceUrl option to the URL that clients use for this API.'
    return invalidProof(`htu ${urls.map(show).join(' or ')}`, show(proofUrl), hint)
  }
  if (ath !== tokenHash) {
    const actual = ath === undefined ? 'nothing' : 'another hash'
    return invalidProof('the hash of this token in ath', actual)
  }
  return undefined
}

/** Removes the query and the fragment. Returns `undefined` if the value is not a URL. */
function withoutQuery(url: unknown): string | undefined {
  const parsed = typeof url === 'string' ? URL.parse(url) : null
  return parsed ? parsed.origin + parsed.pathname : undefined
}

/** Normalizes percent-encoding as in RFC 3986, section 6.2.2. */
function normalizeEscapes(url: string): string {
  return url.replace(/%[0-9a-f]{2}/gi, (escape) => {
    const char = String.fromCharCode(Number.parseInt(escape.slice(1), 16))
    return /[\w.~-]/.test(char) ? char : escape.toUpperCase()
  })
}
