// Completes the users of directories, whose roles and groups Keycloak does not list with the others.
import { toList } from '../../lib/list.js'
import { hardcodedMappersByLink } from './providers.js'
import type { RealmJson, UserJson } from './representation.js'
import { toRoleNames } from './role-lists.js'
import { parseDottedRole, roleIdsOf } from './roles.js'

/**
 * Adds the users who are not imported, and gives each user of a directory the roles and groups of its
 * hard-coded mappers.
 */
export function withDirectoryUsers<T extends RealmJson>(json: T): T {
  const mappersByLink = hardcodedMappersByLink(json)
  const notImported = toList(json.federatedUsers).map((user): UserJson => {
    // The id is `f:<id of the directory>:<name there>`.
    const [, federationLink, ...name] = user.id.split(':')
    return { ...user, username: name.join(':') || user.id, enabled: true, federationLink }
  })
  if (mappersByLink.size + notImported.length === 0) return json
  const hasGroup = (groups: RealmJson['groups'], [name, ...rest]: readonly string[]): boolean =>
    name === undefined ||
    toList(groups).some((group) => group.name === name && hasGroup(group.subGroups, rest))
  const users = [...toList(json.users), ...notImported].map((user): UserJson => {
    const mappers = toList(mappersByLink.get(user.federationLink))
    if (mappers.length === 0) return user
    const roles = mappers.flatMap(({ role }) => (role === undefined ? [] : parseDottedRole(role)))
    const { realm, client } = toRoleNames(
      new Set([...roleIdsOf(user.realmRoles, user.clientRoles), ...roles]),
    )
    const groups = mappers
      .flatMap(({ group }) => group?.replace(/^\/?/, '/') ?? [])
      .filter((path) => hasGroup(json.groups, path.split('/').slice(1)))
    return {
      ...user,
      realmRoles: realm,
      clientRoles: client,
      groups: [...new Set([...toList(user.groups), ...groups])],
    }
  })
  return { ...json, users, federatedUsers: undefined }
}
