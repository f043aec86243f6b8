// The test issuer's users, their sessions, and the events that changes to them save.
import { createHash, randomUUID } from 'node:crypto'
import type { Json } from '../../lib/json.js'
import type { TokenUser } from '../../realm/model/attributes.js'
import type { RealmModel, User } from '../../realm/model/model.js'
import type { Organization, OrganizationMembership } from '../../realm/model/organizations.js'
import type { RoleId } from '../../realm/model/roles.js'
import { DEFAULT_USERNAME, roleChanges, unknownUserError } from '../test-realm.js'
import { groupPathFor } from '../token-request.js'

/** A poll of the `watch` option reads no more than this either. */
const MAX_EVENTS = 10_000

export interface Account {
  readonly id: string
  /** In lowercase. */
  readonly username: string
  /** `undefined` for a user whom a test has created. */
  readonly fileUser: User | undefined
  /** The roles that are assigned now. A change replaces the list, so its identity shows a change. */
  roles: readonly RoleId[]
  /** The roles that the user gets back after a token with the `roles` option. */
  ownRoles: readonly RoleId[]
  /** Set while the `organizations` option of `token()` replaces the user's own memberships. */
  memberships: readonly OrganizationMembership[] | undefined
  /** Entries such as `orders#view`. */
  permissions: readonly string[]
  isDisabledByTest: boolean
  /** Increases with each logout by an administrator, which ends all earlier sessions. */
  logoutCount: number
}

export interface Session {
  readonly id: string
  readonly account: Account
  /** The account's `logoutCount` when the session began. */
  readonly logoutCount: number
  /** When the user signed in on the login page, in epoch seconds. */
  readonly authTime: number | undefined
  hasEnded: boolean
}

export type SavedEvent = Json & { readonly time: number }

/** Keycloak imports a user as disabled unless the file says otherwise. */
export const isEnabled = ({ fileUser, isDisabledByTest }: Account): boolean =>
  !isDisabledByTest && (!fileUser || fileUser.json.enabled === true)

export const isActive = ({ account, logoutCount, hasEnded }: Session): boolean =>
  !hasEnded && logoutCount === account.logoutCount && isEnabled(account)

export const tokenUserOf = (account: Account, roles = account.roles): TokenUser => ({
  ...(account.fileUser ?? { username: account.username, groups: [] }),
  ...(account.memberships && { organizationMemberships: account.memberships }),
  roles,
})

export class Directory {
  readonly adminEvents: SavedEvent[] = []
  readonly userEvents: SavedEvent[] = []
  /** The enabled organizations, with those that tests have added. */
  readonly organizations: Organization[]
  readonly #realm: RealmModel | undefined
  readonly #accounts = new Map<string, Account>()

  constructor(realm: RealmModel | undefined) {
    this.#realm = realm
    this.organizations = [...(realm?.organizations ?? [])]
    for (const user of realm?.users ?? []) {
      if (!this.find(user.username)) this.#add(user.username, user)
    }
  }

