import type { KeySet } from '../keycloak/keys/key-set.js'
import type { Algorithm } from '../keycloak/options.js'
import type { SigningKey } from '../keycloak/keys/signing-key.js'
import { isNonEmptyString, type Json } from '../lib/json.js'
import { show } from '../lib/show.js'
import { Refusal } from '../refusal.js'
import type { DecodedJwt } from './decode.js'

export function checkAlgorithm(
  { header, claims }: DecodedJwt,
  algorithms: readonly Algorithm[],
): Refusal | undefined {
  if (algorithms.includes(header.alg as Algorithm)) return undefined
  const hint =
    claims.typ === 'Refresh' || claims.typ === 'Offline'
      ? 'This is a refresh token. Send the access_token field of the token response.'
      : 'Choose an asymmetric algorithm under Clients > the client > Advanced > Access token signature algorithm.'
  return new Refusal('algorithm_not_allowed', {
    expected: `one of ${algorithms.join(', ')}`,
    actual: show(header.alg),
    hint,
  })
}

/**
 * Finds the key by `kid` and `alg`. The headers `jwk`, `jku` and `x5u` are ignored, because they
 * would let the sender choose the key.
 */
export async function findKey(header: Json, keySet: KeySet): Promise<SigningKey> {
  if (!isNonEmptyString(header.kid)) {
    throw new Refusal('key_unknown', {
      expected: 'a kid in the header',
      actual: show(header.kid),
      hint: 'The issuer must put the id of its key in the kid header.',
    })
  }
  return keySet.find(header.kid, header.alg as string)
}

/** Returns the claims, unchecked, if the key has signed them. */
export function claimsSignedBy(key: SigningKey, text: string): Json | undefined {
  return hasCanonicalSignature(text) ? key.verify(text) : undefined
}

/** Base64 decoders ignore the unused bits of the last character, so a signature has many spellings. */
function hasCanonicalSignature(text: string): boolean {
  const signature = text.slice(text.lastIndexOf('.') + 1)
  return Buffer.from(signature, 'base64url').toString('base64url') === signature
}

export function invalidSignature(key: SigningKey): Refusal {
  return new Refusal('signature_invalid', {
    expected: `a signature by the key ${show(key.kid)}`,
    actual: 'another signature',
    hint: 'The token was edited, truncated or forged. Get a new token.',
  })
}

/**
 * Finds the key and checks the signature in one step. Use this for JWTs that are not cached, such
 * as logout tokens.
 */
export async function verifySignature({ header, text }: DecodedJwt, keySet: KeySet): Promise<void> {
  const key = await findKey(header, keySet)
  if (!claimsSignedBy(key, text)) throw invalidSignature(key)
}
