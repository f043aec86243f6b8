// Makes up users for `realmgate dev`, for a realm file that has none, such as production's.
import { toList } from '../../lib/list.js'
import { buildModel, type RealmModel } from '../../realm/model/model.js'
import { toRoleNames } from '../../realm/model/role-lists.js'
import { roleIdOf } from '../../realm/model/roles.js'
import { appRolesOf } from '../../testing/app-roles.js'

const MAX_SAMPLE_USERS = 50

/**
 * Adds a user with only the defaults, one for each role, and one for each group. Each is named
 * after that.
 */
export function withSampleUsers(realm: RealmModel, path: string): RealmModel {
  const defaults = realm.newUserDefaults
  const appRoles = appRolesOf(realm, { roles: [...realm.roles.keys()], groups: [] })
  const samples = [
    { name: 'someone', roles: [], groups: [] },
    ...appRoles.map((role) => ({
      name: typeof role === 'string' ? role : role.name,
      roles: [roleIdOf(role)],
      groups: [],
    })),
    ...[...realm.groups].map(([groupPath, { json }]) => ({
      name: json.name,
      roles: [],
      groups: [groupPath],
    })),
  ]
  const taken = new Set(realm.users.map(({ username }) => username))
  const users = samples.slice(0, MAX_SAMPLE_USERS).map(({ name, roles, groups }) => {
    const base = name.toLowerCase().replace(/[^\p{L}\p{N}._-]+/gu, '-')
    let username = base
    for (let suffix = 2; taken.has(username); suffix++) username = `${base}-${suffix}`
    taken.add(username)
    const { realm: realmRoles, client: clientRoles } = toRoleNames([...defaults.roles, ...roles])
    return {
      username,
      enabled: true,
      realmRoles,
      clientRoles,
      groups: [...new Set([...defaults.groups, ...groups])],
    }
  })
  return buildModel({ ...realm.json, users: [...toList(realm.json.users), ...users] }, path)
}