  get accounts(): Account[] {
    return [...this.#accounts.values()]
  }

  find(username: string): Account | undefined {
    return this.#accounts.get(username.toLowerCase())
  }

  get(username: string): Account {
    const account = this.find(username)
    if (account) return account
    throw unknownUserError(this.#realm?.name ?? 'test', username)
  }

  findOrCreate(username: string): Account {
    return this.find(username) ?? this.#add(username.toLowerCase(), undefined)
  }

  /** Returns a new user of these organizations, for a token that names no user. */
  unnamedWith(memberships: readonly OrganizationMembership[]): Account {
    let suffix = 2
    while (this.find(`${DEFAULT_USERNAME}-${suffix}`)) suffix++
    return Object.assign(this.findOrCreate(`${DEFAULT_USERNAME}-${suffix}`), { memberships })
  }

  /** Without a realm file there is no list of users, so any name will do. */
  getUnlessFileless(username: string): Account {
    return this.#realm ? this.get(username) : this.findOrCreate(username)
  }

  startSession(account: Account, authTime?: number): Session {
    const { logoutCount } = account
    return { id: randomUUID(), account, logoutCount, authTime, hasEnded: false }
  }

  /** Like `startSession`, for a sign-in that names no roles. A user of the file has their own roles and memberships again. */
  signIn(account: Account, authTime?: number): Session {
    if (account.fileUser) {
      this.assignRoles(account, account.ownRoles)
      this.assignMemberships(account, undefined)
    }
    return this.startSession(account, authTime)
  }

  endSession(session: Session): void {
    if (session.hasEnded) return
    session.hasEnded = true
    this.saveUserEvent('LOGOUT', session)
  }

  assignRoles(account: Account, roles: readonly RoleId[]): void {
    for (const { operation, client } of roleChanges(account.roles, roles)) {
      const [type, path] =
        client === undefined
          ? ['REALM_ROLE_MAPPING', 'realm']
          : ['CLIENT_ROLE_MAPPING', `clients/${stableIdFor(client)}`]
      this.#saveAdminEvent(operation, type, `users/${account.id}/role-mappings/${path}`)
      account.roles = [...roles]
    }
  }

  /** Returns the memberships for the `organizations` option of `token()`, and creates what is missing. */
  toMemberships(
    organizations: Readonly<Record<string, readonly string[]>>,
  ): OrganizationMembership[] {
    return Object.entries(organizations).map(([alias, roles]) => {
      const known = this.organizations.find((each) => each.alias === alias)
      const organization = known ?? { alias, json: { name: alias }, groups: new Map() }
      if (!known) this.organizations.push(organization)
      return {
        organization,
        groups: [...new Set(roles)].map((role) => ({ path: groupPathFor(role), roles: [role] })),
      }
    })
  }

  /** `undefined` gives the user their own memberships back. */
  assignMemberships(account: Account, memberships: Account['memberships']): void {
    const keysOf = ({ organizationMemberships = [] }: TokenUser): string[] =>
      organizationMemberships.flatMap(({ organization: { alias }, groups }) => [
        alias,
        ...groups.map(({ path }) => alias + path),
      ])
    const before = keysOf(tokenUserOf(account))
    account.memberships = memberships
    const after = keysOf(tokenUserOf(account))
    for (const key of [...before, ...after].filter(
      (each) => before.includes(each) !== after.includes(each),
    )) {
      const path = `organizations/${stableIdFor(key)}/members/${account.id}`
      this.#saveAdminEvent(
        after.includes(key) ? 'CREATE' : 'DELETE',
        'ORGANIZATION_MEMBERSHIP',
        path,
      )
    }
  }

  /** Unlike `assignRoles`, this always counts as a change, which ends the `roles` of earlier tokens. */
  setOwnRoles(account: Account, roles: readonly RoleId[]): void {
    const before = account.roles
    account.ownRoles = roles
    this.assignRoles(account, roles)
    if (account.roles !== before) return
    account.roles = [...roles]
    this.#saveAdminEvent('UPDATE', 'USER', `users/${account.id}`)
  }

  disable(account: Account): void {
    account.isDisabledByTest = true
    this.#saveAdminEvent('UPDATE', 'USER', `users/${account.id}`)
  }

  logOut(account: Account): void {
    account.logoutCount++
    this.#saveAdminEvent('ACTION', 'USER', `users/${account.id}/logout`)
  }

  setPermissions(account: Account, permissions: readonly string[]): void {
    account.permissions = permissions
    const path = `clients/${stableIdFor('')}/authz/resource-server/policy/user/${account.id}`
    this.#saveAdminEvent('UPDATE', 'AUTHORIZATION_POLICY', path)
  }

  saveUserEvent(type: string, { id, account }: Session, details: Json = {}): void {
    if (this.#realm && this.#realm.json.eventsEnabled !== true) return
    save(this.userEvents, { type, userId: account.id, sessionId: id, details })
  }

  #saveAdminEvent(operationType: string, resourceType: string, resourcePath: string): void {
    if (this.#realm && this.#realm.json.adminEventsEnabled !== true) return
    save(this.adminEvents, { operationType, resourceType, resourcePath })
  }

  #add(username: string, fileUser: User | undefined): Account {
    const roles = fileUser?.roles ?? []
    const account: Account = {
      id: fileUser?.json.id ?? stableIdFor(username),
      username,
      fileUser,
      roles,
      ownRoles: roles,
      memberships: undefined,
      permissions: [],
      isDisabledByTest: false,
      logoutCount: 0,
    }
    this.#accounts.set(username, account)
    return account
  }
}

function save(events: SavedEvent[], event: Json): void {
  events.push({ id: randomUUID(), time: Date.now(), ...event })
  if (events.length > MAX_EVENTS) events.shift()
}

/** Derives a UUID-shaped id from a name, so that a user has the same `sub` in every run. */
function stableIdFor(name: string): string {
  return createHash('sha256')
    .update(name)
    .digest('hex')
    .replace(/^(.{8})(.{4})(.{4})(.{4})(.{12}).*/, '$1-$2-$3-$4-$5')
}
