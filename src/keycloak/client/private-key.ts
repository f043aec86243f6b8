// The private key of a client that authenticates with a signed JWT (RFC 7523, `private_key_jwt`).
import { createPrivateKey, KeyObject, randomUUID, type JsonWebKey } from 'node:crypto'
import { isNonEmptyString, isObject, type Json } from '../../lib/json.js'

/** PEM, a JWK, or a `KeyObject`. */
export type PrivateKeyInput = string | Buffer | KeyObject | { readonly kty?: string }

export interface PrivateKey {
  readonly key: KeyObject
  readonly alg: string
  readonly kid: string | undefined
}

const ASSERTION_SECONDS = 60
const MIN_RSA_BITS = 2048
/** The algorithms for each key type or curve. The first is the default. */
const ALGORITHMS_BY_KEY: Readonly<Record<string, readonly string[]>> = {
  rsa: ['RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512'],
  prime256v1: ['ES256'],
  secp384r1: ['ES384'],
  secp521r1: ['ES512'],
  ed25519: ['EdDSA'],
}

/** Throws a `TypeError` whose message continues the key's name, and never quotes the key. */
export function parsePrivateKey(input: unknown): PrivateKey {
  const jwk = toJwk(input)
  const key = toKeyObject(jwk ? { key: jwk, format: 'jwk' } : input)
  const { namedCurve, modulusLength = MIN_RSA_BITS } = key.asymmetricKeyDetails ?? {}
  const algorithms = ALGORITHMS_BY_KEY[namedCurve ?? key.asymmetricKeyType ?? '']
  if (!algorithms || modulusLength < MIN_RSA_BITS) {
    throw new TypeError(
      `must be an RSA key of at least ${MIN_RSA_BITS} bits, an EC key on P-256, P-384 or P-521, or an Ed25519 key`,
    )
  }
  // Keycloak knows the algorithm `Ed25519` only by its older name.
  const requested = jwk?.alg === 'Ed25519' ? 'EdDSA' : jwk?.alg
  const alg = algorithms.find((name) => requested === undefined || name === requested)
  if (alg === undefined) {
    throw new TypeError(`has an alg that does not fit the key. Use ${algorithms.join(', ')}`)
  }
  return { key, alg, kid: isNonEmptyString(jwk?.kid) ? jwk.kid : undefined }
}

/** A JWK may also be given as text, as a file holds it. */
function toJwk(input: unknown): Json | undefined {
  if (typeof input !== 'string' && !Buffer.isBuffer(input)) {
    return isObject(input) && !(input instanceof KeyObject) ? input : undefined
  }
  try {
    const parsed: unknown = JSON.parse(input.toString())
    return isObject(parsed) ? parsed : undefined
  } catch {
    return undefined
  }
}

function toKeyObject(input: unknown): KeyObject {
  try {
    const key =
      input instanceof KeyObject
        ? input
        : createPrivateKey(input as string | { key: JsonWebKey; format: 'jwk' })
    if (key.type === 'private') return key
  } catch {
    // Node's own message can quote the input.
  }
  const text = typeof input === 'string' || Buffer.isBuffer(input) ? input.toString() : ''
  throw new TypeError(
    describeKeystore(text) ??
      describeUnusablePem(text) ??
      'must be a private key: PEM, a JWK or a KeyObject',
  )
}

const TO_PEM = 'openssl pkcs12 -in keystore.p12 -nocerts -nodes -legacy -out key.pem'

/**
 * Keycloak's console gives a client's key only in a keystore. `text` is the file read as UTF-8, in
 * which each byte above 127 has become U+FFFD. The result continues the key's name.
 */
export function describeKeystore(text: string): string | undefined {
  const withLegacy = `"${TO_PEM}" (OpenSSL 1 and LibreSSL take no -legacy)`
  if (text.startsWith('0\uFFFD') && text.slice(0, 8).includes('\x02\x01\x03')) {
    return `is a PKCS12 keystore. Take the key out of it with ${withLegacy}`
  }
  if (!text.startsWith('\uFFFD'.repeat(4) + '\0\0\0')) return undefined
  return `is a JKS keystore. Convert it with "keytool -importkeystore -srckeystore keystore.jks -destkeystore keystore.p12", and take the key out of that with ${withLegacy}`
}

function describeUnusablePem(text: string): string | undefined {
  if (text.includes('-----\\n')) {
    return 'is PEM with the two characters \\n in place of each line break. Give it real line breaks'
  }
  return /BEGIN ENCRYPTED|Proc-Type: 4,ENCRYPTED/.test(text)
    ? 'is PEM with a passphrase. Remove that with "openssl pkey -in encrypted.pem -out key.pem"'
    : undefined
}

/** Returns a new client assertion. Keycloak accepts each `jti` only once. */
export async function signAssertion(
  { key, alg, kid }: PrivateKey,
  clientId: string,
  audience: string,
): Promise<string> {
  const { SignJWT } = await import('jose/jwt/sign')
  return new SignJWT({ iss: clientId, sub: clientId, aud: audience, jti: randomUUID() })
    .setProtectedHeader({ alg, kid })
    .setIssuedAt()
    .setExpirationTime(`${ASSERTION_SECONDS}s`)
    .sign(key)
}
