import { createPublicKey, type JsonWebKey, type KeyObject } from 'node:crypto'
import fastifyJwt, { type JWT } from '@fastify/jwt'
import Fastify from 'fastify'
import { isObject, isNonEmptyString, type Json } from '../../lib/json.js'
import { withoutStackTraces } from '../../lib/stack-traces.js'
import { ALGORITHMS, type Algorithm } from '../options.js'

const MIN_RSA_BITS = 2048

const ALGORITHM_OF_CURVE: Readonly<Record<string, Algorithm>> = {
  'P-256': 'ES256',
  'P-384': 'ES384',
  'P-521': 'ES512',
  Ed25519: 'EdDSA',
  Ed448: 'EdDSA',
}

/** The public part of a JWK that may verify signatures, with the one algorithm that it is for. */
export type SigningJwk = JsonWebKey & { kid: string; alg: Algorithm }

export interface SigningKey {
  /** The same for the same key, whichever realm lists it. */
  readonly id: string
  readonly kid: string
  readonly alg: Algorithm
  /** The payload of a JWS that this key signed; `undefined` for any other. No claim is judged. */
  readonly verify: (jws: string) => Json | undefined
  /** Set once the realm stops listing the key. Remembered tokens look here. */
  removed: boolean
}

/** Picks out signing keys. Keycloak lists an encryption key beside them. */
export function toSigningJwk(jwk: unknown): SigningJwk | undefined {
  if (!isObject(jwk) || !isNonEmptyString(jwk.kid) || (jwk.use ?? 'sig') !== 'sig') return undefined
  if (jwk.key_ops !== undefined && !(Array.isArray(jwk.key_ops) && jwk.key_ops.includes('verify')))
    return undefined
  // With its private part published, anyone can sign.
  if (jwk.d !== undefined || (jwk.kty !== 'RSA' && jwk.kty !== 'EC' && jwk.kty !== 'OKP'))
    return undefined
  const stated =
    jwk.alg ??
    (jwk.kty === 'RSA' ? 'RS256' : isNonEmptyString(jwk.crv) && ALGORITHM_OF_CURVE[jwk.crv])
  const alg = ALGORITHMS.find((known) => known === stated)
  const { kid, kty, n, e, crv, x, y } = jwk as JsonWebKey & { kid: string }
  return alg && { kid, alg, kty, n, e, crv, x, y }
}

function fitsItsAlgorithm({ kty, crv = '', alg }: SigningJwk, key: KeyObject): boolean {
  if (kty !== 'RSA') return ALGORITHM_OF_CURVE[crv] === alg
  return /^[RP]S/.test(alg) && (key.asymmetricKeyDetails?.modulusLength ?? 0) >= MIN_RSA_BITS
}

/** Gives `undefined` for a key that is broken, too short, or not of its algorithm's type. */
export function importSigningKey(jwk: SigningJwk, id: string): SigningKey | undefined {
  let pem: string
  try {
    // Not with jose, which has no Ed448.
    const key = createPublicKey({ key: jwk, format: 'jwk' })
    if (!fitsItsAlgorithm(jwk, key)) return undefined
    pem = key.export({ type: 'spki', format: 'pem' }).toString()
  } catch {
    return undefined
  }
  let jwt: JWT | undefined
  const verify = (jws: string): Json | undefined => {
    const library = (jwt ??= jwtFor(pem, jwk.alg))
    try {
      return withoutStackTraces(() => library.verify<Json>(jws))
    } catch {
      return undefined
    }
  }
  return { id, kid: jwk.kid, alg: jwk.alg, verify, removed: false }
}

/**
 * @fastify/jwt parses the key again on each call that names one. So a key that is used gets a Fastify instance of its
 * own, which never listens and cannot collide with the app's copy of that plugin.
 */
function jwtFor(pem: string, algorithm: Algorithm): JWT {
  const holder = Fastify()
  // Times are judged with the other claims, where a remembered token meets the same test.
  const options = {
    secret: { public: pem },
    verify: { algorithms: [algorithm], ignoreExpiration: true, ignoreNotBefore: true },
  }
  // The plugin does all its work at once, so it is called as it is: `register` would make the first token wait.
  fastifyJwt(holder, options, (error) => {
    if (error) throw error
  })
  return holder.jwt
}
