import fastifyJwt from '@fastify/jwt'
import Fastify from 'fastify'
import { exportSPKI, importJWK, type CryptoKey, type JWK } from 'jose'
import type { Algorithm } from '../options.js'
import { isObject, isText, limitStackTraces, type Json } from '../values.js'

const MIN_RSA_BITS = 2048

const ALGORITHM_OF_CURVE: Readonly<Record<string, Algorithm>> = {
  'P-256': 'ES256',
  'P-384': 'ES384',
  'P-521': 'ES512',
  Ed25519: 'EdDSA',
}

/** The public part of a JWK that may verify signatures, with the one algorithm that it is for. */
export type SigningJwk = JWK & { kid: string; alg: Algorithm }

export interface SigningKey {
  readonly kid: string
  readonly alg: Algorithm
  /** The payload of a JWS that this key signed; `undefined` for any other. No claim is judged. */
  readonly verify: (jws: string) => Json | undefined
  /** Set once the realm stops listing the key. Remembered tokens look here. */
  removed: boolean
}

/** Picks out signing keys. Keycloak lists an encryption key beside them. */
export function toSigningJwk(jwk: unknown, algorithms: readonly Algorithm[]): SigningJwk | undefined {
  if (!isObject(jwk) || !isText(jwk.kid) || (jwk.use ?? 'sig') !== 'sig') return undefined
  if (jwk.key_ops !== undefined && !(Array.isArray(jwk.key_ops) && jwk.key_ops.includes('verify'))) return undefined
  // With its private part published, anyone can sign.
  if (jwk.d !== undefined || (jwk.kty !== 'RSA' && jwk.kty !== 'EC' && jwk.kty !== 'OKP')) return undefined
  const stated = jwk.alg ?? (jwk.kty === 'RSA' ? 'RS256' : isText(jwk.crv) && ALGORITHM_OF_CURVE[jwk.crv])
  const alg = algorithms.find((allowed) => allowed === stated)
  const { kid, kty, n, e, crv, x, y } = jwk as JWK & { kid: string }
  return alg && { kid, alg, kty, n, e, crv, x, y }
}

/** Gives `undefined` for a key that is broken, too short, or not of its algorithm's type. */
export async function importSigningKey(jwk: SigningJwk): Promise<SigningKey | undefined> {
  // @fastify/jwt parses the key again on each call that names one. So each key gets an instance of its own, which
  // never listens and cannot collide with the host's copy of that plugin.
  const holder = Fastify()
  try {
    const key = (await importJWK(jwk, jwk.alg)) as CryptoKey
    const { modulusLength } = key.algorithm as { modulusLength?: number }
    if (modulusLength !== undefined && modulusLength < MIN_RSA_BITS) return undefined
    await holder.register(fastifyJwt, {
      secret: { public: await exportSPKI(key) },
      // Times are judged with the other claims, where a remembered token meets the same test.
      verify: { algorithms: [jwk.alg], ignoreExpiration: true, ignoreNotBefore: true },
    })
  } catch {
    return undefined
  }
  const { jwt } = holder
  const verify = (jws: string): Json | undefined => {
    // The stack trace of the library's error would cost a third as much as the signature check.
    const limit = limitStackTraces(0)
    try {
      return jwt.verify<Json>(jws)
    } catch {
      return undefined
    } finally {
      limitStackTraces(limit)
    }
  }
  return { kid: jwk.kid, alg: jwk.alg, verify, removed: false }
}
