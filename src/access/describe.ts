import { toList } from '../lib/list.js'
import { show } from '../lib/show.js'
import type { Role } from '../principal.js'
import {
  roleChoicesOf,
  type Access,
  type Organization,
  type Permission,
  type Requirement,
} from './requirement.js'

export const describeRole = (role: Role): string =>
  typeof role === 'string' ? role : `${role.name} of client ${role.client}`

const roleCondition = (role: Role): string => `role ${describeRole(role)}`

/** Returns text such as "read on orders", or "on orders" if the permission has no scope. */
export const describePermission = ({ resource, scope }: Permission): string =>
  `${scope === undefined ? '' : `${scope} `}on ${typeof resource === 'string' ? resource : "the request's resource"}`

const joinWithOr = (choices: readonly string[]): string[] =>
  choices.length > 1 ? [`(${choices.join(' or ')})`] : [...choices]

function describeOrganization(organization: Organization): string {
  const { alias } = organization
  const place = typeof alias === 'string' ? `organization ${alias}` : "the request's organization"
  const [roles] = joinWithOr(roleChoicesOf(organization).map(roleCondition))
  return roles === undefined ? `membership of ${place}` : `${roles} in ${place}`
}

/**
 * Describes access in a few words, for messages, tables and OpenAPI. The requirements of a list are
 * joined with "and".
 */
export function describeAccess(access: Access | readonly Requirement[]): string {
  return typeof access === 'string'
    ? access
    : [...new Set(toList(access).flatMap(conditionsOf))].join(' and ')
}

/** Returns one phrase for each condition of the requirement, such as "role ADMIN". */
function conditionsOf({
  issuer,
  role,
  anyRole,
  allRoles,
  anyGroup,
  organization,
  permissions,
  scopes,
  acr,
  maxAgeSeconds,
  dpop,
  introspect,
  impersonated,
  check,
  anyOf,
}: Requirement): string[] {
  return [
    ...joinWithOr(toList(issuer).map((name) => `issuer ${name}`)),
    ...[...toList(role), ...toList(allRoles)].map(roleCondition),
    ...joinWithOr(toList(anyRole).map(roleCondition)),
    ...joinWithOr(toList(anyGroup).map((group) => `group ${group}`)),
    ...toList(organization).map(describeOrganization),
    ...toList(permissions).map((permission) => `permission ${describePermission(permission)}`),
    ...toList(scopes).map((scope) => `scope ${scope}`),
    ...joinWithOr(toList(acr).map((level) => `acr ${level}`)),
    ...(maxAgeSeconds === undefined ? [] : [`a sign-in within ${maxAgeSeconds} s`]),
    ...(dpop ? ['a DPoP proof'] : []),
    ...(introspect ? ['introspection'] : []),
    ...(impersonated === false ? ['no impersonation'] : []),
    ...joinWithOr(toList(anyOf).map(describeAccess)),
    ...(check ? ['a check'] : []),
  ]
}

/** Returns text such as "version 2.0.0, host api.example.com". */
export const describeConstraints = (constraints: Readonly<Record<string, unknown>>): string =>
  Object.entries(constraints)
    .map(
      ([name, value]) =>
        `${name} ${typeof value === 'string' || value instanceof RegExp ? String(value) : show(value)}`,
    )
    .sort()
    .join(', ')
