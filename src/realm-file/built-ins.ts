// What Keycloak adds to every realm that it imports, as far as it bears on access tokens.
import type { ClientScopeJson, MapperJson, RoleJson } from './representation.js'

export const MEMBERSHIP_MAPPER = 'oidc-organization-membership-mapper'
export const GROUP_MAPPER = 'oidc-organization-group-membership-mapper'

const mapper = (protocolMapper: string, config: Record<string, string> = {}): MapperJson => ({
  protocol: 'openid-connect',
  protocolMapper,
  config: { 'access.token.claim': 'true', 'introspection.token.claim': 'true', ...config },
})
const attribute = (name: string, claim = name, type = 'String'): MapperJson =>
  mapper('oidc-usermodel-attribute-mapper', {
    'user.attribute': name,
    'claim.name': claim,
    'jsonType.label': type,
  })
const listOf = (type: string, claim: string): MapperJson =>
  mapper(type, { 'claim.name': claim, multivalued: 'true' })
const note = (name: string): MapperJson =>
  mapper('oidc-usersessionmodel-note-mapper', { 'user.session.note': name, 'claim.name': name })

const listed = (name: string, ...protocolMappers: MapperJson[]): ClientScopeJson => ({
  name,
  protocol: 'openid-connect',
  protocolMappers,
})
const unlisted = (name: string, ...mappers: MapperJson[]): ClientScopeJson => ({
  ...listed(name, ...mappers),
  attributes: { 'include.in.token.scope': 'false' },
})

export const BUILT_IN_SCOPES: readonly ClientScopeJson[] = [
  unlisted('basic', mapper('oidc-sub-mapper')),
  unlisted(
    'roles',
    listOf('oidc-usermodel-realm-role-mapper', 'realm_access.roles'),
    listOf('oidc-usermodel-client-role-mapper', 'resource_access.${client_id}.roles'),
    mapper('oidc-audience-resolve-mapper'),
  ),
  listed(
    'profile',
    mapper('oidc-full-name-mapper'),
    attribute('username', 'preferred_username'),
    attribute('firstName', 'given_name'),
    attribute('middleName', 'middle_name'),
    attribute('lastName', 'family_name'),
    attribute('updatedAt', 'updated_at', 'long'),
    ...[
      'nickname',
      'profile',
      'picture',
      'website',
      'gender',
      'birthdate',
      'zoneinfo',
      'locale',
    ].map((name) => attribute(name)),
  ),
  listed('email', attribute('email'), {
    ...attribute('emailVerified', 'email_verified', 'boolean'),
    protocolMapper: 'oidc-usermodel-property-mapper',
  }),
  unlisted('acr', mapper('oidc-acr-mapper')),
  unlisted('web-origins', mapper('oidc-allowed-origins-mapper')),
  unlisted('service_account', note('client_id'), note('clientHost'), note('clientAddress')),
  listed(
    'microprofile-jwt',
    attribute('username', 'upn'),
    listOf('oidc-usermodel-realm-role-mapper', 'groups'),
  ),
  listed('offline_access'),
  listed('address', mapper('oidc-address-mapper')),
  listed(
    'phone',
    attribute('phoneNumber', 'phone_number'),
    attribute('phoneNumberVerified', 'phone_number_verified', 'boolean'),
  ),
  listed('organization', listOf(MEMBERSHIP_MAPPER, 'organization')),
]

export const DEFAULT_SCOPES = ['basic', 'roles', 'profile', 'email', 'acr', 'web-origins']
export const OPTIONAL_SCOPES = [
  'offline_access',
  'address',
  'phone',
  'microprofile-jwt',
  'organization',
]

/** Keycloak's own clients. They do not call an API of the realm's owner. */
export const BUILT_IN_CLIENTS = [
  'account',
  'account-console',
  'admin-cli',
  'broker',
  'realm-management',
  'security-admin-console',
]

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
      ...[
        'users',
        'clients',
        'realm',
        'events',
        'identity-providers',
        'authorization',
        'organizations',
      ].flatMap((area) => [`view-${area}`, `manage-${area}`]),
      'query-realms',
      'create-client',
      'impersonation',
    ],
  }),
}
