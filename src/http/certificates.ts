// RFC 8705, section 3. Only the thumbprint counts: the TLS handshake has shown that the client holds the key.
import { hash, X509Certificate } from 'node:crypto'
import type { TLSSocket } from 'node:tls'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import { isObject, type Json } from '../lib/json.js'
import { messageOf, show } from '../lib/show.js'
import { Refusal, type Reason } from '../refusal.js'

/** A list is what a repeated header gives, and refuses. */
export type ClientCertificate = (
  request: FastifyRequest,
) => string | readonly string[] | X509Certificate | undefined

type Token = { readonly claims: Json }

const THUMBPRINT = 'x5t#S256'

/** One certificate, or a chain that starts with it. Node joins repeated headers with a comma, which does not match. */
const PEM =
  /^\s*-----BEGIN CERTIFICATE-----([A-Za-z\d+/=\s]+)-----END CERTIFICATE-----[A-Za-z\d+/=\s-]*$/

export const isBoundToCertificate = ({ claims: { cnf } }: Token): boolean =>
  isObject(cnf) && cnf[THUMBPRINT] !== undefined

/** Whether a certificate is all that it needs. Keycloak types such a token `DPoP` if the client sent a proof too, but binds it to no key. */
export const needsOnlyCertificate = (token: Token): boolean =>
  isBoundToCertificate(token) && Object.keys(token.claims.cnf as object).length === 1

export const acceptsClientCertificates = (
  { server }: FastifyInstance,
  read: ClientCertificate | undefined,
): boolean => read !== undefined || (server as { requestCert?: boolean }).requestCert === true

const refuse = (code: 'proof_required' | 'proof_invalid', reason: Reason): Refusal =>
  new Refusal(
    code,
    { expected: 'the client certificate that the token is bound to', ...reason },
    { scheme: 'Bearer' },
  )

export const certificateRequired = (): Refusal =>
  refuse('proof_required', {
    actual: 'none',
    hint: 'The client must present it. This server needs https: { requestCert: true }, or behind a proxy the clientCertificate option.',
  })

export function checkCertificate(
  token: Token,
  request: FastifyRequest,
  read: ClientCertificate = ofSocket,
): Refusal | undefined {
  let der: Buffer | undefined
  try {
    der = derOf(read(request))
  } catch (error) {
    const hint =
      'clientCertificate must give a PEM string, plain or URL-encoded, an X509Certificate, or undefined.'
    return refuse('proof_invalid', { actual: messageOf(error), hint })
  }
  if (!der) return certificateRequired()
  const thumbprint = hash('sha256', der, 'base64url')
  if (thumbprint === (token.claims.cnf as Json)[THUMBPRINT]) return undefined
  const hint =
    'Get the token with the certificate that is sent here. A renewed certificate needs a new token.'
  return refuse('proof_invalid', { actual: `one with the thumbprint ${show(thumbprint)}`, hint })
}

const ofSocket: ClientCertificate = ({ raw }) =>
  (raw.socket as Partial<TLSSocket>).getPeerX509Certificate?.()

function derOf(given: unknown): Buffer | undefined {
  if (given === undefined || given === null || given === '') return undefined
  if (given instanceof X509Certificate) return given.raw
  if (given instanceof Promise) given.catch(() => undefined)
  if (typeof given !== 'string') throw new Error(`a value of type ${typeof given}`)
  // Some proxies encode as a form does, with a plus for a space.
  const base64 = PEM.exec(
    decodeURIComponent(given.replaceAll('+CERTIFICATE-', ' CERTIFICATE-')),
  )?.[1]
  if (base64 === undefined) throw new Error('text that is not one PEM certificate')
  return Buffer.from(base64, 'base64')
}
