// Makes up users for `realmgate dev`, for a realm file that has none, such as production's.
import { toList } from '../../lib/list.js'
import { resourceServersOf } from '../../realm/model/authorization.js'
import { buildModel, type RealmModel } from '../../realm/model/model.js'
import type { ClientJson, GroupJson, OrganizationJson } from '../../realm/model/representation.js'
import { toRoleNames } from '../../realm/model/role-lists.js'
import { roleIdOf, type RoleId } from '../../realm/model/roles.js'
import { appRolesOf } from '../../testing/app-roles.js'
import { groupPathFor } from '../../testing/token-request.js'

const MAX_SAMPLE_USERS = 200
/** Two show that a member of one is refused at the other. They are added if the file has none. */
const SAMPLE_ORGANIZATIONS = ['acme', 'globex']
/** Has every role, group, organization and permission, for the routes that need several. */
export const USER_WITH_EVERYTHING = 'everything'

interface Sample {
  readonly name: string
  readonly roles?: readonly RoleId[]
  readonly groups?: readonly string[]
  /** The user's roles in each organization, by its alias. */
  readonly organizations?: ReadonlyMap<string, readonly string[]>
}

/** Returns every permission that a policy could grant, as the test issuer's `setPermissions` takes them. */
export const permissionsOf = ({ json }: RealmModel): string[] =>
  resourceServersOf(json)
    .flatMap(({ authorizationSettings }) => toList(authorizationSettings?.resources))
    .flatMap(({ name, scopes = [] }) =>
      scopes.length > 0 ? scopes.map((scope) => `${name}#${scope.name}`) : toList(name),
    )
    .filter((permission) => /^[^#]+(#[^#]+)?$/.test(permission))

/** Grants every permission of a client that has none of its own yet, as in a file from `init`. */
function withSamplePolicy(client: ClientJson): ClientJson {
  const { authorizationSettings: settings } = client
  if (!settings || toList(settings.policies).length > 0) return client
  const policy = {
    name: USER_WITH_EVERYTHING,
    type: 'user',
    config: { users: JSON.stringify([USER_WITH_EVERYTHING]) },
  }
  const permissions = toList(settings.resources).map(({ name }) => ({
    name: `${name} for ${policy.name}`,
    type: 'resource',
    config: { resources: JSON.stringify([name]), applyPolicies: JSON.stringify([policy.name]) },
  }))
  return { ...client, authorizationSettings: { ...settings, policies: [policy, ...permissions] } }
}

/** Adds a user with only the defaults, one with everything, and one for each role, group and role in an organization. */
export function withSampleUsers(realm: RealmModel, path: string): RealmModel {
  const { json, newUserDefaults: defaults } = realm
  const appRoles = appRolesOf(realm, { roles: [...realm.roles.keys()], groups: [] })
  const realmRoles = appRoles.filter((role) => typeof role === 'string')
  const added =
    json.organizationsEnabled === true && toList(json.organizations).length === 0
      ? SAMPLE_ORGANIZATIONS
      : []
  const aliases = [...realm.organizations.map(({ alias }) => alias), ...added]
  const samples: Sample[] = [
    { name: 'someone' },
    {
      name: USER_WITH_EVERYTHING,
      roles: appRoles.map(roleIdOf),
      groups: [...realm.groups.keys()],
      organizations: new Map(
        aliases.slice(0, MAX_SAMPLE_USERS).map((alias) => [alias, realmRoles]),
      ),
    },
    ...appRoles.map((role) => ({
      name: typeof role === 'string' ? role : role.name,
      roles: [roleIdOf(role)],
    })),
    ...[...realm.groups].map(([groupPath, group]) => ({
      name: group.json.name,
      groups: [groupPath],
    })),
    ...aliases.flatMap((alias) =>
      [[], ...realmRoles.map((role) => [role])].map((roles) => ({
        name: `${alias}-${roles[0] ?? 'member'}`,
        organizations: new Map([[alias, roles]]),
      })),
    ),
  ]
  const taken = new Set(realm.users.map(({ username }) => username))
  const named = samples.slice(0, MAX_SAMPLE_USERS).map((sample) => {
    const base = sample.name.toLowerCase().replace(/[^\p{L}\p{N}._-]+/gu, '-')
    let username = base
    for (let suffix = 2; taken.has(username); suffix++) username = `${base}-${suffix}`
    taken.add(username)
    return { ...sample, username }
  })
  const users = named.map(({ username, roles = [], groups = [] }) => {
    const { realm: names, client: clientRoles } = toRoleNames([...defaults.roles, ...roles])
    return {
      username,
      enabled: true,
      realmRoles: names,
      clientRoles,
      groups: [...new Set([...defaults.groups, ...groups])],
    }
  })
  const withMembers = (organization: OrganizationJson): OrganizationJson => {
    const alias = organization.alias || organization.name
    const idOf = (role: string): string => JSON.stringify([alias, role])
    const members = named.flatMap(({ username, organizations }) => {
      const roles = organizations?.get(alias)
      return roles ? { username, groups: roles.map(idOf) } : []
    })
    const groups = (members.length > 0 ? realmRoles : []).map((role): GroupJson => ({
      id: idOf(role),
      name: groupPathFor(role).slice(1),
      realmRoles: [role],
    }))
    return {
      ...organization,
      groups: [...toList(organization.groups), ...groups],
      members: [...toList(organization.members), ...members],
    }
  }
  return buildModel(
    {
      ...json,
      users: [...toList(json.users), ...users],
      clients: json.clients?.map(withSamplePolicy),
      ...(aliases.length > 0 && {
        organizations: [
          ...toList(json.organizations),
          ...added.map((alias) => ({ name: alias, alias })),
        ].map(withMembers),
      }),
    },
    path,
  )
}
