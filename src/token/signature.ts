import type { KeySet } from '../keycloak/keys/key-set.js'
import type { Algorithm } from '../keycloak/options.js'
import type { SigningKey } from '../keycloak/keys/signing-key.js'
import type { MaybePromise } from '../lib/maybe-promise.js'
import { isNonEmptyString } from '../lib/json.js'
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
export function findKey(
  { header }: DecodedJwt,
  keySet: KeySet,
): MaybePromise<SigningKey | Refusal> {
  if (!isNonEmptyString(header.kid)) {
    return new Refusal('key_unknown', {
      expected: 'a kid in the header',
      actual: show(header.kid),
      hint: 'The issuer must put the id of its key in the kid header.',
    })
  }
  return keySet.find(header.kid, header.alg as string)
}

/** Checks only the signature, and none of the claims. */
export function hasValidSignature(text: string, key: SigningKey): boolean {
  return hasCanonicalSignature(text) && key.verify(text)
}

/**
 * Whether the signature has its one canonical encoding. Base64 decoders ignore the unused bits of
 * the last character, so one signature would have up to 16 valid encodings. Only the encoding in
 * which those bits are zero is accepted.
 */
function hasCanonicalSignature(text: string): boolean {
  const signatureLength = text.length - text.lastIndexOf('.') - 1
  const lastChar = text.charAt(text.length - 1)
  // A remainder of 2 leaves four unused bits, and a remainder of 3 leaves two. Each string lists
  // the characters in which those bits are zero. A remainder of 1 is not valid base64.
  switch (signatureLength % 4) {
    case 0:
      return true
    case 2:
      return 'AQgw'.includes(lastChar)
    case 3:
      return 'AEIMQUYcgkosw048'.includes(lastChar)
    default:
      return false
  }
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
export async function checkSignature(
  decoded: DecodedJwt,
  keySet: KeySet,
): Promise<Refusal | undefined> {
  const key = await findKey(decoded, keySet)
  if (key instanceof Refusal) return key
  return hasValidSignature(decoded.text, key) ? undefined : invalidSignature(key)
}
