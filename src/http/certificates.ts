// Certificate-bound access tokens (RFC 8705, section 3). Only the certificate's thumbprint is
// compared, because the TLS handshake has already proved that the client has the private key.
import { hash, X509Certificate } from 'node:crypto'
import type { TLSSocket } from 'node:tls'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import { isObject, type Json } from '../lib/json.js'
import { catchRejection } from '../lib/callbacks.js'
import { messageOf, show } from '../lib/show.js'
import { Refusal, type Reason } from '../refusal.js'

/**
 * Returns the client certificate of a request. The type allows an array so that the function can
 * return a header's value directly, but an array (a repeated header) is refused.
 */
export type ClientCertificate = (
  request: FastifyRequest,
) => string | readonly string[] | X509Certificate | undefined

type Token = { readonly claims: Json }

/** The field of the `cnf` (confirmation) claim that holds the certificate's SHA-256 thumbprint. */
const THUMBPRINT_FIELD = 'x5t#S256'

/**
 * Matches one PEM certificate or a chain, and captures the first certificate. Node joins repeated
 * headers with a comma, so a repeated header does not match.
 */
const PEM =
  /^\s*-----BEGIN CERTIFICATE-----([A-Za-z\d+/=\s]+)-----END CERTIFICATE-----[A-Za-z\d+/=\s-]*$/

export const isBoundToCertificate = ({ claims: { cnf } }: Token): boolean =>
  isObject(cnf) && cnf[THUMBPRINT_FIELD] !== undefined

/**
 * Whether the token is bound to a certificate and to nothing else. If the client also sent a DPoP
 * proof, Keycloak gives such a token the type `DPoP`, but does not bind it to a DPoP key.
 */
export const needsOnlyCertificate = (token: Token): boolean =>
  isBoundToCertificate(token) && Object.keys(token.claims.cnf as object).length === 1

/** Whether certificates can arrive, through the `clientCertificate` option or Node's TLS server. */
export const acceptsClientCertificates = (
  { server }: FastifyInstance,
  getCertificate: ClientCertificate | undefined,
): boolean =>
  getCertificate !== undefined || (server as { requestCert?: boolean }).requestCert === true

/** `scheme: 'Bearer'` keeps the `WWW-Authenticate` challenge from asking for a DPoP proof. */
const refuse = (code: 'proof_required' | 'proof_invalid', reason: Reason): Refusal =>
  new Refusal(
    code,
    { expected: 'the client certificate that the token is bound to', ...reason },
    { scheme: 'Bearer' },
  )

export const certificateRequired = (): Refusal =>
  refuse('proof_required', {
    actual: 'none',
    hint: 'The client must present its certificate. Create the Fastify server with https: { requestCert: true }. If a proxy terminates TLS, set the clientCertificate option instead.',
  })

/** Returns a refusal unless the request came with the certificate that `token` names. */
export function checkCertificate(
  token: Token,
  request: FastifyRequest,
  getCertificate: ClientCertificate = certificateFromSocket,
): Refusal | undefined {
  let der: Buffer | undefined
  try {
    der = toDer(getCertificate(request))
  } catch (error) {
    const hint =
      'The function in the clientCertificate option must return a PEM string (plain or URL-encoded), an X509Certificate, or undefined.'
    return refuse('proof_invalid', { actual: messageOf(error), hint })
  }
  if (!der) return certificateRequired()
  const thumbprint = hash('sha256', der, 'base64url')
  if (thumbprint === (token.claims.cnf as Json)[THUMBPRINT_FIELD]) return undefined
  const hint =
    'Use the same certificate to get the token from Keycloak and to call this API. A renewed certificate needs a new token.'
  return refuse('proof_invalid', {
    actual: `a certificate with the thumbprint ${show(thumbprint)}`,
    hint,
  })
}

const certificateFromSocket: ClientCertificate = ({ raw }) =>
  (raw.socket as Partial<TLSSocket>).getPeerX509Certificate?.()

/**
 * Returns the certificate's binary (DER) encoding, or `undefined` if there is no certificate.
 * Throws for any other value, with a message that describes the value for the log.
 */
function toDer(certificate: unknown): Buffer | undefined {
  if (certificate === undefined || certificate === null || certificate === '') return undefined
  if (certificate instanceof X509Certificate) return certificate.raw
  catchRejection(certificate)
  if (typeof certificate !== 'string') throw new Error(`a value of type ${typeof certificate}`)
  // Some proxies use form encoding, which writes a space as a plus sign.
  const base64 = PEM.exec(
    decodeURIComponent(certificate.replaceAll('+CERTIFICATE-', ' CERTIFICATE-')),
  )?.[1]
  if (base64 === undefined) throw new Error('text that is not one PEM certificate')
  return Buffer.from(base64, 'base64')
}
