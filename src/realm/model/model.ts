// Builds a model of a realm from its export file, so that the CLI and the test issuer can work out
// users' tokens without a running Keycloak.
import { show } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import { delegatedAdminsOf } from './admin-rights.js'
import { buildClients, type Client } from './clients.js'
import { withDirectoryUsers } from './directory-users.js'
import { readExportAttributes, type Described } from './export-attributes.js'
import {
  buildOrganizations,
  membershipsByUsername,
  type OrganizationMembership,
  type Organization,
} from './organizations.js'
import type { Environment } from './placeholders.js'
import { buildProviders } from './providers.js'
import { NONE, PASSWORD_RESET, unexaminedSettingsOf } from './unexamined.js'
import { readRealms, type RealmFile } from '../file/read.js'
import type { GroupJson, UserJson } from './representation.js'
import {
  buildRoleGraph,
  defaultRoleOf,
  expandComposites,
  grantedRoleIds,
  roleIdOf,
  type RoleGraph,
  type RoleId,
} from './roles.js'

/** The roles, groups and organization memberships that are assigned directly to a user. */
export interface UserAssignments {
  readonly roles: readonly RoleId[]
  /** Group paths, such as `/staff/support`. */
  readonly groups: readonly string[]
  readonly organizationMemberships?: readonly OrganizationMembership[]
}

export interface User extends UserAssignments {
  /** In lowercase, as Keycloak stores it. */
  readonly username: string
  readonly json: UserJson
  /** For a service account, the id of its client. */
  readonly serviceAccountOf: string | undefined
}

export interface Group {
  readonly json: GroupJson
  readonly parent: Group | undefined
  /** The group's roles, including those inherited from its parents. */
  readonly roles: readonly RoleId[]
}

/** A realm as it would be after Keycloak imported the file. */
export interface RealmModel extends Described {
  readonly name: string
  readonly json: RealmFile
  /** Every role of the realm and its clients, with the roles that it includes as a composite. */
  readonly roles: RoleGraph
  /** Keyed by group path. */
  readonly groups: ReadonlyMap<string, Group>
  /** The names of the attributes that any group has. */
  readonly groupAttributeNames: ReadonlySet<string>
  readonly organizations: readonly Organization[]
  /**
   * The OpenID Connect clients that can be issued tokens. One of Keycloak's built-in clients is
   * included only if it has been changed so that its tokens could reach an API.
   */
  readonly clients: readonly Client[]
  /** Includes service accounts. */
  readonly users: readonly User[]
  /**
   * The default roles and groups of a user who registers or is created in the admin console.
   * Imported users do not get these defaults.
   */
  readonly newUserDefaults: UserAssignments
}

/**
 * Loads one realm from a file. The names in `preferredNames` are tried in order. If none matches,
 * the file's only realm is loaded. In a file with several realms, `master` does not count as a
 * candidate for that fallback.
 */
export function loadRealm(
  path: string,
  env: Environment,
  preferredNames: readonly string[] = [],
): RealmModel {
  const realms = readRealms(path, env)
  const candidates = withoutMaster(realms)
  const json =
    preferredNames.flatMap((name) => realms.filter(({ realm }) => realm === name))[0] ??
    (candidates.length === 1 ? candidates[0] : undefined)
  if (json) return buildModel(json, path)
  const names = show(realms.map(({ realm }) => realm))
  const ending =
    preferredNames.length === 0
      ? '. Choose one with --realm-name, or use a file with a single realm'
      : `, but not ${preferredNames.map(show).join(' or ')}`
  throw new InputError(`${path} holds the realms ${names}${ending}`)
}

const withoutMaster = (realms: readonly RealmFile[]): readonly RealmFile[] =>
  realms.length > 1 ? realms.filter(({ realm }) => realm !== 'master') : realms

/** Loads every realm of a file. Of several, `master` is left out. */
export const loadRealms = (path: string, env: Environment): [RealmModel, ...RealmModel[]] =>
  withoutMaster(readRealms(path, env)).map((json) => buildModel(json, path)) as [
    RealmModel,
    ...RealmModel[],
  ]

