// What Keycloak adds to every realm that it imports, as far as it bears on access tokens.
import type { ClientScopeJson, MapperJson, RoleJson } from './representation.js'

export const MEMBERSHIP_MAPPER = 'oidc-organization-membership-mapper'
export const GROUP_MAPPER = 'oidc-organization-group-membership-mapper'

const mapper = (protocolMapper: string, config: Record<string, string> = {}): MapperJson => ({
  protocolMapper,
  config: { 'access.token.claim': 'true', 'introspection.token.claim': 'true', ...config },
})
const attribute = (name: string, claim: string): MapperJson =>
  mapper('oidc-usermodel-attribute-mapper', { 'user.attribute': name, 'claim.name': claim })
const unlisted = { 'include.in.token.scope': 'false' }

export const BUILT_IN_SCOPES: readonly ClientScopeJson[] = [
  { name: 'basic', attributes: unlisted, protocolMappers: [mapper('oidc-sub-mapper')] },
  {
    name: 'roles',
    attributes: unlisted,
    protocolMappers: [
      mapper('oidc-usermodel-realm-role-mapper', { 'claim.name': 'realm_access.roles' }),
      mapper('oidc-usermodel-client-role-mapper', { 'claim.name': 'resource_access.${client_id}.roles' }),
      mapper('oidc-audience-resolve-mapper'),
    ],
  },
  { name: 'profile', protocolMappers: [attribute('username', 'preferred_username')] },
  { name: 'email', protocolMappers: [attribute('email', 'email')] },
  { name: 'acr', attributes: unlisted },
  { name: 'web-origins', attributes: unlisted },
  { name: 'microprofile-jwt', protocolMappers: [mapper('oidc-usermodel-realm-role-mapper', { 'claim.name': 'groups' })] },
  { name: 'offline_access' },
  { name: 'address' },
  { name: 'phone' },
  { name: 'organization', protocolMappers: [mapper(MEMBERSHIP_MAPPER, { 'claim.name': 'organization', multivalued: 'true' })] },
]

export const DEFAULT_SCOPES = ['basic', 'roles', 'profile', 'email', 'acr', 'web-origins']
export const OPTIONAL_SCOPES = ['offline_access', 'address', 'phone', 'microprofile-jwt', 'organization']

/** Keycloak's own clients. They do not call an API of the realm's owner. */
export const BUILT_IN_CLIENTS = ['account', 'account-console', 'admin-cli', 'broker', 'realm-management', 'security-admin-console']

export const BUILT_IN_REALM_ROLES = ['offline_access', 'uma_authorization']
export const DEFAULT_ACCOUNT_ROLES = ['view-profile', 'manage-account']

const rolesOf = (client: string, roles: Record<string, string[]>): RoleJson[] =>
  [...new Set([...Object.keys(roles), ...Object.values(roles).flat()])].map((name) => ({
    name,
    composites: { client: { [client]: roles[name] } },
  }))

export const BUILT_IN_CLIENT_ROLES: Readonly<Record<string, RoleJson[]>> = {
  account: rolesOf('account', {
    'manage-account': ['manage-account-links'],
    'manage-consent': ['view-consent'],
    'view-profile': [],
    'view-groups': [],
    'view-applications': [],
    'delete-account': [],
  }),
  broker: rolesOf('broker', { 'read-token': [] }),
  'realm-management': rolesOf('realm-management', {
    'view-users': ['query-users', 'query-groups'],
    'view-clients': ['query-clients'],
    'view-organizations': ['query-organizations'],
    'realm-admin': [
      ...['users', 'clients', 'realm', 'events', 'identity-providers', 'authorization', 'organizations'].flatMap((area) => [
        `view-${area}`,
        `manage-${area}`,
      ]),
      'query-realms',
      'create-client',
      'impersonation',
    ],
  }),
}
