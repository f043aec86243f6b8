import type { KeySet } from '../keycloak/keys/key-set.js'
import type { Algorithm } from '../keycloak/options.js'
import type { SigningKey } from '../keycloak/keys/signing-key.js'
import type { MaybePromise } from '../lib/maybe-promise.js'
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

/** The key that the token names. Only `kid` and `alg` are read: `jwk`, `jku` and `x5u` are the sender's own word. */
export function findKey({ header }: DecodedJwt, keys: KeySet): MaybePromise<SigningKey | Refusal> {
  if (!isNonEmptyString(header.kid)) {
    return new Refusal('key_unknown', {
      expected: 'a kid in the header',
      actual: show(header.kid),
      hint: 'The issuer must name its key.',
    })
  }
  return keys.find(header.kid, header.alg as string)
}

/** The claims, if this key signed them. None of them is judged here. */
export function signedClaims(text: string, key: SigningKey): Json | undefined {
  return hasCanonicalSignature(text) ? key.verify(text) : undefined
}

/** Decoders ignore the spare bits of the last character, which would give one signature up to 16 spellings. */
function hasCanonicalSignature(text: string): boolean {
  const rest = (text.length - text.indexOf('.', text.indexOf('.') + 1) - 1) % 4
  return (
    rest === 0 ||
    (rest > 1 && (rest === 2 ? 'AQgw' : 'AEIMQUYcgkosw048').includes(text.charAt(text.length - 1)))
  )
}

export function invalidSignature(key: SigningKey): Refusal {
  return new Refusal('signature_invalid', {
    expected: `a signature by the key ${show(key.kid)}`,
    actual: 'another signature',
    hint: 'The token was edited, cut short or forged. Get a new one.',
  })
}

/** For a message that is judged in one go: finds its key, and checks its signature. */
export async function checkSignedBy(
  decoded: DecodedJwt,
  keys: KeySet,
): Promise<Refusal | undefined> {
  const key = await findKey(decoded, keys)
  if (key instanceof Refusal) return key
  return signedClaims(decoded.text, key) ? undefined : invalidSignature(key)
}
