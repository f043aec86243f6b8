import { describeRole } from '../access/describe.js'
import type { Role } from '../principal.js'
import { BUILT_IN_CLIENTS, BUILT_IN_REALM_ROLES } from '../realm/model/built-ins.js'
import { effectiveRoles, type RealmModel, type UserAssignments } from '../realm/model/model.js'
import { defaultRoleOf, roleOf } from '../realm/model/roles.js'

/** Returns a user's roles, with groups and composites, but without Keycloak's built-in ones. */
export function appRolesOf(realm: RealmModel | undefined, user: UserAssignments): Role[] {
  const builtIn = [...BUILT_IN_REALM_ROLES, realm && defaultRoleOf(realm.json)]
  return [...(realm ? effectiveRoles(realm, user) : user.roles)]
    .map(roleOf)
    .filter((role) =>
      typeof role === 'string' ? !builtIn.includes(role) : !BUILT_IN_CLIENTS.includes(role.client),
    )
}

/** Returns texts such as `finance in acme`, or `member of acme` for a membership without roles. */
export const describeMemberships = ({ organizationMemberships = [] }: UserAssignments): string[] =>
  organizationMemberships.flatMap(({ organization: { alias }, groups }) => {
    const roles = [...new Set(groups.flatMap((group) => group.roles))].map((id) =>
      describeRole(roleOf(id)),
    )
    return roles.length > 0 ? roles.map((role) => `${role} in ${alias}`) : `member of ${alias}`
  })
