import type { Json } from '../../lib/json.js'
import type { Role } from '../../principal.js'
import { BUILT_IN_CLIENT_ROLES, DEFAULT_ACCOUNT_ROLES } from './built-ins.js'
import { parseVersion } from './legacy.js'
import type { RealmJson, RoleJson } from './representation.js'

/**
 * A role as a string, for use in sets and maps: a realm role's name, or `<client>\0<name>` for a
 * client role. No name contains a NUL character, so the two forms cannot collide.
 */
export type RoleId = string

export const roleIdOf = (role: Role): RoleId =>
  typeof role === 'string' ? role : `${role.client}\0${role.name}`

export function roleOf(id: RoleId): Role {
  const [client = '', name] = id.split('\0')
  return name === undefined ? id : { client, name }
}

/** Like `roleIdsOf`, but trims the role names, as Keycloak does when it grants or maps a role. */
export function grantedRoleIds(...roleNames: Parameters<typeof roleIdsOf>): RoleId[] {
  // A client role's name starts after the NUL character, so its leading spaces are removed there.
  return roleIdsOf(...roleNames).map((id) => id.replace(/\0\s+/, '\0').trim())
}

/** Returns the ids of realm roles and client roles. `clientRoles` is keyed by client id. */
export function roleIdsOf(
  realmRoles: readonly string[] = [],
  clientRoles: Record<string, string[] | undefined> = {},
): RoleId[] {
  return [
    ...realmRoles,
    ...Object.entries(clientRoles).flatMap(([client, names = []]) =>
      names.map((name) => roleIdOf({ client, name })),
    ),
  ]
}

/** Maps each role of a realm to the roles that it directly includes as a composite. */
export type RoleGraph = Map<RoleId, RoleId[]>

/** Keycloak 26.7, as `parseVersion` encodes it. */
const ORGANIZATION_ROLES_SINCE = 2607

const declaresRole = (json: RealmJson, name: string): boolean =>
  json.roles?.realm?.some((role) => role.name === name) === true
const declaresClient = (json: RealmJson, id: string): boolean =>
  json.clients?.some(({ clientId }) => clientId === id) === true

/**
 * Returns the name of the realm's default role. If the file does not set `defaultRole`, Keycloak
 * creates `default-roles-<realm>`, and adds a number if that name is taken.
 */
export function defaultRoleOf(json: RealmJson): string {
  const baseName = `default-roles-${json.realm.toLowerCase()}`
  let name = baseName
  for (let suffix = 1; declaresRole(json, name); suffix++) name = `${baseName}-${suffix}`
  return json.defaultRole?.name ?? name
}

/**
 * Returns the roles that a composite role can include. Keycloak resolves composites partway through
 * the import, when only these roles exist.
 */
export function declaredRoles(json: RealmJson): RoleGraph {
  const graph: RoleGraph = new Map([[defaultRoleOf(json), []]])
  const declare = (roles: readonly RoleJson[] = [], client?: string): void => {
    for (const { name, composites } of roles) {
      graph.set(
        roleIdOf(client === undefined ? name : { client, name }),
        roleIdsOf(composites?.realm, composites?.client),
      )
    }
  }
  declare(json.roles?.realm)
  for (const [client, roles] of Object.entries(BUILT_IN_CLIENT_ROLES)) {
    if (!declaresClient(json, client)) declare(roles, client)
  }
  for (const [client, roles] of Object.entries(json.roles?.client ?? {})) declare(roles, client)
  if (createsOfflineRole(json)) graph.set('offline_access', [])
  return graph
}

/**
 * Whether Keycloak creates the `offline_access` role, which replaces any role of that name in the
 * file.
 */
const createsOfflineRole = (json: RealmJson): boolean =>
  !declaresRole(json, 'offline_access') ||
  json.clientScopes?.some(({ name }) => name === 'offline_access') !== true

