// The signature, type and age of a DPoP proof (RFC 9449, section 4.2).
import { createPublicKey, verify, type JsonWebKey } from 'node:crypto'
import type { JWK, JWTPayload, ProtectedHeaderParameters } from 'jose'
import { ALGORITHMS } from '../keycloak/options.js'

/** The client's key has nothing to do with the realm's, so the `algorithms` option does not narrow these. */
export const PROOF_ALGORITHMS = [...ALGORITHMS, 'Ed25519']

export const MAX_PROOF_AGE_SECONDS = 60

const UNSIGNED_HEADER = Buffer.from('{"alg":"none"}').toString('base64url')

let jose: Promise<typeof import('jose')> | undefined

/** Throws if the proof is not signed by the public key in its own header, or is too old. */
export async function readProof(
  proof: string,
  toleranceSeconds: number,
): Promise<{ claims: JWTPayload; thumbprint: string }> {
  // Loaded with the first proof, since most apps never see one.
  const { calculateJwkThumbprint, decodeProtectedHeader, EmbeddedJWK, jwtVerify, UnsecuredJWT } =
    await (jose ??= import('jose'))
  const times = {
    maxTokenAge: MAX_PROOF_AGE_SECONDS,
    clockTolerance: toleranceSeconds,
    currentDate: new Date(Date.now()),
  }
  const header = decodeProtectedHeader(proof)
  const { jwk = {} } = header
  const { payload } =
    jwk.crv === 'Ed448'
      ? UnsecuredJWT.decode(
          `${UNSIGNED_HEADER}.${payloadSignedWithEd448(proof, header, jwk)}.`,
          times,
        )
      : await jwtVerify(proof, EmbeddedJWK, {
          typ: 'dpop+jwt',
          algorithms: PROOF_ALGORITHMS,
          ...times,
        })
  return { claims: payload, thumbprint: await calculateJwkThumbprint(jwk) }
}

/** Keycloak binds tokens to Ed448 keys too, and jose has no such curve. So Node checks the signature, and jose only the times. */
function payloadSignedWithEd448(
  proof: string,
  { alg, typ, crit }: ProtectedHeaderParameters,
  jwk: JWK,
): string {
  if (
    alg !== 'EdDSA' ||
    typ !== 'dpop+jwt' ||
    crit !== undefined ||
    jwk.kty !== 'OKP' ||
    jwk.d !== undefined
  )
    throw new Error('not the header of a proof by a public Ed448 key')
  const [, signed = '', payload = '', signature = ''] =
    /^([\w-]+\.([\w-]+))\.([\w-]+)$/.exec(proof) ?? []
  const key = createPublicKey({ key: jwk as JsonWebKey, format: 'jwk' })
  if (!verify(null, Buffer.from(signed), key, Buffer.from(signature, 'base64url')))
    throw new Error('signature verification failed')
  return payload
}
