import type { Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import { show } from '../lib/show.js'
import { InputError } from '../lib/text-file.js'
import type { Config } from './claim-values.js'
import type { GroupJson, OrganizationJson, RealmJson } from './representation.js'
import { expand, idsOf, roleClaims, type RoleGraph, type RoleId } from './roles.js'

export interface Organization {
  readonly alias: string
  readonly json: OrganizationJson
  /** By id. A group does not get its parent's roles. */
  readonly groups: ReadonlyMap<string, OrganizationGroup>
}

interface OrganizationGroup {
  readonly path: string
  readonly roles: readonly RoleId[]
}

export interface Membership {
  readonly organization: Organization
  readonly groups: readonly OrganizationGroup[]
}

/** Those that can be in a token. */
export function buildOrganizations(json: RealmJson): Organization[] {
  return toList(json.organizationsEnabled === true ? json.organizations : undefined)
    .filter(({ enabled }) => enabled !== false)
    .map((each) => ({
      alias: each.alias || each.name,
      json: each,
      groups: new Map(groupsBeneath(each.groups)),
    }))
}

function groupsBeneath(
  children: readonly GroupJson[] = [],
  parent = '',
): Array<[string, OrganizationGroup]> {
  return children.flatMap(({ id, name, realmRoles, clientRoles, subGroups }) => {
    const path = `${parent}/${name}`
    return [
      [id ?? path, { path, roles: idsOf(realmRoles, clientRoles) }],
      ...groupsBeneath(subGroups, path),
    ]
  })
}

/** By username. */
export function membershipsOf(
  organizations: readonly Organization[],
  file: string,
): Map<string, Membership[]> {
  const byUser = new Map<string, Membership[]>()
  for (const organization of organizations) {
    for (const { username = '', groups: ids } of toList(organization.json.members)) {
      const groups = toList(ids).map((id) => {
        const group = organization.groups.get(id)
        if (group) return group
        throw new InputError(
          `${file}: the member ${show(username)} of ${show(organization.alias)} names the group id ${show(id)}, which that organization lacks`,
        )
      })
      byUser.set(username.toLowerCase(), [
        ...toList(byUser.get(username.toLowerCase())),
        { organization, groups },
      ])
    }
  }
  return byUser
}

/** `choices` is what was asked for after the scope's name and a colon. With none, a member of several must pick one on a login page. */
export function chosen(
  memberships: readonly Membership[],
  choices: readonly string[],
): readonly Membership[] {
  if (choices.length === 0) return memberships.length === 1 ? memberships : []
  return memberships.filter(
    ({ organization }) => choices.includes('*') || choices.includes(organization.alias),
  )
}

/** What the two mappers make of the claim together. */
export function organizationClaim(
  memberships: readonly Membership[],
  config: Config,
  ofGroups: Config | undefined,
  graph: RoleGraph,
): unknown {
  const isOn = (name: string): boolean => config[name] === 'true'
  if (!isOn('multivalued') && !ofGroups) return memberships[0]?.organization.alias
  if (!isOn('addOrganizationId') && !isOn('addOrganizationAttributes') && !ofGroups)
    return memberships.length > 0
      ? memberships.map(({ organization }) => organization.alias)
      : undefined
  const entries = memberships.map(({ organization: { alias, json }, groups }): [string, Json] => [
    alias,
    {
      ...(isOn('addOrganizationAttributes') && json.attributes),
      // Keycloak makes one up where the file has none.
      ...(isOn('addOrganizationId') && { id: json.id ?? alias }),
      ...(ofGroups && { groups: groups.map(({ path }) => path) }),
      ...(ofGroups?.addGroupRoleMappings === 'true' &&
        roleClaims(
          expand(
            graph,
            groups.flatMap(({ roles }) => roles),
          ),
        )),
    },
  ])
  return entries.length > 0 ? Object.fromEntries(entries) : undefined
}
