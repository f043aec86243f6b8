// Builds the hint that is logged when the caller lacks a required role or group. If the token
// contains a near miss, such as the same name in another letter case, the hint describes that
// instead of giving the general advice.
//
// A `Role` is a string for a realm role, or `{ client, name }` for a client role. A "menu path" is
// the way to a page of Keycloak's admin console, such as "Clients > the client > Client scopes".
import { isObject } from '../lib/json.js'
import { show } from '../lib/show.js'
import type { Claims, Principal, Role } from '../principal.js'
import { clientMenuPath } from '../token/claim-checks.js'
import { rolesIn, stringsOf } from '../token/principal-from-claims.js'

const equalsIgnoreCase = (a: string, b: string): boolean => a.toLowerCase() === b.toLowerCase()

const nameOf = (role: Role): string => (typeof role === 'string' ? role : role.name)

/** Formats a role as it is written in a requirement. */
const formatAsCode = (role: Role): string =>
  typeof role === 'string'
    ? show(role)
    : `{ client: ${show(role.client)}, name: ${show(role.name)} }`

const formatAsProse = (role: Role): string =>
  typeof role === 'string'
    ? `the realm role ${show(role)}`
    : `the role ${show(role.name)} of the client ${show(role.client)}`

export function roleHint(required: readonly Role[], principal: Principal): string {
  const { claims } = principal
  for (const role of required.filter((candidate) => !principal.hasRole(candidate))) {
    const hint =
      singleValuedClaimHint(role, claims) ??
      similarRoleHint(role, principal) ??
      unreadClaimHint(role, claims)
    if (hint !== undefined) return hint
  }
  const clientScopesMenuPath = `${clientMenuPath(claims)} > Client scopes`
  const rolesMenuPath = required.some((role) => typeof role === 'string')
    ? 'Realm roles'
    : "Clients > the role's client > Roles"
  const hasNoRoleClaims = claims.realm_access === undefined && claims.resource_access === undefined
  return (
    `The role must exist (${rolesMenuPath}). The user must have the role (Users > the user > Role mapping). The client must include the role in its tokens (${clientScopesMenuPath} > its dedicated scope > Scope).` +
    (hasNoRoleClaims
      ? ` This token has no roles at all, so also check that the client has the "roles" scope (${clientScopesMenuPath}).`
      : '')
  )
}

/**
 * The hint for roles that are a string instead of a list. Keycloak writes a single role as a string
 * when Multivalued is off in the mapper that adds the roles to the token.
 */
function singleValuedClaimHint(
  role: Role,
  { realm_access, resource_access, roles }: Claims,
): string | undefined {
  const clientAccess =
    typeof role !== 'string' && isObject(resource_access) ? resource_access[role.client] : undefined
  // A token without `realm_access` may have its realm roles in a top-level `roles` claim.
  const access = typeof role === 'string' ? (realm_access ?? { roles }) : clientAccess
  if (!isObject(access) || typeof access.roles !== 'string') return undefined
  const mapperName = typeof role === 'string' ? 'realm roles' : 'client roles'
  return `The roles are one string (${show(access.roles)}) instead of a list, so they are ignored. Turn on Multivalued in the mapper (Client scopes > roles > Mappers > ${mapperName}).`
}

/** The hint for a caller who has a role of the same name, but of another kind, client or case. */
function similarRoleHint(role: Role, { roles, clientRoles }: Principal): string | undefined {
  const callerRoles: Role[] = [
    ...roles,
    ...Object.entries(clientRoles).flatMap(([client, names]) =>
      names.map((name) => ({ client, name })),
    ),
  ]
  const similar =
    callerRoles.find((callerRole) => nameOf(callerRole) === nameOf(role)) ??
    callerRoles.find((callerRole) => equalsIgnoreCase(nameOf(callerRole), nameOf(role)))
  if (similar === undefined) return undefined
  const isSameKind = typeof similar === typeof role
  // The names are equal ignoring case, so any difference between them is one of case. The formatted
  // roles include the client id, so comparing those also detects a client id in another case.
  const differsInCase =
    equalsIgnoreCase(formatAsCode(similar), formatAsCode(role)) || nameOf(similar) !== nameOf(role)
  const differences = [
    ...(isSameKind ? [] : ['A client role and a realm role are different roles.']),
    ...(differsInCase ? ['Names are case-sensitive.'] : []),
  ]
  return [
    `The caller has ${formatAsProse(similar)}, and the route asks for ${formatAsProse(role)}.`,
    ...differences,
    `If the route should accept the caller's role, write ${formatAsCode(similar)}.`,
  ].join(' ')
}

/**
 * The hint for a realm role that is in the token, but that the plugin did not read. Realm roles are
 * read from the `realm_access` claim, unless the app supplies them with a function in the
 * `rolesFrom` option.
 */
function unreadClaimHint(role: Role, claims: Claims): string | undefined {
  if (typeof role !== 'string') return undefined
  if (rolesIn(claims.realm_access).includes(role)) {
    return 'The token has the role in the claim "realm_access", but the function in the rolesFrom option does not return it. Make that function return an array that includes the role.'
  }
  return stringsOf(claims.roles).includes(role)
    ? 'The token has the role in the claim "roles". Set the rolesFrom option to a function that returns that claim.'
    : undefined
}

export function groupHint(required: readonly string[], { groups, claims }: Principal): string {
  const dedicatedScopeMenuPath = `${clientMenuPath(claims)} > Client scopes > its dedicated scope`
  if (typeof claims.groups === 'string') {
    return `The groups are one string (${show(claims.groups)}) instead of a list, so they are ignored. Fill the claim "groups" with a Group Membership mapper (${dedicatedScopeMenuPath}).`
  }
  // A group is written either as a name (`staff`) or as a full path (`/company/staff`).
  const isPathOf = (path: string, name: string): boolean =>
    path.toLowerCase().endsWith(`/${name.toLowerCase()}`)
  const similar = groups.find((callerGroup) =>
    required.some(
      (group) =>
        equalsIgnoreCase(callerGroup, group) ||
        isPathOf(callerGroup, group) ||
        isPathOf(group, callerGroup),
    ),
  )
  return similar === undefined
    ? `Add the user to the group itself (Users > the user > Groups), because membership of a subgroup does not count. The client also needs a Group Membership mapper, which puts the groups in the token (${dedicatedScopeMenuPath}).`
    : `The caller is in ${show(similar)}. If that is the intended group, write it exactly like that in anyGroup. Names are case-sensitive. The "Full group path" setting of the Group Membership mapper decides whether the token has paths that start with a slash, or only names (${dedicatedScopeMenuPath}).`
}
