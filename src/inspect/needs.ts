import {
  flatten,
  rolesNamed,
  type Organization,
  type Permission,
  type Requirement,
} from '../access/requirement.js'
import { toList } from '../lib/list.js'
import { idOf, type RoleId } from '../realm-file/roles.js'
import { routesOf } from './find-route.js'
import type { Simulation } from './simulation.js'

/** What the routes ask of this realm, each with the first route that asks. */
export interface Needs {
  readonly roles: Map<RoleId, string>
  readonly groups: Map<string, string>
  readonly scopes: Map<string, string>
  readonly organizations: Map<Organization, string>
  readonly permissions: Map<Permission, string>
}

export function needsOf({ registration, realm }: Simulation): Needs {
  const needs: Needs = {
    roles: new Map(),
    groups: new Map(),
    scopes: new Map(),
    organizations: new Map(),
    permissions: new Map(),
  }
  const admitsRealm = ({ issuer }: Requirement): boolean =>
    issuer === undefined ||
    issuer === 'any' ||
    toList(issuer).some((name) => realm.keys.address.issuers.includes(name))
  const withoutOthers = (each: Requirement): Requirement => ({
    ...each,
    anyOf: each.anyOf?.filter(admitsRealm).map(withoutOthers),
  })
  for (const { method, path, policy } of routesOf(registration).reverse()) {
    if (!policy.requirements.every(admitsRealm)) continue
    // Fastify adds a HEAD to each GET.
    const route = `${method === 'HEAD' ? 'GET' : method} ${path}`
    for (const requirement of policy.requirements.map(withoutOthers).flatMap(flatten)) {
      for (const role of rolesNamed(requirement)) needs.roles.set(idOf(role), route)
      for (const group of toList(requirement.anyGroup)) needs.groups.set(group, route)
      for (const scope of toList(requirement.scopes)) needs.scopes.set(scope, route)
      for (const organization of toList(requirement.organization))
        needs.organizations.set(organization, route)
      for (const permission of toList(requirement.permissions))
        needs.permissions.set(permission, route)
    }
  }
  return needs
}
