import { show } from '../lib/show.js'
import { InputError } from '../lib/text-file.js'
import { buildClients, type Client } from './clients.js'
import {
  buildOrganizations,
  membershipsOf,
  type Membership,
  type Organization,
} from './organizations.js'
import type { Environment } from './placeholders.js'
import { readRealms, type RealmFile } from './read.js'
import type { GroupJson, UserJson } from './representation.js'
import {
  buildRoleGraph,
  defaultRoleOf,
  expand,
  grantedIds,
  idOf,
  type RoleGraph,
  type RoleId,
} from './roles.js'

/** What someone has been given directly. */
export interface Holder {
  readonly roles: readonly RoleId[]
  /** Paths. */
  readonly groups: readonly string[]
  readonly memberships?: readonly Membership[]
}

export interface User extends Holder {
  readonly username: string
  readonly json: UserJson
  /** The client whose service account this is. */
  readonly serviceOf: string | undefined
}

export interface Group {
  readonly json: GroupJson
  readonly parent: Group | undefined
  /** Its parents' included. */
  readonly roles: readonly RoleId[]
}

/** A realm as it would be after Keycloak imported the file. */
export interface RealmModel {
  readonly name: string
  readonly json: RealmFile
  readonly roles: RoleGraph
  /** By path. */
  readonly groups: ReadonlyMap<string, Group>
  /** The names of the attributes that any group has. */
  readonly groupAttributes: ReadonlySet<string>
  readonly organizations: readonly Organization[]
  readonly clients: readonly Client[]
  readonly users: readonly User[]
  /** What a user gets who registers, or is made in the console. Imported users do not. */
  readonly newUser: Holder
}

/** Reads the first realm that has one of `wanted` as its name; failing that, the file's only realm beside `master`. */
export function loadRealm(
  path: string,
  env: Environment,
  wanted: readonly string[] = [],
): RealmModel {
  const all = readRealms(path, env)
  const others = all.length > 1 ? all.filter(({ realm }) => realm !== 'master') : all
  const json =
    wanted.flatMap((name) => all.filter(({ realm }) => realm === name))[0] ??
    (others.length === 1 ? others[0] : undefined)
  if (json) return buildModel(json, path)
  const names = show(all.map(({ realm }) => realm))
  throw new InputError(
    `${path} holds the realms ${names}${wanted.length === 0 ? '. Say which is meant with --realm-name, or give a file with one' : `, but not ${wanted.map(show).join(' or ')}`}`,
  )
}

function buildModel(json: RealmFile, file: string): RealmModel {
  // The console's export leaves these out unless they are asked for, and every role or client would then seem to be missing.
  if (
    json.authenticationFlows !== undefined &&
    (json.roles === undefined || json.clients === undefined)
  ) {
    throw new InputError(
      `${file} was exported without its ${json.roles ? 'clients' : 'groups and roles'}. Export it again with both "Include" switches on`,
    )
  }
  const roles = buildRoleGraph(json)
  const clients = buildClients(json, roles)
  const groups = new Map<string, Group>()
  const walk = (children: readonly GroupJson[] = [], parent = ''): void => {
    for (const child of children) {
      const above = groups.get(parent)
      groups.set(`${parent}/${child.name}`, {
        json: child,
        parent: above,
        roles: [...(above?.roles ?? []), ...grantedIds(child.realmRoles, child.clientRoles)],
      })
      walk(child.subGroups, `${parent}/${child.name}`)
    }
  }
  walk(json.groups)
  const toPaths = (names: readonly string[] = [], user?: string): string[] =>
    names.map((name) => {
      const path = [name, `/${name}`, name.replaceAll('~/', '/')].find((each) => groups.has(each))
      if (path !== undefined) return path
      // Keycloak refuses such a file too.
      throw new InputError(
        `${file}: ${user === undefined ? 'defaultGroups' : `the user ${show(user)}`} names the group ${show(name)}, which the realm lacks`,
      )
    })
  const newUser = { roles: [defaultRoleOf(json)], groups: toPaths(json.defaultGroups) }

  const organizations = buildOrganizations(json)
  const memberships = membershipsOf(organizations, file)
  const users = (json.users ?? []).map((user): User => ({
    username: user.username.toLowerCase(),
    json: user,
    serviceOf: user.serviceAccountClientId,
    roles: grantedIds(user.realmRoles, user.clientRoles),
    groups: toPaths(user.groups, user.username),
    memberships: memberships.get(user.username.toLowerCase()),
  }))
  // A service account that the file leaves out is made as any new user is.
  const served = new Set(users.map((user) => user.serviceOf))
  for (const { id, json: client } of clients.filter(
    (client) => client.flows.serviceAccount && !served.has(client.id),
  )) {
    const username = `service-account-${id}`.toLowerCase()
    const protection =
      client.authorizationServicesEnabled === true
        ? [idOf({ client: id, name: 'uma_protection' })]
        : []
    users.push({
      ...newUser,
      roles: [...newUser.roles, ...protection],
      username,
      json: { username, enabled: true },
      serviceOf: id,
    })
  }
  const groupAttributes = new Set(
    [...groups.values()].flatMap((group) => Object.keys(group.json.attributes ?? {})),
  )
  return {
    name: json.realm,
    json,
    roles,
    groups,
    groupAttributes,
    organizations,
    clients,
    users,
    newUser,
  }
}

/** Direct roles, those of groups and their parents, and all that these include. */
export function effectiveRoles(realm: RealmModel, { roles, groups }: Holder): Set<RoleId> {
  return expand(realm.roles, [
    ...roles,
    ...groups.flatMap((path) => realm.groups.get(path)?.roles ?? []),
  ])
}
