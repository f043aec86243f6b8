import type { KeySet } from '../keycloak/key-set.js'
import type { SigningKey } from '../keycloak/signing-key.js'
import type { Algorithm } from '../options.js'
import { Refusal } from '../refusal.js'
import { isText, show, type Eventually, type Json } from '../values.js'
import { hasCanonicalSignature, type Decoded } from './decode.js'

export function checkAlgorithm({ header, claims }: Decoded, algorithms: readonly Algorithm[]): Refusal | undefined {
  if (algorithms.includes(header.alg as Algorithm)) return undefined
  const hint =
    claims.typ === 'Refresh' || claims.typ === 'Offline'
      ? 'This is a refresh token. Send the access_token field of the token response.'
      : 'Choose an asymmetric algorithm under Clients > the client > Advanced > Access token signature algorithm.'
  return new Refusal('algorithm_not_allowed', { expected: `one of ${algorithms.join(', ')}`, actual: show(header.alg), hint })
}

/** The key that the token names. Only `kid` and `alg` are read: `jwk`, `jku` and `x5u` are the sender's own word. */
export function findKey({ header }: Decoded, keys: KeySet): Eventually<SigningKey | Refusal> {
  if (!isText(header.kid)) {
    return new Refusal('key_unknown', { expected: 'a kid in the header', actual: show(header.kid), hint: 'The issuer must name its key.' })
  }
  return keys.find(header.kid, header.alg as string)
}

export function signedPayload(text: string, key: SigningKey): Json | undefined {
  return hasCanonicalSignature(text) ? key.verify(text) : undefined
}

export function invalidSignature(key: SigningKey): Refusal {
  return new Refusal('signature_invalid', {
    expected: `a signature by the key ${show(key.kid)}`,
    actual: 'another signature',
    hint: 'The token was edited, cut short or forged. Get a new one.',
  })
}