/** `file` names the realm's source in error messages. */
export function buildModel(source: RealmFile, file: string): RealmModel {
  const json = withDirectoryUsers(source)
  const roleGraph = buildRoleGraph(json)
  const clients = buildClients(json, roleGraph)
  const groups = new Map<string, Group>()
  const addGroups = (children: readonly GroupJson[] = [], parentPath = ''): void => {
    for (const child of children) {
      const parentGroup = groups.get(parentPath)
      groups.set(`${parentPath}/${child.name}`, {
        json: child,
        parent: parentGroup,
        roles: [
          ...(parentGroup?.roles ?? []),
          ...grantedRoleIds(child.realmRoles, child.clientRoles),
        ],
      })
      addGroups(child.subGroups, `${parentPath}/${child.name}`)
    }
  }
  addGroups(json.groups)
  // Resolves references to groups. A reference may omit the leading slash, and `~/` is an escaped
  // slash in a group's name.
  const findGroup = (name: string): string | undefined =>
    [name, `/${name}`, name.replaceAll('~/', '/')].find((candidate) => groups.has(candidate))
  const toGroupPaths = (names: readonly string[] = [], owner: string): string[] =>
    names.map((name) => {
      const path = findGroup(name)
      if (path !== undefined) return path
      // Keycloak also rejects such a file.
      throw new InputError(`${file}: ${owner} names the group ${show(name)}, which the realm lacks`)
    })
  // Keycloak reads the default groups only from a file that has a list of groups.
  const defaultGroups = json.groups ? toGroupPaths(json.defaultGroups, 'defaultGroups') : []
  const newUserDefaults = { roles: [defaultRoleOf(json)], groups: defaultGroups }

  const organizations = buildOrganizations(json)
  const organizationMemberships = membershipsByUsername(organizations, file)
  const users = (json.users ?? []).map((user): User => ({
    username: user.username.toLowerCase(),
    json: user,
    serviceAccountOf: user.serviceAccountClientId,
    roles: grantedRoleIds(user.realmRoles, user.clientRoles),
    groups: toGroupPaths(user.groups, `the user ${show(user.username)}`),
    organizationMemberships: organizationMemberships.get(user.username.toLowerCase()),
  }))
  // Keycloak creates any service account that the file omits, with the defaults of a new user.
  const clientsWithDeclaredAccount = new Set(users.map((user) => user.serviceAccountOf))
  const clientsNeedingAccount = clients.filter(
    (client) => client.flows.serviceAccount && !clientsWithDeclaredAccount.has(client.id),
  )
  for (const { id, json: client } of clientsNeedingAccount) {
    const username = `service-account-${id}`.toLowerCase()
    const protectionRoles =
      client.authorizationServicesEnabled === true
        ? [roleIdOf({ client: id, name: 'uma_protection' })]
        : []
    users.push({
      ...newUserDefaults,
      roles: [...newUserDefaults.roles, ...protectionRoles],
      username,
      json: { username, enabled: true },
      serviceAccountOf: id,
    })
  }
  const groupAttributeNames = new Set(
    [...groups.values()].flatMap((group) => Object.keys(group.json.attributes ?? {})),
  )
  // A live realm that was imported from an export has its attributes, but not what they describe.
  const stored = readExportAttributes(json.live ? {} : json, file)
  const unexamined = new Map(stored.unexamined)
  for (const [name, digest] of unexaminedSettingsOf(json)) {
    // An export keeps the switch for Forgot password, but not its mail server.
    const isSilent = digest === NONE || (name === PASSWORD_RESET && !json.smtpServer)
    if (!isSilent || !unexamined.has(name)) unexamined.set(name, digest)
  }
  return {
    providers: buildProviders(json, stored.providers),
    unexamined,
    hiddenAttributes: json.live?.hiddenAttributes ?? stored.hiddenAttributes,
    delegatedAdmins: delegatedAdminsOf(json, roleGraph) ?? stored.delegatedAdmins,
    name: json.realm,
    json,
    roles: roleGraph,
    groups,
    groupAttributeNames,
    organizations,
    clients,
    users,
    newUserDefaults,
  }
}

/** Returns a user's direct roles and those inherited from groups, with composites expanded. */
export function effectiveRoles(realm: RealmModel, { roles, groups }: UserAssignments): Set<RoleId> {
  return expandComposites(realm.roles, [
    ...roles,
    ...groups.flatMap((path) => realm.groups.get(path)?.roles ?? []),
  ])
}

/** Whether the realm has users other than service accounts. */
export const hasPeople = ({ users }: RealmModel): boolean =>
  users.some(({ serviceAccountOf }) => serviceAccountOf === undefined)
