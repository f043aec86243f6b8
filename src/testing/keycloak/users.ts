// Changes the users of a realm on a real Keycloak, as an administrator would.
import { show } from '../../lib/show.js'
import type { RealmModel } from '../../realm/model/model.js'
import { roleIdOf, roleIdsOf, type RoleId } from '../../realm/model/roles.js'
import { passwordOf } from '../realm-copy.js'
import { CookieJar } from '../sign-in.js'
import { roleChanges, unknownUserError } from '../test-realm.js'
import { KeycloakError, requestAccessToken, send, type AdminApi } from './admin-api.js'

const IMPERSONATION = roleIdOf({ client: 'realm-management', name: 'impersonation' })

export interface KeycloakUser {
  readonly id: string
  /** In lowercase. */
  readonly username: string
  readonly password: string
  /** The roles that the user gets back after a token with the `roles` option. */
  ownRoles: readonly RoleId[]
  /** Whether the user has the roles of such a token now. */
  hasTokenRoles: boolean
  /** The ids of the user's groups in each organization, by its alias: now, and in the file. */
  memberships: ReadonlyMap<string, readonly string[]>
  readonly ownMemberships: KeycloakUser['memberships'] | undefined
}

export interface Named {
  id: string
  name: string
}

export class Users {
  readonly #admin: AdminApi
  /** The model of the realm's copy. */
  readonly #realm: RealmModel
  readonly #passwordFor: (username: string) => string
  readonly #known = new Map<string, KeycloakUser>()

  constructor(admin: AdminApi, realm: RealmModel, passwordFor: (username: string) => string) {
    this.#admin = admin
    this.#realm = realm
    this.#passwordFor = passwordFor
  }

  async get(username: string): Promise<KeycloakUser> {
    const user = await this.#find(username.toLowerCase())
    if (user) return user
    throw unknownUserError(this.#realm.name, username)
  }

  /** An import is used, because it applies no user profile and gives no default roles. */
  async findOrCreate(username: string): Promise<KeycloakUser> {
    const found = await this.#find(username.toLowerCase())
    if (found) return found
    const credentials = [{ type: 'password', value: this.#passwordFor(username.toLowerCase()) }]
    const users = [{ username: username.toLowerCase(), enabled: true, credentials }]
    await this.#admin.call('POST', '/partialImport', { users })
    return this.get(username)
  }

  async #rolesOf({ id }: KeycloakUser): Promise<RoleId[]> {
    const { realmMappings = [], clientMappings = {} } = (await this.#admin.call(
      'GET',
      `/users/${id}/role-mappings`,
    )) as {
      realmMappings?: Named[]
      clientMappings?: Record<string, { mappings: Named[] }>
    }
    const namesOf = (list: readonly Named[]): string[] => list.map(({ name }) => name)
    return roleIdsOf(
      namesOf(realmMappings),
      Object.fromEntries(
        Object.entries(clientMappings).map(([client, { mappings }]) => [client, namesOf(mappings)]),
      ),
    )
  }

  async assignRoles(user: KeycloakUser, roles: readonly RoleId[]): Promise<void> {
    const path = `/users/${user.id}/role-mappings`
    for (const { operation, client, names } of roleChanges(await this.#rolesOf(user), roles)) {
      const owner = client === undefined ? '' : `/clients/${await this.#idOfClient(client)}`
      const body = await this.#findRoles(owner, names)
      await this.#admin.call(
        operation === 'CREATE' ? 'POST' : 'DELETE',
        path + (owner || '/realm'),
        body,
      )
    }
  }

  /** Resolves to the cookies of a session that `staff` has opened as `user`. They have the right only for that moment. */
  async impersonate(staff: KeycloakUser, user: KeycloakUser, tokenUrl: string): Promise<CookieJar> {
    const action = `token: ${show(staff.username)} cannot impersonate ${show(user.username)}`
    const roles = await this.#rolesOf(staff)
    await this.assignRoles(staff, [...roles, IMPERSONATION])
    try {
      const { username, password } = staff
      const login = { grant_type: 'password', client_id: 'admin-cli', username, password }
      const headers = {
        authorization: `Bearer ${await requestAccessToken(action, tokenUrl, login)}`,
      }
      const response = await send(action, this.#admin.urlOf(`/users/${user.id}/impersonation`), {
        method: 'POST',
        headers,
      })
      const body: unknown = await response.json().catch(() => undefined)
      if (!response.ok) throw new KeycloakError(action, response.status, body)
      const jar = new CookieJar()
      jar.store(response.headers.getSetCookie())
      return jar
    } finally {
      await this.assignRoles(staff, roles)
    }
  }

  async disable({ id }: KeycloakUser): Promise<void> {
    await this.#admin.call('PUT', `/users/${id}`, { enabled: false })
  }

  async logOut({ id }: KeycloakUser): Promise<void> {
    await this.#admin.call('POST', `/users/${id}/logout`)
  }

  async #find(username: string): Promise<KeycloakUser | undefined> {
    const known = this.#known.get(username)
    if (known) return known
    const query = new URLSearchParams({ username, exact: 'true' })
    const [found] = (await this.#admin.call('GET', `/users?${query.toString()}`)) as Named[]
    if (!found) return undefined
    const fileUser = this.#realm.users.find((candidate) => candidate.username === username)
    const memberships = new Map(
      fileUser?.organizationMemberships?.map(({ organization, groups }) => [
        organization.alias,
        [...organization.groups].flatMap(([id, group]) => (groups.includes(group) ? id : [])),
      ]),
    )
    const user = {
      memberships,
      ownMemberships: fileUser && memberships,
      id: found.id,
      username,
      password: passwordOf(fileUser?.json ?? {}) ?? this.#passwordFor(username),
      ownRoles: fileUser?.roles ?? [],
      hasTokenRoles: false,
    }
    this.#known.set(username, user)
    return user
  }

  async #idOfClient(clientId: string): Promise<string> {
    const query = new URLSearchParams({ clientId })
    const [found] = (await this.#admin.call('GET', `/clients?${query.toString()}`)) as Named[]
    if (found) return found.id
    throw new TypeError(
      `The realm ${show(this.#realm.name)} has no client ${show(clientId)}, so nobody can have a role of it.`,
    )
  }

  /** The roles are looked up in the list, because a name in a path can be read as another path. */
  async #findRoles(owner: string, names: readonly string[]): Promise<Named[]> {
    const roles = (await this.#admin.call('GET', `${owner}/roles`)) as Named[]
    return roles.filter(({ name }) => names.includes(name))
  }
}
