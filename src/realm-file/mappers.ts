import { isObject, type Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import { GROUP_MAPPER, MEMBERSHIP_MAPPER } from './built-ins.js'
import type { Client, ClientScope } from './clients.js'
import { effectiveRoles, type Holder, type RealmModel } from './model.js'
import { chosen, organizationClaim } from './organizations.js'
import type { MapperJson, UserJson } from './representation.js'
import { idOf, roleOf, type RoleId } from './roles.js'

export interface Issuance {
  readonly client: Client
  readonly holder: Holder & { readonly username?: string; readonly json?: UserJson; readonly serviceOf?: string }
  readonly subject: string
  /** The optional client scopes asked for, and words such as `organization:*`. */
  readonly requestedScopes?: readonly string[]
  /** Give the claims as introspection would, which fills in a lightweight token. */
  readonly introspected?: boolean
}

type Config = NonNullable<MapperJson['config']>

interface Draft extends Issuance {
  readonly claims: Json
  readonly audiences: Set<string>
  readonly roles: Set<RoleId>
}

/** The claims that Keycloak's mappers would put in an access token. Scripts and other providers' mappers are not run. */
export function mappedClaims(realm: RealmModel, issuance: Issuance): Json {
  const { client, holder, requestedScopes = [] } = issuance
  const held = effectiveRoles(realm, holder)
  const asked = client.optionalScopes.filter((scope) => requestedScopes.includes(scope.name) || choicesFor(scope, issuance).length > 0)
  const scopes = [...client.defaultScopes, ...asked].filter((scope) => isPermitted(scope, held))
  const inScope = (id: RoleId): boolean => client.roles === undefined || client.roles.has(id) || scopes.some((scope) => scope.roles.has(id))
  const draft: Draft = { ...issuance, claims: {}, audiences: new Set(), roles: new Set([...held].filter(inScope)) }

  const mappers = [...scopes.flatMap((scope) => scope.mappers), ...(client.json.protocolMappers ?? [])]
  for (const [type, apply] of Object.entries(MAPPERS)) {
    for (const { protocolMapper, config = {} } of mappers) {
      if (protocolMapper === type && (ALWAYS_APPLIED.includes(type) || isIncluded(type, config, issuance))) apply(draft, config)
    }
  }
  mapOrganizations(draft, scopes, mappers, realm)
  const audiences = [...draft.audiences]
  return {
    // A service account's token has its subject with or without the mapper.
    ...(holder.serviceOf !== undefined && { sub: issuance.subject }),
    ...draft.claims,
    ...(audiences.length > 0 && { aud: audiences.length === 1 ? audiences[0] : audiences }),
    azp: client.id,
    scope: scopes.flatMap((scope) => (scope.listedInToken ? wordsFor(scope, issuance) : [])).join(' '),
  }
}

export const givesOrganizations = ({ mappers }: ClientScope): boolean =>
  mappers.some(({ protocolMapper }) => protocolMapper === MEMBERSHIP_MAPPER)

/** What follows the colon in `organization:acme` or `organization:*`. Keycloak drops a word that gives this user nothing. */
function choicesFor(scope: ClientScope, { requestedScopes = [], holder: { memberships = [] } }: Issuance): string[] {
  if (memberships.length === 0 || !givesOrganizations(scope)) return []
  const choices = requestedScopes.flatMap((word) => (word.startsWith(`${scope.name}:`) ? word.slice(scope.name.length + 1) : []))
  return choices.filter((choice) => chosen(memberships, [choice]).length > 0)
}

function wordsFor(scope: ClientScope, issuance: Issuance): string[] {
  const choices = choicesFor(scope, issuance)
  return choices.length > 0 ? choices.map((choice) => `${scope.name}:${choice}`) : [scope.name]
}

function mapOrganizations(draft: Draft, scopes: readonly ClientScope[], mappers: readonly MapperJson[], realm: RealmModel): void {
  const configOf = (type: string): Config | undefined =>
    mappers.find(({ protocolMapper, config = {} }) => protocolMapper === type && isIncluded(type, config, draft))?.config
  const [scope, config] = [scopes.find(givesOrganizations), configOf(MEMBERSHIP_MAPPER)]
  if (!scope || !config) return
  const memberships = chosen(draft.holder.memberships ?? [], choicesFor(scope, draft))
  setClaim(draft.claims, config['claim.name'], organizationClaim(memberships, config, configOf(GROUP_MAPPER), realm.roles))
}

const isPermitted = (scope: ClientScope, held: ReadonlySet<RoleId>): boolean =>
  scope.roles.size === 0 || [...scope.roles].some((id) => held.has(id))

function isIncluded(type: string, config: Config, { client, introspected }: Issuance): boolean {
  const inAccessToken = config['access.token.claim'] ?? (type === 'oidc-audience-resolve-mapper' ? 'true' : 'false')
  if (!client.lightweight) return inAccessToken === 'true'
  return (
    config['lightweight.claim'] === 'true' || (introspected === true && (config['introspection.token.claim'] ?? inAccessToken) === 'true')
  )
}

const ALWAYS_APPLIED = ['oidc-role-name-mapper', 'oidc-hardcoded-role-mapper']

/** In the order in which Keycloak applies them. */
const MAPPERS: Record<string, (draft: Draft, config: Config) => void> = {
  'oidc-sub-mapper': ({ claims, subject }) => void (claims.sub = subject),
  'oidc-usermodel-property-mapper': mapAttribute,
  'oidc-usermodel-attribute-mapper': mapAttribute,
  'oidc-hardcoded-claim-mapper': ({ claims }, config) => setClaim(claims, config['claim.name'], config['claim.value']),
  'oidc-group-membership-mapper': ({ claims, holder }, config) =>
    addToClaim(
      claims,
      config['claim.name'],
      holder.groups.map((path) => (config['full.path'] === 'true' ? path : path.slice(path.lastIndexOf('/') + 1))),
    ),
  'oidc-audience-mapper': ({ audiences }, config) => {
    const audience = config['included.client.audience'] || config['included.custom.audience']
    if (audience) audiences.add(audience)
  },
  'oidc-role-name-mapper': ({ roles }, config) => {
    if (roles.delete(dottedRole(config.role))) roles.add(dottedRole(config['new.role.name']))
  },
  'oidc-hardcoded-role-mapper': ({ roles }, config) => void roles.add(dottedRole(config.role)),
  'oidc-audience-resolve-mapper': ({ audiences, roles, client }) => {
    for (const role of [...roles].map(roleOf)) if (typeof role !== 'string' && role.client !== client.id) audiences.add(role.client)
  },
  'oidc-usermodel-realm-role-mapper': ({ claims, roles }, config) => {
    const names = [...roles].map(roleOf).filter((role) => typeof role === 'string')
    addToClaim(
      claims,
      config['claim.name'],
      names.map((name) => (config['usermodel.realmRoleMapping.rolePrefix'] ?? '') + name),
    )
  },
  'oidc-usermodel-client-role-mapper': ({ claims, roles }, config) => {
    const only = config['usermodel.clientRoleMapping.clientId']
    for (const role of [...roles].map(roleOf)) {
      if (typeof role === 'string' || (only && only !== role.client)) continue
      const path = config['claim.name']?.replace('${client_id}', () => role.client.replaceAll('.', '\\.'))
      addToClaim(claims, path, [(config['usermodel.clientRoleMapping.rolePrefix'] ?? '') + role.name])
    }
  },
}

function mapAttribute({ claims, holder: { json, username } }: Draft, config: Config): void {
  const name = config['user.attribute'] ?? ''
  const attributes = new Map<string, unknown>([...Object.entries(json?.attributes ?? {}), ['username', username], ['email', json?.email]])
  const values = toList(attributes.get(name))
  setClaim(claims, config['claim.name'], config.multivalued === 'true' && values.length > 0 ? values : values[0])
}

/** Mappers spell a client role `<client>.<role>`. */
function dottedRole(text = ''): RoleId {
  const at = text.lastIndexOf('.')
  return at < 0 ? text : idOf({ client: text.slice(0, at), name: text.slice(at + 1) })
}

/** Dots nest, unless a backslash comes first. */
function placeOf(claims: Json, path: string): [parent: Json, name: string] {
  const names = path.split(/(?<!\\)\./).map((name) => name.replaceAll('\\.', '.'))
  const last = names.pop() ?? ''
  let parent = claims
  for (const name of names) {
    if (!Object.hasOwn(parent, name) || !isObject(parent[name]))
      Object.defineProperty(parent, name, { value: {}, enumerable: true, writable: true })
    parent = parent[name] as Json
  }
  return [parent, last]
}

function setClaim(claims: Json, path: string | undefined, value: unknown): void {
  if (!path || value === undefined) return
  const [parent, name] = placeOf(claims, path)
  parent[name] = value
}

function addToClaim(claims: Json, path: string | undefined, values: readonly string[]): void {
  if (!path || values.length === 0) return
  const [parent, name] = placeOf(claims, path)
  parent[name] = [...new Set([...(Array.isArray(parent[name]) ? (parent[name] as unknown[]) : []), ...values])]
}
