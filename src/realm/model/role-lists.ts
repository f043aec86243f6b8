// Writes roles in the forms that a realm file has.
import type { Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import type { Role } from '../../principal.js'
import { roleIdOf, roleOf, rolesByClient, type RoleGraph, type RoleId } from './roles.js'

/** Roles by name, as a realm file lists them. */
export interface RoleNames {
  realm: string[]
  client: Record<string, string[]>
}

export function toRoleNames(ids: Iterable<RoleId>): RoleNames {
  const all = [...ids]
  return {
    realm: all.map(roleOf).filter((role) => typeof role === 'string'),
    client: Object.fromEntries(rolesByClient(all)),
  }
}

/** Returns a realm file's `roles`. */
export function toRolesJson(graph: RoleGraph): Json {
  const toJson = (role: Role): Json => {
    const included = toList(graph.get(roleIdOf(role)))
    const name = typeof role === 'string' ? role : role.name
    return { name, ...(included.length > 0 && { composites: toRoleNames(included) }) }
  }
  const { realm, client } = toRoleNames(graph.keys())
  return {
    realm: realm.map(toJson),
    client: Object.fromEntries(
      Object.entries(client).map(([id, names]) => [
        id,
        names.map((name) => toJson({ client: id, name })),
      ]),
    ),
  }
}

export interface ScopeMapping {
  readonly owner: { client: string } | { clientScope: string }
  readonly roles: readonly RoleId[]
}

/** Returns a realm file's `scopeMappings` and `clientScopeMappings`. */
export function toScopeMappingsJson(mappings: readonly ScopeMapping[]): Json {
  const scopeMappings: Json[] = []
  const byClient = new Map<string, Json[]>()
  for (const { owner, roles } of mappings) {
    const { realm, client } = toRoleNames(roles)
    if (realm.length > 0) scopeMappings.push({ ...owner, roles: realm })
    for (const [id, names] of Object.entries(client)) {
      byClient.set(id, [...toList(byClient.get(id)), { ...owner, roles: names }])
    }
  }
  return { scopeMappings, clientScopeMappings: Object.fromEntries(byClient) }
}
