// In the console, a role or a group can be renamed to one that a route needs, and keeps its holders.
// A file has no ids, so without users that shows only as a name that is gone.
import { describeRole } from '../../../access/describe.js'
import { roleOf, type RoleId } from '../../../realm/model/roles.js'
import { settingChange, type Change } from './change.js'
import type { Side } from './sides.js'

const clientOf = (id: RoleId): string | undefined => {
  const role = roleOf(id)
  return typeof role === 'string' ? undefined : role.client
}

export function findPossibleRenames(
  { realm: old }: Side,
  { realm: current }: Side,
  movedGroups: ReadonlyMap<string, string>,
): Change[] {
  if (!current.json.live) return []
  const owners = new Set([...current.roles.keys()].map(clientOf))
  const gone = [
    ...[...old.roles.keys()]
      .filter((id) => !current.roles.has(id) && owners.has(clientOf(id)))
      .map((id) => `the role ${describeRole(roleOf(id))}`),
    ...[...(current.groups.size > 0 ? old.groups.keys() : [])]
      .filter((path) => !current.groups.has(path) && !movedGroups.has(path))
      .map((path) => `the group ${path}`),
  ]
  return gone.map((name) =>
    settingChange(`${name} is gone, and if it was renamed, whoever had it has the new one`),
  )
}
