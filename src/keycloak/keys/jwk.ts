// Checks on public keys in JWK format. They apply both to a realm's keys and to the keys of DPoP
// proofs.
import { createPublicKey, type JsonWebKey, type KeyObject } from 'node:crypto'
import type { Json } from '../../lib/json.js'
import type { Algorithm } from '../options.js'

export const MIN_RSA_BITS = 2048

export const ALGORITHM_BY_CURVE: Readonly<Record<string, Algorithm>> = {
  'P-256': 'ES256',
  'P-384': 'ES384',
  'P-521': 'ES512',
  Ed25519: 'EdDSA',
  Ed448: 'EdDSA',
}

/**
 * Whether the JWK is a public key for verifying signatures. Encryption keys and symmetric keys are
 * rejected. So are private keys, which have `d`, because anyone could sign with a published one.
 */
export function isPublicSigningJwk({ kty, use, key_ops: operations, d }: Json): boolean {
  return (
    (kty === 'RSA' || kty === 'EC' || kty === 'OKP') &&
    d === undefined &&
    (use ?? 'sig') === 'sig' &&
    (operations === undefined || (Array.isArray(operations) && operations.includes('verify')))
  )
}

/**
 * Converts a JWK to a Node key, or returns `undefined` if the JWK is invalid. The jose library is
 * not used, because it does not support Ed448.
 */
export function importPublicKey(jwk: JsonWebKey): KeyObject | undefined {
  try {
    return createPublicKey({ key: jwk, format: 'jwk' })
  } catch {
    return undefined
  }
}

/** Whether the key has the type, curve and size that the algorithm needs. */
export function fitsAlgorithm(
  { kty, crv = '' }: JsonWebKey,
  key: KeyObject,
  algorithm: Algorithm,
): boolean {
  if (kty !== 'RSA') return ALGORITHM_BY_CURVE[crv] === algorithm
  return /^[RP]S/.test(algorithm) && (key.asymmetricKeyDetails?.modulusLength ?? 0) >= MIN_RSA_BITS
}
