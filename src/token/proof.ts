// Checks the parts of a DPoP proof that do not depend on the request: its header, signature and age
// (RFC 9449, section 4.2). Signatures are checked with node:crypto and not with the jose library.
// jose lacks Ed448, which Keycloak supports, and it verifies only asynchronously.
import { constants, verify, type JsonWebKey, type KeyObject } from 'node:crypto'
import { fitsAlgorithm, importPublicKey, isPublicSigningJwk } from '../keycloak/keys/jwk.js'
import { ALGORITHMS, type Algorithm } from '../keycloak/options.js'
import { isFiniteNumber, isObject, type Json } from '../lib/json.js'
import { show, showTime } from '../lib/show.js'
import { asRefusal, Refusal } from '../refusal.js'
import { decode, type DecodedJwt } from './decode.js'

/**
 * The algorithms that a proof may use. The `algorithms` option applies to the realm's keys, so it
 * does not restrict a client's key.
 */
export const PROOF_ALGORITHMS = [...ALGORITHMS, 'Ed25519']
export const MAX_PROOF_AGE_SECONDS = 60

const MAX_PROOF_BYTES = 8 * 1024
/** Real keys use 65537. With a huge exponent, each signature check would block the event loop. */
const MAX_RSA_EXPONENT = 2n ** 32n

/** A well-formed proof whose signature has not been checked. */
export interface DecodedProof extends DecodedJwt {
  readonly algorithm: Algorithm
  /** The members of the header's `jwk` that make up the public key. */
  readonly jwk: JsonWebKey
}

/** The public key that a token is bound to. */
export interface ProofKey {
  readonly jwk: JsonWebKey
  readonly key: KeyObject
}

export const invalidProof = (expected: string, actual?: string, hint?: string): Refusal =>
  new Refusal('proof_invalid', { expected, actual, hint })

/**
 * Parses the value of the DPoP header and validates the proof's JWT header. Node joins repeated
 * DPoP headers with a comma, so two proofs fail here as a malformed JWT.
 */
export function decodeProof(text: unknown): DecodedProof {
  if (typeof text !== 'string' || text.length > MAX_PROOF_BYTES) {
    throw invalidProof(`one proof of at most ${MAX_PROOF_BYTES} bytes`, 'more')
  }
  const { header, claims } = decodeAsProof(text)
  const { typ, alg, jwk } = header
  if (typeof typ !== 'string' || !/^(application\/)?dpop\+jwt$/i.test(typ)) {
    throw invalidProof('typ "dpop+jwt"', show(typ))
  }
  if (!isObject(jwk) || !isPublicSigningJwk(jwk)) {
    throw invalidProof('a public signing key in jwk', 'no key, a private key or an encryption key')
  }
  // WebCrypto exports an EdDSA key with the name of its curve in `alg`.
  const isEdDsaKey = jwk.kty === 'OKP' && (jwk.alg === 'EdDSA' || jwk.alg === jwk.crv)
  if (jwk.alg !== undefined && jwk.alg !== alg && !isEdDsaKey) {
    throw invalidProof(`a key for ${show(alg)}`, `a key for ${show(jwk.alg)}`)
  }
  // RFC 9864 defines `Ed25519` as a second name for EdDSA on that curve.
  const algorithmName = alg === 'Ed25519' && jwk.crv === 'Ed25519' ? 'EdDSA' : alg
  const algorithm = ALGORITHMS.find((supported) => supported === algorithmName)
  if (!algorithm) throw invalidProof(`one of ${PROOF_ALGORITHMS.join(', ')}`, show(alg))

  return { text, header, claims, algorithm, jwk: thumbprintMembersOf(jwk) }
}

function decodeAsProof(text: string): DecodedJwt {
  try {
    return decode(text)
  } catch (error) {
    throw invalidProof('one signed JWT', asRefusal(error).reason.actual)
  }
}

/**
 * Copies the members that the key's thumbprint covers (RFC 7638, section 3.2). The key is cached,
 * and any other member could hold kilobytes that the client has chosen.
 */
