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
