import type { FastifyReply } from 'fastify'
import { scopesToAskFor } from '../access/scopes.js'
import type { Refusal } from '../refusal.js'
import { PROOF_ALGORITHMS } from '../token/proof.js'
import { credentialsOf } from './credentials.js'
import { policyOfRequest } from './request-state.js'

export interface ChallengeSetup {
  readonly retrySeconds: number
  /** Set with `resourceUrl`, which also turns DPoP on. */
  readonly metadataUrl: string | undefined
  readonly resourceScopes: readonly string[]
}

const ERRORS: Partial<Record<Refusal['code'], string>> = {
  proof_invalid: 'invalid_dpop_proof',
  step_up_required: 'insufficient_user_authentication',
}

/**
 * The one place that writes a refusal's headers: RFC 6750, section 3; RFC 9449, section 7; RFC 9470, section 3; RFC 9728,
 * section 5.1. Every value is fixed text or was checked at boot.
 */
export function challenge(
  reply: FastifyReply,
  refusal: Refusal,
  { retrySeconds, metadataUrl, resourceScopes }: ChallengeSetup,
): void {
  const { code, statusCode, message, challengeParams } = refusal
  reply.code(statusCode)
  if (statusCode === 503) return void reply.header('retry-after', retrySeconds)

  const { scheme, ...parameters } = challengeParams ?? {}
  if (statusCode === 401 || parameters.scope)
    parameters.scope = allScopes(reply, resourceScopes, parameters.scope)
  const error =
    (scheme ? undefined : ERRORS[code]) ??
    (statusCode === 403 ? 'insufficient_scope' : 'invalid_token')
  let problem = code === 'token_missing' ? '' : `, error="${error}", error_description="${message}"`
  for (const [name, value] of Object.entries(parameters))
    if (value) problem += `, ${name}="${value}"`
  if (metadataUrl === undefined)
    return void reply.header('www-authenticate', `Bearer realm="api"${problem}`)

  const bearer = `Bearer realm="api", resource_metadata="${metadataUrl}"`
  const dpop = `DPoP algs="${PROOF_ALGORITHMS.join(' ')}", resource_metadata="${metadataUrl}"`
  const wantsDpop =
    (code === 'proof_required' && !scheme) ||
    credentialsOf(reply.request.headers.authorization)?.scheme === 'DPoP'
  reply.header('www-authenticate', wantsDpop ? `${dpop}${problem}` : `${bearer}${problem}, ${dpop}`)
}

/** A client asks for just what the challenge names, so that is all it needs, and not only what it lacks. */
function allScopes(
  { request }: FastifyReply,
  resourceScopes: readonly string[],
  lacking: string | undefined,
): string {
  const policy = policyOfRequest(request)
  return [
    ...new Set([
      ...resourceScopes,
      ...(policy ? scopesToAskFor(policy) : []),
      ...(lacking?.split(' ') ?? []),
    ]),
  ].join(' ')
}
