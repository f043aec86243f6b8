// The rights with which a realm's administrators can give themselves, or others, more access.
import { isObject } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { namedByPolicies, parseList } from './authorization.js'
import { ADMIN_CLIENTS } from './built-ins.js'
import type { ClientJson, RealmJson } from './representation.js'
import { roleIdOf, type RoleGraph, type RoleId } from './roles.js'

/** The roles of `realm-management`, with what each lets its holder do. */
export const ADMIN_RIGHTS = {
  'realm-admin': 'change anything in the realm',
  'manage-users': "assign any role, or set any user's password",
  impersonation: 'sign in as any user',
  'manage-realm': 'change what a role includes, and how users sign in',
  'manage-clients': 'add a mapper that writes any claim',
  'create-client': 'create a client whose mappers write any claim',
  'manage-identity-providers': 'add a provider whose mapper grants any role',
  'manage-organizations': 'add anyone to an organization',
  'manage-authorization': 'change the policies that grant permissions',
  'view-clients': "read a service account's secret, before Keycloak 26.8",
} as const
export type AdminRight = keyof typeof ADMIN_RIGHTS

export const adminRoleOf = (name: string): RoleId => roleIdOf({ client: 'realm-management', name })

/** Whom the policies of fine-grained admin permissions name. An export stores this. */
export interface DelegatedAdmins {
  readonly roles: readonly RoleId[]
  readonly groups: readonly string[]
  readonly users: readonly string[]
}

/** Returns the built-in clients that have policies for fine-grained admin permissions. */
export const adminPermissionClientsOf = ({
  clients,
  adminPermissionsEnabled,
}: RealmJson): ClientJson[] =>
  toList(clients).filter(
    ({ clientId, authorizationSettings }) =>
      ADMIN_CLIENTS.includes(clientId) &&
      (clientId !== 'admin-permissions' || adminPermissionsEnabled === true) &&
      toList(authorizationSettings?.policies).length > 0,
  )

export function delegatedAdminsOf(json: RealmJson, graph: RoleGraph): DelegatedAdmins | undefined {
  const clients = adminPermissionClientsOf(json)
  if (clients.length === 0) return undefined
  const { roles, groups } = namedByPolicies(clients, graph)
  const users = clients
    .flatMap(({ authorizationSettings }) => toList(authorizationSettings?.policies))
    .flatMap(({ config }) => parseList(config?.users ?? []))
    .filter((name) => !isObject(name))
    .map(String)
  return { roles: roles.sort(), groups: groups.sort(), users: users.sort() }
}
