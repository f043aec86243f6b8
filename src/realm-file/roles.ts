import type { Json } from '../lib/json.js'
import type { Role } from '../principal.js'
import { BUILT_IN_CLIENT_ROLES, BUILT_IN_REALM_ROLES, DEFAULT_ACCOUNT_ROLES } from './built-ins.js'
import type { RealmJson, RoleJson } from './representation.js'

/** A role as a key of sets and maps. No name holds a NUL, so the two kinds cannot be confused. */
export type RoleId = string

export const idOf = (role: Role): RoleId => (typeof role === 'string' ? role : `${role.client}\0${role.name}`)

export function roleOf(id: RoleId): Role {
  const [client = '', name] = id.split('\0')
  return name === undefined ? id : { client, name }
}

export function idsOf(realmRoles: readonly string[] = [], clientRoles: Record<string, string[] | undefined> = {}): RoleId[] {
  return [...realmRoles, ...Object.entries(clientRoles).flatMap(([client, names = []]) => names.map((name) => idOf({ client, name })))]
}

/** Each role of a realm, with the roles that it includes directly. */
export type RoleGraph = Map<RoleId, RoleId[]>

export const defaultRoleOf = (json: RealmJson): string => json.defaultRole?.name ?? `default-roles-${json.realm.toLowerCase()}`

export function buildRoleGraph(json: RealmJson): RoleGraph {
  const graph: RoleGraph = new Map()
  const include = (id: RoleId, included: readonly RoleId[] = []): void => void graph.set(id, [...(graph.get(id) ?? []), ...included])
  const declare = (roles: readonly RoleJson[] = [], client?: string): void => {
    for (const { name, composites } of roles)
      include(idOf(client === undefined ? name : { client, name }), idsOf(composites?.realm, composites?.client))
  }
  const declares = (clientId: string): boolean => json.clients?.some((client) => client.clientId === clientId) === true
  const declaresRole = (name: string): boolean => json.roles?.realm?.some((role) => role.name === name) === true

  declare(json.roles?.realm)
  for (const [client, roles] of Object.entries(json.roles?.client ?? {})) declare(roles, client)
  for (const [client, roles] of Object.entries(BUILT_IN_CLIENT_ROLES)) if (!declares(client)) declare(roles, client)

  // Keycloak puts in the default role what it had to make itself, and what the lists of versions before 13 name.
  const made = [...BUILT_IN_REALM_ROLES.filter((name) => !declaresRole(name)), ...(json.defaultRoles ?? [])]
  const ofClients = (json.clients ?? []).flatMap(({ clientId, defaultRoles }) => idsOf([], { [clientId]: defaultRoles }))
  const defaults = [...made, ...ofClients, ...(declares('account') ? [] : idsOf([], { account: DEFAULT_ACCOUNT_ROLES }))]
  include(defaultRoleOf(json), defaults)

  // A role that is only granted or mapped somewhere is made on import.
  const mention = (ids: readonly RoleId[]): void => ids.forEach((id) => graph.has(id) || graph.set(id, []))
  mention(defaults)
  for (const { realmRoles, clientRoles } of json.users ?? []) mention(idsOf(realmRoles, clientRoles))
  const groups = [...(json.groups ?? []), ...(json.organizations ?? []).flatMap((each) => each.groups ?? [])]
  for (const { realmRoles, clientRoles, subGroups = [] } of groups) {
    mention(idsOf(realmRoles, clientRoles))
    groups.push(...subGroups)
  }
  for (const { roles } of json.scopeMappings ?? []) mention(idsOf(roles))
  for (const [client, mappings = []] of Object.entries(json.clientScopeMappings ?? {})) {
    for (const { roles } of mappings) mention(idsOf([], { [client]: roles }))
  }
  return graph
}

/** The roles and all that they include. Cycles are legal. */
export function expand(graph: RoleGraph, ids: Iterable<RoleId>): Set<RoleId> {
  const all = new Set(ids)
  for (const id of all) for (const included of graph.get(id) ?? []) all.add(included)
  return all
}

/** `realm_access` and `resource_access`, each only if it has a role. */
export function roleClaims(ids: Iterable<RoleId>): Json {
  const roles = [...ids].map(roleOf)
  const ofRealm = roles.filter((role) => typeof role === 'string')
  const ofClients = new Map<string, { roles: string[] }>()
  for (const role of roles)
    if (typeof role !== 'string') ofClients.set(role.client, { roles: [...(ofClients.get(role.client)?.roles ?? []), role.name] })
  return {
    ...(ofRealm.length > 0 && { realm_access: { roles: ofRealm } }),
    ...(ofClients.size > 0 && { resource_access: Object.fromEntries(ofClients) }),
  }
}
