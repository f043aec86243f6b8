// Computes the access token that Keycloak would issue: first its client scopes, then its roles, and
// then the claims that its mappers write.
import type { Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import type { TokenUser } from './attributes.js'
import { ORGANIZATION_GROUP_MAPPER, ORGANIZATION_MEMBERSHIP_MAPPER } from './built-ins.js'
import { setClaim, type MapperConfig } from './claim-values.js'
import { mappersOf, type Client, type ClientScope } from './clients.js'
import { ALWAYS_APPLIED_MAPPERS, MAPPERS, DEFAULT_ON_MAPPERS, type TokenDraft } from './mappers.js'
import { effectiveRoles, type RealmModel } from './model.js'
import { selectMemberships, organizationClaim } from './organizations.js'
import type { MapperJson } from './representation.js'
import type { RoleId } from './roles.js'

/** Keycloak's defaults for a realm that does not set these lifespans. */
const DEFAULT_TOKEN_LIFESPAN_SECONDS = 300
const DEFAULT_SESSION_LIFESPAN_SECONDS = 36_000
/** A negative lifespan sets no limit. */
const NO_LIMIT = -1

/** Describes a token to simulate. */
export interface Issuance {
  readonly client: Client
  readonly tokenUser: TokenUser
  /** The value of the `sub` claim. */
  readonly subject: string
  /** The optional client scopes that are requested, and scope values such as `organization:*`. */
  readonly requestedScopes?: readonly string[]
  /**
   * Whether to return the claims that introspection would return. This matters only for a
   * lightweight token, from which Keycloak omits most claims.
   */
  readonly introspected?: boolean
  /** Whether to return the claims of the UserInfo endpoint instead. */
  readonly isForUserInfo?: boolean
  /** The name of the level that the user has reached. Default: that of an ordinary sign-in. */
  readonly acr?: string
  readonly sessionNotes?: ReadonlyMap<string, string>
}

/** Returns the token's claims, except the issuer, the timestamps, and the token and session ids. */
export function mappedClaims(realm: RealmModel, issuance: Issuance): Json {
  const { client, tokenUser, subject, requestedScopes = [] } = issuance
  const userRoles = effectiveRoles(realm, tokenUser)
  const requestedOptionalScopes = client.optionalScopes.filter(
    (scope) =>
      requestedScopes.includes(scope.name) || requestedOrganizations(scope, issuance).length > 0,
  )
  // An optional organization scope has no effect while the realm has organizations switched off.
  const isDisabledOrganizationScope = (scope: ClientScope): boolean =>
    realm.json.organizationsEnabled !== true &&
    requestedOptionalScopes.includes(scope) &&
    hasOrganizationMapper(scope)
  const scopes = [...client.defaultScopes, ...requestedOptionalScopes].filter(
    (scope) => isScopePermitted(scope, userRoles) && !isDisabledOrganizationScope(scope),
  )
  // With "Full scope allowed" on, the client has no list of roles, and every role is in scope.
  // Otherwise a role needs a role scope mapping on the client or on one of the token's scopes.
  const isRoleInScope = (id: RoleId): boolean =>
    client.rolesInScope === undefined ||
    client.rolesInScope.has(id) ||
    scopes.some((scope) => scope.rolesInScope.has(id))
  // A token without a session has `sub` even if the client has no subject mapper.
  const claims: Json = { ...(!hasSession(client, tokenUser) && { sub: subject }), azp: client.id }
  const draft: TokenDraft = {
    realm,
    client,
    user: tokenUser,
    subject,
    acr: issuance.acr,
    sessionNotes: issuance.sessionNotes,
    claims,
    roles: new Set([...userRoles].filter(isRoleInScope)),
  }

  const mappers = [...scopes.flatMap((scope) => scope.mappers), ...client.mappers].filter(
    (mapper) => isMapperEnabled(mapper, issuance),
  )
  for (const [type, apply] of Object.entries(MAPPERS)) {
    for (const { protocolMapper, config = {} } of mappers) {
      if (protocolMapper === type) apply(draft, config)
    }
  }
  mapOrganizations(draft, issuance, scopes, mappers)

  const audiences = toList(claims.aud)
  const scopeValues = scopes.flatMap((scope) =>
    scope.listedInToken ? scopeValuesFor(scope, issuance) : [],
  )
  return {
    ...claims,
    ...(audiences.length === 1 && { aud: audiences[0] }),
    typ:
      client.json.attributes?.['token.response.type.bearer.lower-case'] === 'true'
        ? 'bearer'
        : 'Bearer',
    scope: [...(requestedScopes.includes('openid') ? ['openid'] : []), ...scopeValues].join(' '),
  }
}

/**
 * Whether the token belongs to a Keycloak session. A user's token always does. A service account
 * gets a session only if its client uses refresh tokens for client credentials.
 */
export const hasSession = ({ json }: Client, { serviceAccountOf }: TokenUser): boolean =>
  serviceAccountOf === undefined ||
  json.attributes?.['client_credentials.use_refresh_token'] === 'true'

/** Returns the access token's lifespan in seconds, capped by the session's maximum lifespan. */
export function lifespanOf({ json }: RealmModel, { json: { attributes = {} } }: Client): number {
  const clientLifespan = attributes['access.token.lifespan']?.trim()
  const clientSessionLifespan =
    Number(attributes['client.session.max.lifespan']) || json.clientSessionMaxLifespan
  const limits = [
    clientLifespan
      ? Number(clientLifespan)
      : (json.accessTokenLifespan ?? DEFAULT_TOKEN_LIFESPAN_SECONDS),
    json.ssoSessionMaxLifespan || DEFAULT_SESSION_LIFESPAN_SECONDS,
    clientSessionLifespan || NO_LIMIT,
  ]
  return Math.min(...limits.filter((seconds) => seconds >= 0))
}

/** A client scope with role scope mappings applies only to a user who has one of those roles. */
const isScopePermitted = (scope: ClientScope, userRoles: ReadonlySet<RoleId>): boolean =>
  scope.rolesInScope.size === 0 || [...scope.rolesInScope].some((id) => userRoles.has(id))

function isMapperEnabled(
  { protocolMapper: type = '', config = {} }: MapperJson,
  {
    client,
    introspected,
    isForUserInfo,
  }: Pick<Issuance, 'client' | 'introspected' | 'isForUserInfo'>,
): boolean {
  if (ALWAYS_APPLIED_MAPPERS.includes(type)) return true
  if (isForUserInfo) return (config['userinfo.token.claim'] ?? config['id.token.claim']) === 'true'
  const inAccessToken = config['access.token.claim'] ?? String(DEFAULT_ON_MAPPERS.includes(type))
  if (!client.usesLightweightTokens) return inAccessToken === 'true'
  return (
    config['lightweight.claim'] === 'true' ||
    (introspected === true && (config['introspection.token.claim'] ?? inAccessToken) === 'true')
  )
}

/** Returns every mapper that can write into the client's access tokens, or their introspection. */
export const activeMappersOf = (client: Client): MapperJson[] =>
  mappersOf(client).filter((mapper) => isMapperEnabled(mapper, { client, introspected: true }))

export const hasOrganizationMapper = ({ mappers }: ClientScope): boolean =>
  mappers.some(({ protocolMapper }) => protocolMapper === ORGANIZATION_MEMBERSHIP_MAPPER)

/**
 * Returns the aliases in the requested scopes: `acme` for `organization:acme`, and `*` for
 * `organization:*`. Keycloak drops a value that matches none of the user's organizations.
 */
function requestedOrganizations(
  scope: ClientScope,
  { requestedScopes = [], tokenUser: { organizationMemberships = [] } }: Issuance,
): string[] {
  if (organizationMemberships.length === 0 || !hasOrganizationMapper(scope)) return []
  const aliases = requestedScopes.flatMap((value) =>
    value.startsWith(`${scope.name}:`) ? value.slice(scope.name.length + 1) : [],
  )
  return aliases.filter((alias) => selectMemberships(organizationMemberships, [alias]).length > 0)
}

/** Returns what a client scope adds to the token's `scope` claim. */
function scopeValuesFor(scope: ClientScope, issuance: Issuance): string[] {
  const aliases = requestedOrganizations(scope, issuance)
  return aliases.length > 0 ? aliases.map((alias) => `${scope.name}:${alias}`) : [scope.name]
}

/** Writes the organization claim, if the token's client scopes have a mapper for it. */
function mapOrganizations(
  { claims, realm, user }: TokenDraft,
  issuance: Issuance,
  scopes: readonly ClientScope[],
  mappers: readonly MapperJson[],
): void {
  const configOf = (type: string): MapperConfig | undefined =>
    mappers.find(({ protocolMapper }) => protocolMapper === type)?.config
  const scope = scopes.find(hasOrganizationMapper)
  const config = configOf(ORGANIZATION_MEMBERSHIP_MAPPER)
  if (!scope || !config) return
  const organizationMemberships = selectMemberships(
    user.organizationMemberships ?? [],
    requestedOrganizations(scope, issuance),
  )
  setClaim(
    claims,
    config['claim.name'],
    organizationClaim(
      organizationMemberships,
      config,
      configOf(ORGANIZATION_GROUP_MAPPER),
      realm.roles,
    ),
  )
}
