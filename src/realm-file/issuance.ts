// The access token that Keycloak would issue: its scopes, its roles, and then its mappers.
import type { Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import type { Subject } from './attributes.js'
import { GROUP_MAPPER, MEMBERSHIP_MAPPER } from './built-ins.js'
import { setClaim, type Config } from './claim-values.js'
import type { Client, ClientScope } from './clients.js'
import { ALWAYS_APPLIED, MAPPERS, ON_BY_DEFAULT, type Draft } from './mappers.js'
import { effectiveRoles, type RealmModel } from './model.js'
import { chosen, organizationClaim } from './organizations.js'
import type { MapperJson } from './representation.js'
import type { RoleId } from './roles.js'

export interface Issuance {
  readonly client: Client
  readonly holder: Subject
  readonly subject: string
  /** The optional client scopes asked for, and words such as `organization:*`. */
  readonly requestedScopes?: readonly string[]
  /** Give the claims as introspection would, which fills in a lightweight token. */
  readonly introspected?: boolean
}

/** All claims but those of the moment: the issuer, the times and the ids of the token and its session. */
export function mappedClaims(realm: RealmModel, issuance: Issuance): Json {
  const { client, holder, subject, requestedScopes = [] } = issuance
  const held = effectiveRoles(realm, holder)
  const asked = client.optionalScopes.filter(
    (scope) => requestedScopes.includes(scope.name) || choicesFor(scope, issuance).length > 0,
  )
  const scopes = [...client.defaultScopes, ...asked].filter(
    (scope) =>
      isPermitted(scope, held) &&
      (realm.json.organizationsEnabled === true ||
        !asked.includes(scope) ||
        !givesOrganizations(scope)),
  )
  const inScope = (id: RoleId): boolean =>
    client.roles === undefined ||
    client.roles.has(id) ||
    scopes.some((scope) => scope.roles.has(id))
  // A token without a session has its subject with or without the mapper.
  const claims: Json = { ...(!hasSession(client, holder) && { sub: subject }), azp: client.id }
  const draft: Draft = {
    realm,
    client,
    holder,
    subject,
    claims,
    roles: new Set([...held].filter(inScope)),
  }

  const mappers = [...scopes.flatMap((scope) => scope.mappers), ...client.mappers].filter(
    (mapper) => isIncluded(mapper, issuance),
  )
  for (const [type, apply] of Object.entries(MAPPERS))
    for (const { protocolMapper, config = {} } of mappers)
      if (protocolMapper === type) apply(draft, config)
  mapOrganizations(draft, issuance, scopes, mappers)

  const audiences = toList(claims.aud)
  const words = scopes.flatMap((scope) => (scope.listedInToken ? wordsFor(scope, issuance) : []))
  return {
    ...claims,
    ...(audiences.length === 1 && { aud: audiences[0] }),
    typ:
      client.json.attributes?.['token.response.type.bearer.lower-case'] === 'true'
        ? 'bearer'
        : 'Bearer',
    scope: [...(requestedScopes.includes('openid') ? ['openid'] : []), ...words].join(' '),
  }
}

export const hasSession = ({ json }: Client, { serviceOf }: Subject): boolean =>
  serviceOf === undefined || json.attributes?.['client_credentials.use_refresh_token'] === 'true'

/** In seconds. No token outlasts its session. */
export function lifespanOf({ json }: RealmModel, { json: { attributes = {} } }: Client): number {
  const own = attributes['access.token.lifespan']?.trim()
  const ofClientSession =
    Number(attributes['client.session.max.lifespan']) || json.clientSessionMaxLifespan
  const limits = [
    own ? Number(own) : (json.accessTokenLifespan ?? 300),
    json.ssoSessionMaxLifespan || 36_000,
    ofClientSession || -1,
  ]
  return Math.min(...limits.filter((seconds) => seconds >= 0))
}

const isPermitted = (scope: ClientScope, held: ReadonlySet<RoleId>): boolean =>
  scope.roles.size === 0 || [...scope.roles].some((id) => held.has(id))

function isIncluded(
  { protocolMapper: type = '', config = {} }: MapperJson,
  { client, introspected }: Issuance,
): boolean {
  if (ALWAYS_APPLIED.includes(type)) return true
  const inAccessToken = config['access.token.claim'] ?? String(ON_BY_DEFAULT.includes(type))
  if (!client.lightweight) return inAccessToken === 'true'
  return (
    config['lightweight.claim'] === 'true' ||
    (introspected === true && (config['introspection.token.claim'] ?? inAccessToken) === 'true')
  )
}

export const givesOrganizations = ({ mappers }: ClientScope): boolean =>
  mappers.some(({ protocolMapper }) => protocolMapper === MEMBERSHIP_MAPPER)

/** What follows the colon in `organization:acme` or `organization:*`. Keycloak drops a word that gives this user nothing. */
function choicesFor(
  scope: ClientScope,
  { requestedScopes = [], holder: { memberships = [] } }: Issuance,
): string[] {
  if (memberships.length === 0 || !givesOrganizations(scope)) return []
  const choices = requestedScopes.flatMap((word) =>
    word.startsWith(`${scope.name}:`) ? word.slice(scope.name.length + 1) : [],
  )
  return choices.filter((choice) => chosen(memberships, [choice]).length > 0)
}

function wordsFor(scope: ClientScope, issuance: Issuance): string[] {
  const choices = choicesFor(scope, issuance)
  return choices.length > 0 ? choices.map((choice) => `${scope.name}:${choice}`) : [scope.name]
}

function mapOrganizations(
  { claims, realm, holder }: Draft,
  issuance: Issuance,
  scopes: readonly ClientScope[],
  mappers: readonly MapperJson[],
): void {
  const configOf = (type: string): Config | undefined =>
    mappers.find(({ protocolMapper }) => protocolMapper === type)?.config
  const [scope, config] = [scopes.find(givesOrganizations), configOf(MEMBERSHIP_MAPPER)]
  if (!scope || !config) return
  const memberships = chosen(holder.memberships ?? [], choicesFor(scope, issuance))
  setClaim(
    claims,
    config['claim.name'],
    organizationClaim(memberships, config, configOf(GROUP_MAPPER), realm.roles),
  )
}
