// The test issuer's routes that a client calls: discovery, keys, tokens, UserInfo, introspection and logout.
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import type { Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { hasOrganizationMapper } from '../../realm/model/token-simulation.js'
import { introspectedClaims, userInfoClaims } from './claims.js'
import { authenticateClient, type CallingClient } from './client-auth.js'
import { REQUEST_URI_PREFIX } from './logins.js'
import { invalidGrant, OAuthError } from './oauth-error.js'
import { bearerTokenOf, formOf } from './request.js'
import type { IssuerState, StateOf } from './state.js'
import { GRANT_TYPES, handleGrant } from './token-endpoint.js'

type Handler = (
  state: IssuerState,
  caller: CallingClient,
  form: URLSearchParams,
  reply: FastifyReply,
) => unknown

const PROTOCOL = '/protocol/openid-connect'

/** `app` has the realm's path as its prefix. */
export function clientRoutes(app: FastifyInstance, stateOf: StateOf): void {
  app.get('/.well-known/openid-configuration', async (request) =>
    discoveryDocument(stateOf(request).url),
  )
  app.get(`${PROTOCOL}/certs`, async (request) => ({ keys: stateOf(request).tokens.publicKeys }))
  app.route({
    method: ['GET', 'POST'],
    url: `${PROTOCOL}/userinfo`,
    handler: async (request, reply) => userInfo(stateOf(request), request, reply),
  })
  const handlers = {
    token: handleGrant,
    'token/introspect': introspect,
    logout,
    revoke,
    'ext/par/request': push,
  }
  for (const [path, handle] of Object.entries<Handler>(handlers)) {
    app.post(`${PROTOCOL}/${path}`, async (request, reply) => {
      const [state, form] = [stateOf(request), formOf(request)]
      const caller = await authenticateClient(state.realm, form, request.headers.authorization)
      return handle(state, caller, form, reply)
    })
  }
}

function discoveryDocument(issuer: string): Json {
  const base = issuer + PROTOCOL
  return {
    issuer,
    jwks_uri: `${base}/certs`,
    authorization_endpoint: `${base}/auth`,
    token_endpoint: `${base}/token`,
    introspection_endpoint: `${base}/token/introspect`,
    userinfo_endpoint: `${base}/userinfo`,
    end_session_endpoint: `${base}/logout`,
    revocation_endpoint: `${base}/revoke`,
    pushed_authorization_request_endpoint: `${base}/ext/par/request`,
    grant_types_supported: GRANT_TYPES,
    response_types_supported: ['code'],
    response_modes_supported: ['query', 'fragment'],
    subject_types_supported: ['public'],
    code_challenge_methods_supported: ['S256'],
    id_token_signing_alg_values_supported: ['RS256'],
    authorization_response_iss_parameter_supported: true,
  }
}

function userInfo(state: IssuerState, request: FastifyRequest, reply: FastifyReply): Json {
  const found = state.tokens.findActive(
    bearerTokenOf(request) ?? formOf(request).get('access_token'),
    'access',
  )
  if (found?.grant.scopes.includes('openid')) return userInfoClaims(state, found.grant)
  const error = found
    ? new OAuthError(403, 'insufficient_scope', 'The token lacks the scope openid')
    : new OAuthError(401, 'invalid_token', 'The token is missing or not active')
  reply.header('www-authenticate', `Bearer error="${error.error}"`)
  throw error
}

/** RFC 7662. As in Keycloak, a token is active only for a client in its audience. */
function introspect(
  state: IssuerState,
  { id, client, isPublic }: CallingClient,
  form: URLSearchParams,
): Json {
  if (isPublic) throw new OAuthError(403, 'invalid_request', 'Client not allowed.')
  const found = state.tokens.findActive(form.get('token'))
  if (!found) return { active: false }
  const { type, grant, claims: issued } = found
  if (type !== 'access') {
    return grant.clientId === id ? { ...issued, active: true } : { active: false }
  }
  const rebuilt = introspectedClaims(state, grant, issued)
  // Keycloak reports organizations only to a client that has their scope itself.
  const seesOrganizations =
    !client || [...client.defaultScopes, ...client.optionalScopes].some(hasOrganizationMapper)
  const claims: Json = {
    ...rebuilt,
    ...(!seesOrganizations && { organization: undefined }),
    ...grant.overrides,
  }
  if (!toList(claims.aud).includes(id)) return { active: false }
  return {
    ...claims,
    client_id: claims.azp,
    username: grant.session.account.username,
    token_type: 'Bearer',
    active: true,
  }
}

/** Keycloak's own logout by refresh token, which also succeeds for a session that has ended. */
const logout: Handler = ({ tokens, directory }, { id }, form, reply) => {
  const grant = tokens.find(form.get('refresh_token'), 'refresh')?.grant
  if (grant?.clientId !== id) throw invalidGrant('Invalid refresh token')
  directory.endSession(grant.session)
  return reply.code(204).send()
}

/** RFC 7009. A refresh token takes the access tokens of its grant with it. */
const revoke: Handler = ({ tokens, directory }, { id }, form, reply) => {
  const found = tokens.find(form.get('token'))
  if (found?.grant.clientId === id) {
    if (found.type === 'refresh') found.grant.isRevoked = true
    tokens.revoke(form.get('token') ?? '')
    directory.saveUserEvent('REVOKE_GRANT', found.grant.session, { token_id: found.claims.jti })
  }
  return reply.send()
}

/** RFC 9126. The redirect URI is checked again when a browser brings the request. */
const push: Handler = ({ logins }, { id }, form, reply) => {
  form.set('client_id', id)
  const request = { ...logins.parse(form, false), isPushed: true }
  const problem = logins.findProblem(request)
  if (problem) throw problem
  return reply
    .code(201)
    .send({ request_uri: REQUEST_URI_PREFIX + logins.hold(request), expires_in: 60 })
}
