import { toList } from '../lib/list.js'
import type { Role } from '../principal.js'
import type { Access, Organization, Permission, Requirement } from './requirement.js'

export const describeRole = (role: Role): string =>
  typeof role === 'string' ? role : `${role.name} of client ${role.client}`

export const describePermission = ({ resource, scope }: Permission): string =>
  `${scope === undefined ? '' : `${scope} `}on ${typeof resource === 'string' ? resource : "the request's resource"}`

function describeOrganization({ alias, role }: Organization): string {
  const which = typeof alias === 'string' ? `organization ${alias}` : "the request's organization"
  return role === undefined ? `membership of ${which}` : `role ${role} in ${which}`
}

/** Access in a few words, for messages, tables and OpenAPI. A list must hold as a whole. */
export function describeAccess(access: Access | readonly Requirement[]): string {
  return typeof access === 'string'
    ? access
    : [...new Set(toList(access).flatMap(conditionsOf))].join(' and ')
}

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
  check,
  anyOf,
}: Requirement): string[] {
  const either = (choices: readonly string[]): string[] =>
    choices.length > 1 ? [`(${choices.join(' or ')})`] : [...choices]
  return [
    ...either(toList(issuer).map((name) => `issuer ${name}`)),
    ...[...toList(role), ...toList(allRoles)].map((each) => `role ${describeRole(each)}`),
    ...either(toList(anyRole).map((each) => `role ${describeRole(each)}`)),
    ...either(toList(anyGroup).map((group) => `group ${group}`)),
    ...toList(organization).map(describeOrganization),
    ...toList(permissions).map((each) => `permission ${describePermission(each)}`),
    ...toList(scopes).map((scope) => `scope ${scope}`),
    ...either(toList(acr).map((level) => `acr ${level}`)),
    ...(maxAgeSeconds === undefined ? [] : [`a sign-in within ${maxAgeSeconds} s`]),
    ...(dpop ? ['a DPoP proof'] : []),
    ...(introspect ? ['introspection'] : []),
    ...either(toList(anyOf).map(describeAccess)),
    ...(check ? ['a check'] : []),
  ]
}
