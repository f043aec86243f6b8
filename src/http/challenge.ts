import type { FastifyReply } from 'fastify'
import { scopesToRequest } from '../access/scopes.js'
import type { Refusal } from '../refusal.js'
import { PROOF_ALGORITHMS } from '../token/proof.js'
import { parseCredentials } from './credentials.js'
import { policyOfRequest } from './request-state.js'

export interface ChallengeSetup {
  /** The `Retry-After` value of a 503. */
  readonly retrySeconds: number
  /**
   * The URL of this API's protected resource metadata. It is set only with the `resourceUrl`
   * option, which also enables DPoP.
   */
  readonly metadataUrl: string | undefined
  /** The `resourceScopes` option: the OAuth scopes that a client should request for any route. */
  readonly resourceScopes: readonly string[]
}

/** The refusal codes that have an OAuth `error` value of their own. */
const OAUTH_ERRORS: Partial<Record<Refusal['code'], string>> = {
  proof_invalid: 'invalid_dpop_proof',
  step_up_required: 'insufficient_user_authentication',
}

/**
 * Sets the HTTP status of a refusal, and its `Retry-After` header (for a 503) or its
 * `WWW-Authenticate` challenge (for a 401 or 403). No other code writes these headers. The values
 * need no escaping, because each is fixed text or was validated at boot.
 *
 * See RFC 6750, section 3; RFC 9449, section 7; RFC 9470, section 3; and RFC 9728, section 5.1.
 */
export function setChallenge(
  reply: FastifyReply,
  refusal: Refusal,
  { retrySeconds, metadataUrl, resourceScopes }: ChallengeSetup,
): void {
  const { code, statusCode, message, challengeParams } = refusal
  reply.code(statusCode)
  if (statusCode === 503) {
    reply.header('retry-after', retrySeconds)
    return
  }

  const { scheme, ...parameters } = challengeParams ?? {}
  // A refusal sets `scheme` if the failed proof is a client certificate, not a DPoP proof.
  const isCertificateFailure = scheme !== undefined
  if (statusCode === 401 || parameters.scope) {
    parameters.scope = challengeScopes(reply, resourceScopes, parameters.scope)
  }
  const error =
    (isCertificateFailure ? undefined : OAUTH_ERRORS[code]) ??
    (statusCode === 403 ? 'insufficient_scope' : 'invalid_token')
  // A request without credentials gets no error code (RFC 6750, section 3.1).
  let errorParams =
    code === 'token_missing' ? '' : `, error="${error}", error_description="${message}"`
  for (const [name, value] of Object.entries(parameters)) {
    if (value) errorParams += `, ${name}="${value}"`
  }
  if (metadataUrl === undefined) {
    reply.header('www-authenticate', `Bearer realm="api"${errorParams}`)
    return
  }

  const bearerChallenge = `Bearer realm="api", resource_metadata="${metadataUrl}"`
  const dpopChallenge = `DPoP algs="${PROOF_ALGORITHMS.join(' ')}", resource_metadata="${metadataUrl}"`
  const wantsDpop =
    (code === 'proof_required' && !isCertificateFailure) ||
    parseCredentials(reply.request.headers.authorization)?.scheme === 'DPoP'
  reply.header(
    'www-authenticate',
    wantsDpop
      ? `${dpopChallenge}${errorParams}`
      : `${bearerChallenge}${errorParams}, ${dpopChallenge}`,
  )
}

/**
 * Returns the challenge's `scope` parameter. A client requests exactly the scopes that the
 * challenge names, so the parameter lists all that the client needs, not only the missing ones.
 */
function challengeScopes(
  { request }: FastifyReply,
  resourceScopes: readonly string[],
  missingScopes: string | undefined,
): string {
  const policy = policyOfRequest(request)
  return [
    ...new Set([
      ...resourceScopes,
      ...(policy ? scopesToRequest(policy) : []),
      ...(missingScopes?.split(' ') ?? []),
    ]),
  ].join(' ')
}
