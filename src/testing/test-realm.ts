// What the test issuer and a real Keycloak have in common, so that one test runs on either.
import * as v from 'valibot'
import { describeRole } from '../access/describe.js'
import { nonBlankString, parseOrThrow, strictObject } from '../lib/schema.js'
import { show } from '../lib/show.js'
import type { Role } from '../principal.js'
import type { RealmModel } from '../realm/model/model.js'
import { roleIdOf, roleOf, type RoleId } from '../realm/model/roles.js'
import type { TestedApp } from './sign-in.js'

export interface RealmTokenOptions {
  /**
   * If the realm file has this user, the token gets the user's roles and groups. Any other user is
   * created, and needs `roles`. Default: `test-user`.
   */
  username?: string
  /** Replaces the user's own roles, until the user's next token. Those of their groups stay. */
  roles?: readonly Role[]
  /**
   * The realm file's client that the token is issued to. Default: a client whose tokens have an
   * audience, and preferably one with the password grant.
   */
  client?: string
}

/** A realm for tests, on the test issuer or on a real Keycloak. */
export interface TestRealm {
  /** The value for the plugin's `issuer` option. */
  url: string
  /** Signs a user in, and resolves to the access token. */
  token: (options?: RealmTokenOptions) => Promise<string>
  disableUser: (username: string) => Promise<void>
  /** Replaces the roles that are assigned to the user. Roles that come through groups stay. */
  setRoles: (username: string, roles: readonly Role[]) => Promise<void>
  /** Ends all of the user's sessions. */
  logout: (username: string) => Promise<void>
  /**
   * Goes through the browser plugin's `/auth/login` and callback, and resolves to a `Cookie`
   * header.
   */
  signIn: (app: TestedApp, username: string) => Promise<string>
  close: () => Promise<void>
}

export const DEFAULT_USERNAME = 'test-user'

const rolesSchema = v.array(
  v.union(
    [nonBlankString, strictObject({ client: nonBlankString, name: nonBlankString })],
    "must be a role's name, or { client, name }",
  ),
  'must be a list',
)

export const realmTokenShape = {
  username: v.optional(nonBlankString),
  roles: v.optional(rolesSchema),
  client: v.optional(nonBlankString),
}

/** `member` is the function's name, for the error message. */
export const parseUsername = (username: unknown, member: string): string =>
  parseOrThrow(nonBlankString, username, `${member}: the username`)

export const parseRoles = (roles: unknown): RoleId[] =>
  parseOrThrow(rolesSchema, roles, 'setRoles: roles').map(roleIdOf)

export const unknownUserError = (realmName: string, username: string): TypeError =>
  new TypeError(
    `The realm ${show(realmName)} has no user ${show(username)}. To create a user who is not in the realm file, call token() with the username and the roles option.`,
  )

export function assertRolesExist(realm: RealmModel, roles: readonly RoleId[]): void {
  const unknown = roles.find((role) => !realm.roles.has(role))
  if (unknown === undefined) return
  throw new TypeError(
    `The realm ${show(realm.name)} has no role ${describeRole(roleOf(unknown))}. Check its spelling, or add it to the realm file.`,
  )
}

export const disabledUserError = (username: string): Error =>
  new Error(
    `The user ${show(username)} cannot sign in, since it is disabled or is a service account.`,
  )

/** One call to Keycloak's admin API, which saves one admin event. */
export interface RoleChange {
  readonly operation: 'CREATE' | 'DELETE'
  /** `undefined` for realm roles. */
  readonly client: string | undefined
  readonly names: readonly string[]
}

/** Returns the changes that turn one list of assigned roles into another. */
export function roleChanges(before: readonly RoleId[], after: readonly RoleId[]): RoleChange[] {
  const changesOf = (operation: RoleChange['operation'], ids: RoleId[]): RoleChange[] => {
    const namesByClient = new Map<string | undefined, string[]>()
    for (const role of [...new Set(ids)].map(roleOf)) {
      const [client, name] = typeof role === 'string' ? [undefined, role] : [role.client, role.name]
      namesByClient.set(client, [...(namesByClient.get(client) ?? []), name])
    }
    return [...namesByClient].map(([client, names]) => ({ operation, client, names }))
  }
  // New roles come first, so that a user who trades one role for another is never left with neither.
  return [
    ...changesOf(
      'CREATE',
      after.filter((id) => !before.includes(id)),
    ),
    ...changesOf(
      'DELETE',
      before.filter((id) => !after.includes(id)),
    ),
  ]
}
