// Builds the hint that is logged when a role or group is missing. If the token contains a near
// miss, such as the same name in another letter case, the hint describes that instead of giving the
// general advice.
import { isObject } from '../lib/json.js'
import { show } from '../lib/show.js'
import type { Claims, Principal, Role } from '../principal.js'
import { clientMenuPath } from '../token/claim-checks.js'
import { rolesIn, stringsOf } from '../token/principal-from-claims.js'

const equalsIgnoreCase = (a: string, b: string): boolean => a.toLowerCase() === b.toLowerCase()

const nameOf = (role: Role): string => (typeof role === 'string' ? role : role.name)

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
  const client = clientMenuPath(claims)
  const rolesPath = required.some((role) => typeof role === 'string')
    ? 'Realm roles'
    : "Clients > the role's client > Roles"
  const hasNoRoleClaims = claims.realm_access === undefined && claims.resource_access === undefined
  return (
    `The role must exist (${rolesPath}), the user must have it (Users > the user > Role mapping), and the client must include it in tokens (${client} > Client scopes > its dedicated scope > Scope).` +
    (hasNoRoleClaims
      ? ` This token has no roles at all: also check that the client has the "roles" scope (${client} > Client scopes).`
      : '')
  )
}

function singleValuedClaimHint(
  role: Role,
  { realm_access, resource_access, roles }: Claims,
): string | undefined {
  const clientAccess =
    typeof role !== 'string' && isObject(resource_access) ? resource_access[role.client] : undefined
  const access = typeof role === 'string' ? (realm_access ?? { roles }) : clientAccess
  if (!isObject(access) || typeof access.roles !== 'string') return undefined
  const mapper = typeof role === 'string' ? 'realm roles' : 'client roles'
  return `The roles are one string (${show(access.roles)}) instead of a list, so they are ignored. Turn on Multivalued in the mapper: Client scopes > roles > Mappers > ${mapper}.`
}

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
  const differences = [
    ...(typeof similar === typeof role
      ? []
      : ['A client role and a realm role are different roles.']),
    ...(equalsIgnoreCase(formatAsCode(similar), formatAsCode(role)) ||
    nameOf(similar) !== nameOf(role)
      ? ['Names are case-sensitive.']
      : []),
  ]
  return [
    `The caller has ${formatAsProse(similar)}, and the route asks for ${formatAsProse(role)}.`,
    ...differences,
    `If the route should accept the caller's role, write ${formatAsCode(similar)}.`,
  ].join(' ')
}

/** The hint for a role that is in the token, but not in the claim that roles are read from. */
function unreadClaimHint(role: Role, claims: Claims): string | undefined {
  if (typeof role !== 'string') return undefined
  if (rolesIn(claims.realm_access).includes(role)) {
    return 'The token has the role in realm_access, but rolesFrom does not return it in a list.'
  }
  return stringsOf(claims.roles).includes(role)
    ? 'The token has the role in the claim "roles". Set rolesFrom to read that claim.'
    : undefined
}

export function groupHint(required: readonly string[], { groups, claims }: Principal): string {
  const mapper = `${clientMenuPath(claims)} > Client scopes > its dedicated scope`
  if (typeof claims.groups === 'string') {
    return `The groups are one string (${show(claims.groups)}) instead of a list, so they are ignored. Use a Group Membership mapper: ${mapper}.`
  }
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
    ? `A token lists only direct memberships, and only with a Group Membership mapper: ${mapper}.`
    : `The caller is in ${show(similar)}. Names are case-sensitive, and the mapper's "Full group path" decides whether a group starts with a slash: ${mapper}.`
}
