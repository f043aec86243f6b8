// The likely fix for a missing role or group. A near miss in the token tells more than the general advice, which it replaces.
import { isObject } from '../lib/json.js'
import { show } from '../lib/show.js'
import type { Claims, Principal, Role } from '../principal.js'
import { clientPath } from '../token/claim-checks.js'
import { rolesIn, stringsOf } from '../token/principal-from-claims.js'

const isSameButForCase = (one: string, other: string): boolean =>
  one.toLowerCase() === other.toLowerCase()

const nameOf = (role: Role): string => (typeof role === 'string' ? role : role.name)

const asCode = (role: Role): string =>
  typeof role === 'string'
    ? show(role)
    : `{ client: ${show(role.client)}, name: ${show(role.name)} }`

const inWords = (role: Role): string =>
  typeof role === 'string'
    ? `the realm role ${show(role)}`
    : `the role ${show(role.name)} of the client ${show(role.client)}`

export function roleHint(wanted: readonly Role[], principal: Principal): string {
  const { claims } = principal
  for (const role of wanted.filter((each) => !principal.hasRole(each))) {
    const hint = notAList(role, claims) ?? nearMiss(role, principal) ?? unread(role, claims)
    if (hint !== undefined) return hint
  }
  const client = clientPath(claims)
  const place = wanted.some((role) => typeof role === 'string')
    ? 'Realm roles'
    : "Clients > the role's client > Roles"
  const noClaim = claims.realm_access === undefined && claims.resource_access === undefined
  return (
    `The role must exist (${place}), the user must have it (Users > the user > Role mapping), and the client must let it into tokens (${client} > Client scopes > its dedicated scope > Scope).` +
    (noClaim
      ? ` This token has no roles at all: see also that the client has the "roles" scope (${client} > Client scopes).`
      : '')
  )
}

function notAList(
  role: Role,
  { realm_access, resource_access, roles }: Claims,
): string | undefined {
  const ofClient =
    typeof role !== 'string' && isObject(resource_access) ? resource_access[role.client] : undefined
  const access = typeof role === 'string' ? (realm_access ?? { roles }) : ofClient
  if (!isObject(access) || typeof access.roles !== 'string') return undefined
  const mapper = typeof role === 'string' ? 'realm roles' : 'client roles'
  return `The roles are one string (${show(access.roles)}) and not a list, so none counts. Turn on Multivalued in the mapper: Client scopes > roles > Mappers > ${mapper}.`
}

function nearMiss(role: Role, { roles, clientRoles }: Principal): string | undefined {
  const held: Role[] = [
    ...roles,
    ...Object.entries(clientRoles).flatMap(([client, names]) =>
      names.map((name) => ({ client, name })),
    ),
  ]
  const near =
    held.find((each) => nameOf(each) === nameOf(role)) ??
    held.find((each) => isSameButForCase(nameOf(each), nameOf(role)))
  if (near === undefined) return undefined
  const difference = [
    ...(typeof near === typeof role ? [] : ['A client role and a realm role are different roles.']),
    ...(isSameButForCase(asCode(near), asCode(role)) || nameOf(near) !== nameOf(role)
      ? ['Letter case counts.']
      : []),
  ]
  return [
    `The caller has ${inWords(near)}, and the route asks for ${inWords(role)}.`,
    ...difference,
    `If it means the first, write ${asCode(near)}.`,
  ].join(' ')
}

/** The role is in the token, but not where the options look. */
function unread(role: Role, claims: Claims): string | undefined {
  if (typeof role !== 'string') return undefined
  if (rolesIn(claims.realm_access).includes(role))
    return 'The token has the role in realm_access, but rolesFrom does not return it in a list.'
  return stringsOf(claims.roles).includes(role)
    ? 'The token has the role in the claim "roles". Have rolesFrom read that.'
    : undefined
}

export function groupHint(wanted: readonly string[], { groups, claims }: Principal): string {
  const mapper = `${clientPath(claims)} > Client scopes > its dedicated scope`
  if (typeof claims.groups === 'string')
    return `The groups are one string (${show(claims.groups)}) and not a list, so none counts. Use a Group Membership mapper: ${mapper}.`
  const isPathOf = (path: string, name: string): boolean =>
    path.toLowerCase().endsWith(`/${name.toLowerCase()}`)
  const near = groups.find((held) =>
    wanted.some(
      (group) => isSameButForCase(held, group) || isPathOf(held, group) || isPathOf(group, held),
    ),
  )
  return near === undefined
    ? `A token lists only direct memberships, and only with a Group Membership mapper: ${mapper}.`
    : `The caller is in ${show(near)}. Letter case counts, and the mapper's "Full group path" decides whether a group starts with a slash: ${mapper}.`
}