function thumbprintMembersOf({ kty, crv, x, y, n, e }: JsonWebKey): JsonWebKey {
  if (kty === 'RSA') return { kty, n, e }
  return kty === 'EC' ? { kty, crv, x, y } : { kty, crv, x }
}

/**
 * Imports a proof's public key. Returns `undefined` unless `jwk` is a valid key with this
 * thumbprint (RFC 7638).
 */
export async function importProofKey(
  jwk: JsonWebKey,
  thumbprint: unknown,
): Promise<ProofKey | undefined> {
  // Loaded with the first proof, since most apps never see one.
  const { calculateJwkThumbprint } = await import('jose')
  const actualThumbprint = await calculateJwkThumbprint(jwk).catch(() => undefined)
  const key =
    actualThumbprint !== undefined && actualThumbprint === thumbprint
      ? importPublicKey(jwk)
      : undefined
  const exponent = key?.asymmetricKeyDetails?.publicExponent ?? 0n
  return key && exponent <= MAX_RSA_EXPONENT ? { jwk, key } : undefined
}

export const isSameJwk = (a: JsonWebKey, b: JsonWebKey): boolean =>
  a.kty === b.kty && a.crv === b.crv && a.x === b.x && a.y === b.y && a.n === b.n && a.e === b.e

export function checkProofSignature(
  { text, algorithm }: DecodedProof,
  { jwk, key }: ProofKey,
): Refusal | undefined {
  if (!fitsAlgorithm(jwk, key, algorithm)) {
    return invalidProof(`a key of the type and size that ${algorithm} needs`, 'another key')
  }
  const lastDotIndex = text.lastIndexOf('.')
  const signature = Buffer.from(text.slice(lastDotIndex + 1), 'base64url')
  const signedPart = Buffer.from(text.slice(0, lastDotIndex))
  if (isValidSignature(algorithm, signedPart, signature, key)) return undefined
  return invalidProof('a signature by the key in its header', 'another signature')
}

/**
 * Verifies a JWS signature, with the parameters of RFC 7518, section 3, and RFC 8037, section 3.1.
 */
function isValidSignature(
  algorithm: Algorithm,
  input: Buffer,
  signature: Buffer,
  key: KeyObject,
): boolean {
  // EdDSA takes no separate digest. Other names end in the digest's size, as in `RS256`.
  const digest = algorithm === 'EdDSA' ? null : `sha${algorithm.slice(2)}`
  const options = algorithm.startsWith('PS')
    ? {
        key,
        padding: constants.RSA_PKCS1_PSS_PADDING,
        saltLength: constants.RSA_PSS_SALTLEN_DIGEST,
      }
    : { key, dsaEncoding: 'ieee-p1363' as const }
  try {
    return verify(digest, input, options, signature)
  } catch {
    // Node throws for an ECDSA signature of the wrong length.
    return false
  }
}

/**
 * Checks that the proof is recent. A proof needs only `iat`. If it also has `exp` or `nbf`, they
 * apply as in any JWT.
 */
export function checkProofAge(
  { iat, exp, nbf }: Json,
  toleranceSeconds: number,
): Refusal | undefined {
  const now = Math.floor(Date.now() / 1000)
  const earliest = now - toleranceSeconds
  const latest = now + toleranceSeconds
  if (!isFiniteNumber(iat) || iat > latest || iat + MAX_PROOF_AGE_SECONDS < earliest) {
    return invalidProof(
      `iat in the ${MAX_PROOF_AGE_SECONDS} s before ${showTime(now)}`,
      showTime(iat),
      "Make a new proof for each request, and check the client's clock.",
    )
  }
  if (exp !== undefined && !(isFiniteNumber(exp) && exp > earliest)) {
    return invalidProof(`exp after ${showTime(now)}`, showTime(exp))
  }
  if (nbf !== undefined && !(isFiniteNumber(nbf) && nbf <= latest)) {
    return invalidProof(`no nbf after ${showTime(now)}`, showTime(nbf))
  }
  return undefined
}
