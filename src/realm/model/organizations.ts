// Models Keycloak's organizations and the `organization` claim.
import type { Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import type { MapperConfig } from './claim-values.js'
import type { GroupJson, OrganizationJson, RealmJson } from './representation.js'
import { expandComposites, roleIdsOf, roleClaims, type RoleGraph, type RoleId } from './roles.js'

export interface Organization {
  readonly alias: string
  readonly json: OrganizationJson
  /**
   * Keyed by group id. Unlike a realm group, an organization group does not inherit its parent's
   * roles.
   */
  readonly groups: ReadonlyMap<string, OrganizationGroup>
}

interface OrganizationGroup {
  readonly path: string
  readonly roles: readonly RoleId[]
}

/** A user's membership of one organization. */
export interface OrganizationMembership {
  readonly organization: Organization
  /** The organization's groups that the user is in. */
  readonly groups: readonly OrganizationGroup[]
}

/** Returns the enabled organizations. Only those can appear in a token. */
export function buildOrganizations(json: RealmJson): Organization[] {
  return toList(json.organizationsEnabled === true ? json.organizations : undefined)
    .filter(({ enabled }) => enabled !== false)
    .map((organization) => ({
      alias: organization.alias || organization.name,
      json: organization,
      groups: new Map(flattenGroups(organization.groups)),
    }))
}

/**
 * Returns the groups at every depth, each paired with its id. A group without an id is paired with
 * its path.
 */
function flattenGroups(
  children: readonly GroupJson[] = [],
  parentPath = '',
): Array<[string, OrganizationGroup]> {
  return children.flatMap(({ id, name, realmRoles, clientRoles, subGroups }) => {
    const path = `${parentPath}/${name}`
    return [
      [id ?? path, { path, roles: roleIdsOf(realmRoles, clientRoles) }],
      ...flattenGroups(subGroups, path),
    ]
  })
}

/** Returns each user's memberships, keyed by lowercase username. */
export function membershipsByUsername(
  organizations: readonly Organization[],
  file: string,
): Map<string, OrganizationMembership[]> {
  const byUser = new Map<string, OrganizationMembership[]>()
  for (const organization of organizations) {
    for (const { username = '', groups: groupIds } of toList(organization.json.members)) {
      const groups = toList(groupIds).map((id) => {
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

/**
 * Returns the memberships that go into a token. `aliases` come from requested scopes such as
 * `organization:acme` or `organization:*`. If `aliases` is empty, a member of several organizations
 * would have to pick one on a login page, so no membership is returned for such a user.
 */
export function selectMemberships(
  organizationMemberships: readonly OrganizationMembership[],
  aliases: readonly string[],
): readonly OrganizationMembership[] {
  if (aliases.length === 0) {
    return organizationMemberships.length === 1 ? organizationMemberships : []
  }
  return organizationMemberships.filter(
    ({ organization }) => aliases.includes('*') || aliases.includes(organization.alias),
  )
}

/**
 * Returns the organization claim. Two mappers produce it together: the organization membership
 * mapper and the organization group mapper. Depending on their settings, the claim is one alias, a
 * list of aliases, or an object keyed by alias. `groupMapperConfig` is `undefined` if there is no
 * group mapper.
 */
export function organizationClaim(
  organizationMemberships: readonly OrganizationMembership[],
  membershipMapperConfig: MapperConfig,
  groupMapperConfig: MapperConfig | undefined,
  roleGraph: RoleGraph,
): unknown {
  const isOn = (name: string): boolean => membershipMapperConfig[name] === 'true'
  if (!isOn('multivalued') && !groupMapperConfig) {
    return organizationMemberships[0]?.organization.alias
  }
  if (!isOn('addOrganizationId') && !isOn('addOrganizationAttributes') && !groupMapperConfig) {
    return organizationMemberships.length > 0
      ? organizationMemberships.map(({ organization }) => organization.alias)
      : undefined
  }
  const entries = organizationMemberships.map(
    ({ organization: { alias, json }, groups }): [string, Json] => [
      alias,
      {
        ...(isOn('addOrganizationAttributes') && json.attributes),
        // Keycloak generates an id if the file has none. The alias stands in for that id.
        ...(isOn('addOrganizationId') && { id: json.id ?? alias }),
        ...(groupMapperConfig && { groups: groups.map(({ path }) => path) }),
        ...(groupMapperConfig?.addGroupRoleMappings === 'true' &&
          roleClaims(
            expandComposites(
              roleGraph,
              groups.flatMap(({ roles }) => roles),
            ),
          )),
      },
    ],
  )
  return entries.length > 0 ? Object.fromEntries(entries) : undefined
}
