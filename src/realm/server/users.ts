// Reads a live realm's users. It lists each role's users and each group's members, so that the
// number of calls does not grow with the number of users.
import { isObject, type Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import { roleOf, type RoleId } from '../model/roles.js'
import { ADMIN_PERMISSIONS_CLIENT } from '../model/built-ins.js'
import type { ComponentJson } from '../model/representation.js'
import { encodeName, type AdminReader, type Listed } from './admin-reader.js'
import { toRoleNames } from '../model/role-lists.js'
import { readMappings, type LiveRoles } from './roles.js'

export interface LiveGroup {
  readonly id: string
  readonly path: string
}

export interface UserQuery {
  readonly clients: readonly Listed[]
  readonly roles: LiveRoles
  readonly groups: readonly LiveGroup[]
  /** The roles whose users are listed. `undefined` means that only service accounts are read. */
  readonly listedRoles: readonly RoleId[] | undefined
  /** The user attributes to keep. If there are none, Keycloak's faster, brief lists are used. */
  readonly attributes: readonly string[]
  /** The enabled providers that store users elsewhere, as in LDAP. */
  readonly directories: readonly ComponentJson[]
}

const SERVICE_ACCOUNT_PREFIX = 'service-account-'

interface UserRecord {
  readonly fields: Json
  readonly roles: Set<RoleId>
  readonly groups: string[]
}

/** Returns the groups at every depth, with their paths as the realm's model builds them. */
export const flattenGroups = (groups: unknown, parentPath = ''): LiveGroup[] =>
  (toList(groups) as Listed[]).flatMap(({ id, name, subGroups }) => {
    const path = `${parentPath}/${name}`
    return [{ id, path }, ...flattenGroups(subGroups, path)]
  })

/** Returns the users as a realm file lists them. */
export async function readUsers(reader: AdminReader, query: UserQuery): Promise<Json[]> {
  const { clients, roles, groups, listedRoles, attributes, directories } = query
  const records = new Map<string, UserRecord>()
  function recordOf(user: Listed): UserRecord {
    const { id, username, enabled, email, emailVerified, firstName, lastName, federationLink } =
      user
    const kept = Object.entries(isObject(user.attributes) ? user.attributes : {}).filter(([name]) =>
      attributes.includes(name),
    )
    const record = records.get(id) ?? {
      fields: { username, enabled, email, emailVerified, firstName, lastName, federationLink },
      roles: new Set(),
      groups: [],
    }
    if (kept.length > 0) record.fields.attributes = Object.fromEntries(kept)
    records.set(id, record)
    return record
  }

  async function readServiceAccount({ id, clientId }: Listed): Promise<void> {
    const user = (await reader.get(
      `/clients/${encodeURIComponent(id)}/service-account-user`,
    )) as Listed
    const record = recordOf(user)
    record.fields.serviceAccountClientId = clientId
    const path = `/users/${encodeURIComponent(user.id)}`
    if (listedRoles?.length !== roles.graph.size) {
      for (const role of await readMappings(reader, `${path}/role-mappings`, roles)) {
        record.roles.add(role)
      }
    }
    if (listedRoles) return
    for (const group of await reader.list(`${path}/groups`)) {
      record.groups.push(...groups.filter((each) => each.id === group.id).map((each) => each.path))
    }
  }
  const readEach = async (
    path: string,
    isBrief: boolean,
    add: (record: UserRecord) => unknown,
  ): Promise<void> => {
    for (const user of await reader.list(`${path}?briefRepresentation=${isBrief}`)) {
      add(recordOf(user))
    }
  }
  const pathOfRole = (id: RoleId): string => {
    const role = roleOf(id)
    if (typeof role === 'string') return `/roles/${encodeName(role)}`
    const client = clients.find(({ clientId }) => clientId === role.client)
    return `/clients/${encodeURIComponent(client?.id ?? '')}/roles/${encodeName(role.name)}`
  }

  /**
   * While a directory is down, Keycloak's lists leave out its users or their roles, with no error. The
   * list of a user's credentials is never cached, and does fail.
   */
  async function assertDirectoriesRespond(): Promise<void> {
    for (const { id: link, name } of directories.filter(
      ({ providerId }) => providerId === 'ldap',
    )) {
      const [id] =
        [...records].find(
          ([, { fields }]) => fields.federationLink === link && fields.enabled === true,
        ) ?? []
      const responds =
        id !== undefined &&
        (await reader.list(`/users/${encodeURIComponent(id)}/credentials`).then(
          () => true,
          () => false,
        ))
      if (responds) continue
      throw new InputError(
        `the users cannot be read: Keycloak cannot reach the directory ${show(name)}, or finds no enabled user in it. Test the connection under User federation`,
      )
    }
  }

  // This list comes first, because it makes Keycloak import the users of a directory. If two lists
  // import one user at once, Keycloak cuts one of them short.
  if (listedRoles) {
    await readEach('/users', attributes.length === 0, () => undefined)
    await assertDirectoriesRespond()
  }
  await Promise.all([
    ...clients
      .filter(
        ({ serviceAccountsEnabled, clientId }) =>
          serviceAccountsEnabled === true && clientId !== ADMIN_PERMISSIONS_CLIENT,
      )
      .map(readServiceAccount),
    ...toList(listedRoles).map((role) =>
      readEach(`${pathOfRole(role)}/users`, true, (record) => record.roles.add(role)),
    ),
    ...(listedRoles ? groups : []).map(({ id, path }) =>
      readEach(`/groups/${encodeURIComponent(id)}/members`, true, (record) =>
        record.groups.push(path),
      ),
    ),
  ])
  if (listedRoles) await assertDirectoriesRespond()
  const isOfAdminPermissions = ({ fields }: UserRecord): boolean =>
    fields.username === SERVICE_ACCOUNT_PREFIX + ADMIN_PERMISSIONS_CLIENT
  return [...records.values()]
    .filter((record) => !isOfAdminPermissions(record))
    .map(({ fields, roles: assigned, groups: paths }) => {
      const { realm, client } = toRoleNames(assigned)
      return { ...fields, realmRoles: realm, clientRoles: client, groups: paths }
    })
}

/**
 * Returns the organizations as a realm file lists them. Without `readsUsers`, only service accounts
 * are members.
 */
export async function readOrganizations(reader: AdminReader, readsUsers: boolean): Promise<Json[]> {
  const organizations = await reader.list('/organizations?briefRepresentation=false')
  return Promise.all(
    organizations.map(async (organization) => {
      const path = `/organizations/${encodeURIComponent(organization.id)}`
      // Organizations have groups from Keycloak 26.6 on.
      const groups = await reader.list(
        `${path}/groups?search=*&populateHierarchy=true&briefRepresentation=false`,
        { mayBeMissing: true },
      )
      const search = readsUsers ? '' : `?search=${SERVICE_ACCOUNT_PREFIX}&exact=false`
      const groupIds = new Map(
        (await reader.list(`${path}/members${search}`))
          .filter(
            ({ username }) => readsUsers || String(username).startsWith(SERVICE_ACCOUNT_PREFIX),
          )
          .map(({ username }) => [username, [] as string[]]),
      )
      await Promise.all(
        flattenGroups(groupIds.size > 0 ? groups : []).map(async (group) => {
          const members = await reader.list(
            `${path}/groups/${encodeURIComponent(group.id)}/members?briefRepresentation=true`,
          )
          for (const { username } of members) groupIds.get(username)?.push(group.id)
        }),
      )
      return {
        ...organization,
        groups,
        members: [...groupIds].map(([username, ids]) => ({ username, groups: ids })),
      }
    }),
  )
}
