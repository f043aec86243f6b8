import type { Json } from '../lib/json.js'
import type { Role } from '../principal.js'
import { BUILT_IN_CLIENT_ROLES, DEFAULT_ACCOUNT_ROLES } from './built-ins.js'
import type { RealmJson, RoleJson } from './representation.js'

/** A role as a key of sets and maps. No name holds a NUL, so the two kinds cannot be confused. */
export type RoleId = string

export const idOf = (role: Role): RoleId =>
  typeof role === 'string' ? role : `${role.client}\0${role.name}`

export function roleOf(id: RoleId): Role {
  const [client = '', name] = id.split('\0')
  return name === undefined ? id : { client, name }
}

/** Keycloak trims the names in a grant. */
export function grantedIds(...given: Parameters<typeof idsOf>): RoleId[] {
  return idsOf(...given).map((id) => id.replace(/\0\s+/, '\0').trim())
}

export function idsOf(
  realmRoles: readonly string[] = [],
  clientRoles: Record<string, string[] | undefined> = {},
): RoleId[] {
  return [
    ...realmRoles,
    ...Object.entries(clientRoles).flatMap(([client, names = []]) =>
      names.map((name) => idOf({ client, name })),
    ),
  ]
}

/** Each role of a realm, with the roles that it includes directly. */
export type RoleGraph = Map<RoleId, RoleId[]>

const declaresRole = (json: RealmJson, name: string): boolean =>
  json.roles?.realm?.some((role) => role.name === name) === true
const declaresClient = (json: RealmJson, id: string): boolean =>
  json.clients?.some(({ clientId }) => clientId === id) === true

/** Unless the file says which it is, Keycloak makes one under a name that is free. */
export function defaultRoleOf(json: RealmJson): string {
  const stem = `default-roles-${json.realm.toLowerCase()}`
  let name = stem
  for (let count = 1; declaresRole(json, name); count++) name = `${stem}-${count}`
  return json.defaultRole?.name ?? name
}

/** The roles that exist when Keycloak reads the composites. */
export function declaredRoles(json: RealmJson): RoleGraph {
  const graph: RoleGraph = new Map([[defaultRoleOf(json), []]])
  const declare = (roles: readonly RoleJson[] = [], client?: string): void => {
    for (const { name, composites } of roles)
      graph.set(
        idOf(client === undefined ? name : { client, name }),
        idsOf(composites?.realm, composites?.client),
      )
  }
  declare(json.roles?.realm)
  for (const [client, roles] of Object.entries(BUILT_IN_CLIENT_ROLES))
    if (!declaresClient(json, client)) declare(roles, client)
  for (const [client, roles] of Object.entries(json.roles?.client ?? {})) declare(roles, client)
  if (makesOfflineRole(json)) graph.set('offline_access', [])
  return graph
}

/** It then takes the place of a declared one. */
const makesOfflineRole = (json: RealmJson): boolean =>
  !declaresRole(json, 'offline_access') ||
  json.clientScopes?.some(({ name }) => name === 'offline_access') !== true

export function buildRoleGraph(json: RealmJson): RoleGraph {
  const graph = declaredRoles(json)
  // Versions before 13 list the default roles.
  const listed = [
    ...idsOf(json.defaultRoles),
    ...(json.clients ?? []).flatMap(({ clientId, defaultRoles }) =>
      idsOf([], { [clientId]: defaultRoles }),
    ),
  ]
  const defaults = [
    ...(json.defaultRole ? [] : listed),
    ...(makesOfflineRole(json) ? ['offline_access'] : []),
    ...(declaresClient(json, 'account') ? [] : idsOf([], { account: DEFAULT_ACCOUNT_ROLES })),
  ]

  // A role that is only granted or mapped somewhere is made on import.
  const mention = (ids: readonly RoleId[]): void =>
    ids.forEach((id) => graph.has(id) || graph.set(id, []))
  mention(defaults)
  for (const { realmRoles, clientRoles } of json.users ?? [])
    mention(grantedIds(realmRoles, clientRoles))
  const groups = [
    ...(json.groups ?? []),
    ...(json.organizations ?? []).flatMap((each) => each.groups ?? []),
  ]
  for (const { realmRoles, clientRoles, subGroups = [] } of groups) {
    mention(grantedIds(realmRoles, clientRoles))
    groups.push(...subGroups)
  }
  for (const { roles } of json.scopeMappings ?? []) mention(grantedIds(roles))
  for (const [client, mappings = []] of Object.entries(json.clientScopeMappings ?? {})) {
    for (const { roles } of mappings) mention(grantedIds([], { [client]: roles }))
  }
  for (const { clientId, authorizationServicesEnabled } of json.clients ?? [])
    if (authorizationServicesEnabled) mention(idsOf([], { [clientId]: ['uma_protection'] }))
  // This one is made last, and is a default role only then.
  if (!graph.has('uma_authorization')) defaults.push('uma_authorization')
  mention(defaults)
  return graph.set(defaultRoleOf(json), [...(graph.get(defaultRoleOf(json)) ?? []), ...defaults])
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
    if (typeof role !== 'string')
      ofClients.set(role.client, {
        roles: [...(ofClients.get(role.client)?.roles ?? []), role.name],
      })
  return {
    ...(ofRealm.length > 0 && { realm_access: { roles: ofRealm } }),
    ...(ofClients.size > 0 && { resource_access: Object.fromEntries(ofClients) }),
  }
}
