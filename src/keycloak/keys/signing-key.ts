import type { JsonWebKey } from 'node:crypto'
import fastifyJwt, { type JWT } from '@fastify/jwt'
import Fastify from 'fastify'
import { isNonEmptyString, isObject, type Json } from '../../lib/json.js'
import { withoutStackTraces } from '../../lib/stack-traces.js'
import { ALGORITHMS, type Algorithm } from '../options.js'
import { ALGORITHM_BY_CURVE, fitsAlgorithm, importPublicKey, isPublicSigningJwk } from './jwk.js'

/** The public members of a signing key's JWK, with the one algorithm that it may verify. */
export type SigningJwk = JsonWebKey & { kid: string; alg: Algorithm }

export interface SigningKey {
  /** Identifies the key by its content, so the id is the same in every realm that lists the key. */
  readonly contentId: string
  readonly kid: string
  readonly alg: Algorithm
  /** Returns the claims, unchecked, if this key signed the JWS. */
  readonly verify: (jws: string) => Json | undefined
  /**
   * Set when the realm stops listing the key, which invalidates the cached tokens that the key
   * signed.
   */
  removed: boolean
}

/**
 * Extracts the public members of a JWK, or returns `undefined` unless it is a usable signing key.
 * Keycloak also lists an encryption key.
 */
export function toSigningJwk(jwk: unknown): SigningJwk | undefined {
  if (!isObject(jwk) || !isNonEmptyString(jwk.kid) || !isPublicSigningJwk(jwk)) return undefined
  const { kid, kty, n, e, crv, x, y } = jwk as JsonWebKey & { kid: string }
  // `alg` is optional in a JWK. Without it, the key's type or curve determines the algorithm.
  const algorithmName =
    jwk.alg ?? (kty === 'RSA' ? 'RS256' : isNonEmptyString(crv) && ALGORITHM_BY_CURVE[crv])
  const alg = ALGORITHMS.find((supported) => supported === algorithmName)
  return alg && { kid, alg, kty, n, e, crv, x, y }
}

/**
 * Converts a JWK to a key that verifies signatures. Returns `undefined` for a key that is invalid,
 * too short, or wrong for its algorithm.
 */
export function importSigningKey(jwk: SigningJwk, contentId: string): SigningKey | undefined {
  const key = importPublicKey(jwk)
  if (!key || !fitsAlgorithm(jwk, key, jwk.alg)) return undefined
  const pem = key.export({ type: 'spki', format: 'pem' }).toString()

  let verifier: JWT | undefined
  const verify = (jws: string): Json | undefined => {
    const jwt = (verifier ??= createVerifier(pem, jwk.alg))
    try {
      return withoutStackTraces(() => jwt.verify<Json>(jws))
    } catch {
      return undefined
    }
  }
  return { contentId, kid: jwk.kid, alg: jwk.alg, verify, removed: false }
}

/**
 * Creates a verifier for one key. If a key is passed with each call, @fastify/jwt parses that key
 * every time. So each key in use gets its own Fastify instance with the key preset. That instance
 * never listens, and cannot conflict with the app's own registration of @fastify/jwt.
 */
function createVerifier(pem: string, algorithm: Algorithm): JWT {
  const instance = Fastify()
  const options = {
    secret: { public: pem },
    // `exp` and `nbf` are checked with the other claims, in token/claim-checks.ts.
    verify: { algorithms: [algorithm], ignoreExpiration: true, ignoreNotBefore: true },
  }
  // The @fastify/jwt plugin is synchronous, so it is called directly. `register` would delay the
  // first token.
  fastifyJwt(instance, options, (error) => {
    if (error) throw error
  })
  return instance.jwt
}