/** Returns every role that exists after the import, including those that Keycloak creates. */
export function buildRoleGraph(json: RealmJson): RoleGraph {
  const graph = declaredRoles(json)
  // Exports from before Keycloak 13 list default roles instead of using a composite role.
  const legacyDefaults = [
    ...roleIdsOf(json.defaultRoles),
    ...(json.clients ?? []).flatMap(({ clientId, defaultRoles }) =>
      roleIdsOf([], { [clientId]: defaultRoles }),
    ),
  ]
  // The roles that Keycloak adds to the realm's default role, which is a composite.
  const defaults = [
    ...(json.defaultRole ? [] : legacyDefaults),
    ...(createsOfflineRole(json) ? ['offline_access'] : []),
    ...(declaresClient(json, 'account') ? [] : roleIdsOf([], { account: DEFAULT_ACCOUNT_ROLES })),
  ]

  // On import, Keycloak creates any role that is granted or mapped without being declared.
  const ensureRoles = (ids: readonly RoleId[]): void => {
    for (const id of ids) if (!graph.has(id)) graph.set(id, [])
  }
  ensureRoles(defaults)
  for (const { realmRoles, clientRoles } of json.users ?? []) {
    ensureRoles(grantedRoleIds(realmRoles, clientRoles))
  }
  const groups = [
    ...(json.groups ?? []),
    ...(json.organizations ?? []).flatMap((organization) => organization.groups ?? []),
  ]
  // The loop also visits the subgroups that it appends.
  for (const { realmRoles, clientRoles, subGroups = [] } of groups) {
    ensureRoles(grantedRoleIds(realmRoles, clientRoles))
    groups.push(...subGroups)
  }
  for (const { roles } of json.scopeMappings ?? []) ensureRoles(grantedRoleIds(roles))
  for (const [client, mappings = []] of Object.entries(json.clientScopeMappings ?? {})) {
    for (const { roles } of mappings) ensureRoles(grantedRoleIds([], { [client]: roles }))
  }
  for (const { clientId, authorizationServicesEnabled } of json.clients ?? []) {
    if (authorizationServicesEnabled) ensureRoles(roleIdsOf([], { [clientId]: ['uma_protection'] }))
  }
  if ((parseVersion(json.keycloakVersion) ?? Infinity) < ORGANIZATION_ROLES_SINCE) {
    addOrganizationRoles(graph)
  }
  // Keycloak creates `uma_authorization` last, and makes it a default role only if it was missing.
  if (!graph.has('uma_authorization')) defaults.push('uma_authorization')
  ensureRoles(defaults)
  return graph.set(defaultRoleOf(json), [...(graph.get(defaultRoleOf(json)) ?? []), ...defaults])
}

/** The migration to Keycloak 26.7 adds these roles, and includes them in `realm-admin`. */
function addOrganizationRoles(graph: RoleGraph): void {
  const idOf = (name: string): RoleId => roleIdOf({ client: 'realm-management', name })
  const include = (name: string, included: readonly string[]): unknown =>
    graph.set(idOf(name), [...(graph.get(idOf(name)) ?? []), ...included.map(idOf)])
  const names = ['view-organizations', 'manage-organizations', 'query-organizations']
  for (const name of names) {
    include(name, name === 'view-organizations' ? ['query-organizations'] : [])
  }
  if (graph.has(idOf('realm-admin'))) include('realm-admin', names)
}

/** Returns the roles and every role that they include, transitively. Composites may form cycles. */
export function expandComposites(graph: RoleGraph, ids: Iterable<RoleId>): Set<RoleId> {
  const expanded = new Set(ids)
  // Iterating over a Set also visits the items that are added on the way.
  for (const id of expanded) for (const included of graph.get(id) ?? []) expanded.add(included)
  return expanded
}

/** Returns the names of the client roles among `ids`, keyed by client id. */
export function rolesByClient(ids: Iterable<RoleId>): Map<string, string[]> {
  const byClient = new Map<string, string[]>()
  for (const role of [...ids].map(roleOf)) {
    if (typeof role !== 'string') {
      const names = byClient.get(role.client) ?? []
      names.push(role.name)
      byClient.set(role.client, names)
    }
  }
  return byClient
}

/** Returns the `realm_access` and `resource_access` claims, omitting either if it has no roles. */
export function roleClaims(ids: Iterable<RoleId>): Json {
  const all = [...ids]
  const realmRoles = all.map(roleOf).filter((role) => typeof role === 'string')
  const access = [...rolesByClient(all)].map(([client, roles]) => [client, { roles }] as const)
  return {
    ...(realmRoles.length > 0 && { realm_access: { roles: realmRoles } }),
    ...(access.length > 0 && { resource_access: Object.fromEntries(access) }),
  }
}

const includersByGraph = new WeakMap<RoleGraph, RoleGraph>()

/** Returns the graph reversed: for each role, the composite roles that directly include it. */
export function includersOf(graph: RoleGraph): RoleGraph {
  let includers = includersByGraph.get(graph)
  if (includers) return includers
  includers = new Map()
  for (const [id, included] of graph) {
    for (const each of included) {
      if (!includers.get(each)?.push(id)) includers.set(each, [id])
    }
  }
  includersByGraph.set(graph, includers)
  return includers
}

/** Parses a role name from a mapper's config, where a client role is written `<client>.<role>`. */
export function parseDottedRole(text = ''): RoleId {
  const dotIndex = text.lastIndexOf('.')
  return dotIndex < 0
    ? text
    : roleIdOf({ client: text.slice(0, dotIndex), name: text.slice(dotIndex + 1) })
}
