// The allow-lists for a client's attributes. Other attributes hold keys and secrets.
import { isObject, type Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { findUnfilledVariable } from './placeholders.js'

/** These shape tokens and grants, and make Keycloak call nobody. */
export const TOKEN_ATTRIBUTES = [
  'access.token.header.type.rfc9068',
  'access.token.lifespan',
  'access.token.signed.response.alg',
  'acr.loa.map',
  'client.session.idle.timeout',
  'client.session.max.lifespan',
  'client.use.lightweight.access.token.enabled',
  'client_credentials.use_refresh_token',
  'pkce.code.challenge.method',
  'require.pushed.authorization.requests',
  'standard.token.exchange.enabled',
  'token.response.type.bearer.lower-case',
  'use.refresh.tokens',
]

/** Every attribute that decides access or that `check` reads. None is confidential. */
export const PUBLIC_ATTRIBUTES = [
  ...TOKEN_ATTRIBUTES,
  'backchannel.logout.revoke.offline.tokens',
  'backchannel.logout.session.required',
  'backchannel.logout.url',
  'client.secret.authentication.allowed.method',
  'dpop.bound.access.tokens',
  'frontchannel.logout.url',
  'jwks.string',
  'jwks.url',
  'jwt.credential.certificate',
  'jwt.credential.issuer',
  'jwt.credential.kid',
  'jwt.credential.public.key',
  'jwt.credential.sub',
  'oauth2.device.authorization.grant.enabled',
  'oauth2.jwt.authorization.grant.enabled',
  'oidc.ciba.grant.enabled',
  'post.logout.redirect.uris',
  'realm_client',
  'saml_single_logout_service_url_post',
  'saml_single_logout_service_url_redirect',
  'tls.client.certificate.bound.access.tokens',
  'token.endpoint.auth.signing.alg',
  'use.jwks.string',
  'use.jwks.url',
  'x509.allow.regex.pattern.comparison',
  'x509.subjectdn',
]

/** What the console's export has in place of a secret. */
export const MASKED_SECRET = '**********'

export const isMasked = (secret: string): boolean => /^\*+$/.test(secret)

/** Whether a secret is only the stars of a console's export, or a placeholder that was not filled. */
export const isStandIn = (secret: string): boolean =>
  isMasked(secret) || findUnfilledVariable(secret) !== undefined

/** Drops a pairwise subject's salt. */
export function withoutSecretMappers<T extends Json>(owner: T): T {
  const protocolMappers = toList(owner.protocolMappers).map((mapper) =>
    isObject(mapper) && isObject(mapper.config)
      ? { ...mapper, config: { ...mapper.config, pairwiseSubAlgorithmSalt: undefined } }
      : mapper,
  )
  return { ...owner, protocolMappers }
}

/**
 * Drops a client's secrets. A secret that anyone could guess is masked, so that `check` can report
 * it. `isTested` tells the other attributes that a client policy tests.
 */
export const withoutSecrets = (
  { secret, attributes, ...client }: Json,
  isTested: (attribute: string) => boolean,
): Json => ({
  ...withoutSecretMappers(client),
  registrationAccessToken: undefined,
  secret: typeof secret === 'string' && isStandIn(secret) ? MASKED_SECRET : undefined,
  attributes: Object.fromEntries(
    Object.entries(isObject(attributes) ? attributes : {}).filter(
      ([name]) => PUBLIC_ATTRIBUTES.includes(name) || isTested(name),
    ),
  ),
})
