// What the test issuer and a real Keycloak have in common, so that one test runs on either.
import * as v from 'valibot'
import { describeRole } from '../access/describe.js'
import { isObject } from '../lib/json.js'
import { nonBlankString, parseOrThrow, scopeToken, strictObject } from '../lib/schema.js'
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
  /** The optional client scopes to request, such as `orders:write` or `organization:*`. */
  scopes?: readonly string[]
  /**
   * The user's realm roles in each organization, by its alias, as in `{ acme: ['finance'] }`. They
   * replace the user's own memberships, until the user's next token. A missing organization is created.
   */
  organizations?: Readonly<Record<string, readonly string[]>>
  /** A step-up level that the realm maps, such as `gold`. The token then also has a fresh `auth_time`. */
  acr?: string
  /** The username of whoever is impersonating the user. A missing user is created. */
  impersonator?: string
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
  /** Returns another realm of a file that has several. These members are those of the first. */
  realm: (name: string) => TestRealm
  /** Stops all of the file's realms. */
  close: () => Promise<void>
}

/** Joins the members of a file's realms, by their names in the file. Returns those of the first. */
export function withSiblings<T extends object>(
  byName: ReadonlyMap<string, T>,
  close: () => Promise<void>,
): WithSiblings<T> {
  const [firstName = ''] = byName.keys()
  function realm(name: string): WithSiblings<T> {
    const members = byName.get(name)
    if (members) return { ...members, realm, close }
    throw new TypeError(`realm: there is no realm ${show(name)}, only ${show([...byName.keys()])}`)
  }
  return realm(firstName)
}

type WithSiblings<T> = T & { realm: (name: string) => WithSiblings<T>; close: () => Promise<void> }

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
  scopes: v.optional(v.array(scopeToken, 'must be a list')),
  organizations: v.optional(
    v.pipe(
      v.custom<Record<string, unknown>>(
        isObject,
        "must be an object, such as { acme: ['finance'] }",
      ),
      v.record(
        v.pipe(
          v.string(),
          v.regex(/^[^\s:/?#@!$&()*+,;=[\]\\<>"]+$/, "is not an organization's alias"),
        ),
        v.array(nonBlankString, 'must be a list of realm roles'),
      ),
    ),
  ),
  acr: v.optional(scopeToken),
  impersonator: v.optional(nonBlankString),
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
