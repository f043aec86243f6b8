import {
  flatten,
  rolesOf,
  type Organization,
  type Permission,
  type Requirement,
} from '../../access/requirement.js'
import type { Realm } from '../../keycloak/realms/realm.js'
import { toList } from '../../lib/list.js'
import { roleIdOf, type RoleId } from '../../realm/model/roles.js'
import type { PluginRegistration } from '../../registration.js'
import { listRoutes } from './find-route.js'
import type { Simulation } from './simulation.js'

/**
 * The roles, groups, scopes, organizations and permissions that the routes require of a realm. Each
 * one maps to the label of the first route that requires it. A label, such as `GET /orders`, is for
 * use in messages.
 */
export interface RouteNeeds {
  readonly roles: Map<RoleId, string>
  readonly groups: Map<string, string>
  readonly scopes: Map<string, string>
  readonly organizations: Map<Organization, string>
  readonly permissions: Map<Permission, string>
}

/** Returns each route's requirements, without those that apply only to other realms. */
export function requirementsFor(
  registration: PluginRegistration,
  trustedRealm: Realm,
): Array<{ route: string; requirements: Requirement[] }> {
  // A requirement's `issuer` field limits the requirement to tokens from certain realms.
  const admitsRealm = ({ issuer }: Requirement): boolean =>
    issuer === undefined ||
    issuer === 'any' ||
    toList(issuer).some((url) => trustedRealm.keys.address.issuers.includes(url))
  const withoutOtherRealms = (requirement: Requirement): Requirement => ({
    ...requirement,
    anyOf: requirement.anyOf?.filter(admitsRealm).map(withoutOtherRealms),
  })
  return listRoutes(registration)
    .filter(({ policy }) => policy.requirements.every(admitsRealm))
    .map(({ method, pathLabel, policy }) => ({
      // Fastify adds a HEAD route for each GET route. Report both under the GET route.
      route: `${method === 'HEAD' ? 'GET' : method} ${pathLabel}`,
      requirements: policy.requirements.map(withoutOtherRealms),
    }))
}

/** Collects what the routes require of the simulated realm. Skips what applies to other realms. */
export function collectRouteNeeds({ registration, trustedRealm }: Simulation): RouteNeeds {
  const needs: RouteNeeds = {
    roles: new Map(),
    groups: new Map(),
    scopes: new Map(),
    organizations: new Map(),
    permissions: new Map(),
  }
  // Iterate in reverse, so that an earlier route overwrites a later one in the maps.
  for (const { route, requirements } of requirementsFor(registration, trustedRealm).reverse()) {
    for (const requirement of requirements.flatMap(flatten)) {
      for (const role of rolesOf(requirement)) needs.roles.set(roleIdOf(role), route)
      for (const group of toList(requirement.anyGroup)) needs.groups.set(group, route)
      for (const scope of toList(requirement.scopes)) needs.scopes.set(scope, route)
      for (const organization of toList(requirement.organization)) {
        needs.organizations.set(organization, route)
      }
      for (const permission of toList(requirement.permissions)) {
        needs.permissions.set(permission, route)
      }
    }
  }
  return needs
}
