// Compares a route's requirements themselves, whoever is in the realm.
import type { Policy } from '../../../access/policy.js'
import type { Requirement } from '../../../access/requirement.js'
import { toList } from '../../../lib/list.js'
import type { Role } from '../../../principal.js'
import { expandComposites, roleIdOf, type RoleGraph } from '../../../realm/model/roles.js'
import { toText } from './sides.js'

/** A single condition has a key, and lists the keys of all conditions that it implies. */
type Condition =
  | { readonly all: readonly Condition[] }
  | { readonly any: readonly Condition[] }
  | { readonly key: string; readonly implied: readonly string[]; readonly seconds?: number }

function toCondition(requirement: Requirement, graph: RoleGraph): Condition {
  const {
    role,
    anyRole,
    allRoles,
    anyGroup,
    organization,
    scopes,
    permissions,
    issuer,
    acr,
    anyOf,
  } = requirement
  const single = (...parts: unknown[]): Condition & { key: string } => ({
    key: toText(parts),
    implied: [toText(parts)],
  })
  const ofRole = (each: Role, place: unknown = ''): Condition => ({
    ...single('role', place, roleIdOf(each)),
    implied: [...expandComposites(graph, [roleIdOf(each)])].map(
      (id) => single('role', place, id).key,
    ),
  })
  const oneOf = <T>(
    items: readonly T[] | undefined,
    convert: (item: T) => Condition,
  ): Condition[] => (items ? [{ any: items.map((item) => convert(item)) }] : [])
  return {
    all: [
      ...[...toList(role), ...toList(allRoles)].map((each) => ofRole(each)),
      ...oneOf(anyRole, ofRole),
      ...oneOf(anyGroup, (group) => single('group', group)),
      ...toList(organization).flatMap(({ alias, role: name, anyRole: names }) => [
        single('member', alias),
        ...toList(name).map((each) => ofRole(each, [alias])),
        ...oneOf(names, (each) => ofRole(each, [alias])),
      ]),
      ...toList(scopes).map((scope) => single('scope', scope)),
      ...toList(permissions).map(({ resource, scope }) => single('permission', resource, scope)),
      ...oneOf(issuer === undefined || issuer === 'any' ? undefined : toList(issuer), (url) =>
        single('issuer', url),
      ),
      ...oneOf(acr, (value) => single('acr', value)),
      ...toList(requirement.maxAgeSeconds).map((seconds) => ({ ...single('age'), seconds })),
      ...(requirement.dpop ? [single('dpop')] : []),
      ...(requirement.impersonated === false ? [single('not impersonated')] : []),
      ...toList(requirement.check).map((check) => single('check', check)),
      ...oneOf(anyOf, (choice) => toCondition(choice, graph)),
    ],
  }
}

/** It may say no where a longer proof would say yes, but never the other way round. */
function implies(given: Condition, wanted: Condition): boolean {
  if ('all' in wanted) return wanted.all.every((each) => implies(given, each))
  if ('any' in given) return given.any.every((each) => implies(each, wanted))
  if ('any' in wanted && wanted.any.some((each) => implies(given, each))) return true
  if ('all' in given) return given.all.some((each) => implies(each, wanted))
  return (
    'key' in wanted &&
    given.implied.includes(wanted.key) &&
    (given.seconds ?? 0) <= (wanted.seconds ?? 0)
  )
}

/** Whether `after` could admit a request that `before` refuses. */
export function admitsMore(before: Policy, after: Policy, graph: RoleGraph): boolean {
  if (after.mode === 'deny' || before.mode === 'deny') return after.mode !== 'deny'
  const [old, current] = [before, after].map(({ requirements }): Condition => ({
    all: requirements.map((requirement) => toCondition(requirement, graph)),
  })) as [Condition, Condition]
  return (before.needsIntrospection && !after.needsIntrospection) || !implies(current, old)
}
