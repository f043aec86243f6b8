// The client scopes, clients and roles that Keycloak adds to every realm that it imports. Only what
// affects access tokens is listed.
import { BUILT_IN_LOGIN_CLIENTS } from '../../keycloak/built-in-clients.js'
import type { ClientScopeJson, MapperJson, RoleJson } from './representation.js'

export const ORGANIZATION_MEMBERSHIP_MAPPER = 'oidc-organization-membership-mapper'
export const ORGANIZATION_GROUP_MAPPER = 'oidc-organization-group-membership-mapper'

const mapper = (protocolMapper: string, config: Record<string, string> = {}): MapperJson => ({
  protocol: 'openid-connect',
  protocolMapper,
  config: { 'access.token.claim': 'true', 'introspection.token.claim': 'true', ...config },
})
const attributeMapper = (name: string, claim = name, type = 'String'): MapperJson =>
  mapper('oidc-usermodel-attribute-mapper', {
    'user.attribute': name,
    'claim.name': claim,
    'jsonType.label': type,
  })
const multivaluedMapper = (type: string, claim: string): MapperJson =>
  mapper(type, { 'claim.name': claim, multivalued: 'true' })
const sessionNoteMapper = (name: string): MapperJson =>
  mapper('oidc-usersessionmodel-note-mapper', { 'user.session.note': name, 'claim.name': name })

/** A client scope whose name appears in the token's `scope` claim, and whose claims UserInfo shows. */
const listedScope = (name: string, ...protocolMappers: MapperJson[]): ClientScopeJson => ({
  name,
  protocol: 'openid-connect',
  protocolMappers: protocolMappers.map((each) => ({
    ...each,
    config: { 'userinfo.token.claim': 'true', ...each.config },
  })),
})
/** A client scope with "Include in token scope" switched off. */
const unlistedScope = (name: string, ...mappers: MapperJson[]): ClientScopeJson => ({
  ...listedScope(name),
  protocolMappers: mappers,
  attributes: { 'include.in.token.scope': 'false' },
})

export const BUILT_IN_SCOPES: readonly ClientScopeJson[] = [
  unlistedScope('basic', mapper('oidc-sub-mapper')),
  unlistedScope(
    'roles',
    multivaluedMapper('oidc-usermodel-realm-role-mapper', 'realm_access.roles'),
    multivaluedMapper('oidc-usermodel-client-role-mapper', 'resource_access.${client_id}.roles'),
    mapper('oidc-audience-resolve-mapper'),
  ),
  listedScope(
    'profile',
    mapper('oidc-full-name-mapper'),
    attributeMapper('username', 'preferred_username'),
    attributeMapper('firstName', 'given_name'),
    attributeMapper('middleName', 'middle_name'),
    attributeMapper('lastName', 'family_name'),
    attributeMapper('updatedAt', 'updated_at', 'long'),
    ...[
      'nickname',
      'profile',
      'picture',
      'website',
      'gender',
      'birthdate',
      'zoneinfo',
      'locale',
    ].map((name) => attributeMapper(name)),
  ),
  listedScope('email', attributeMapper('email'), {
    ...attributeMapper('emailVerified', 'email_verified', 'boolean'),
    protocolMapper: 'oidc-usermodel-property-mapper',
  }),
  unlistedScope('acr', mapper('oidc-acr-mapper')),
  unlistedScope('web-origins', mapper('oidc-allowed-origins-mapper')),
  unlistedScope(
    'service_account',
    sessionNoteMapper('client_id'),
    sessionNoteMapper('clientHost'),
    sessionNoteMapper('clientAddress'),
  ),
  listedScope(
    'microprofile-jwt',
    attributeMapper('username', 'upn'),
    multivaluedMapper('oidc-usermodel-realm-role-mapper', 'groups'),
  ),
  listedScope('offline_access'),
  listedScope('address', mapper('oidc-address-mapper')),
  listedScope(
    'phone',
    attributeMapper('phoneNumber', 'phone_number'),
    attributeMapper('phoneNumberVerified', 'phone_number_verified', 'boolean'),
  ),
  listedScope('organization', multivaluedMapper(ORGANIZATION_MEMBERSHIP_MAPPER, 'organization')),
]

/** The built-in client scopes that apply to every token of a new client. */
export const DEFAULT_SCOPES = ['basic', 'roles', 'profile', 'email', 'acr', 'web-origins']
/** The built-in client scopes that apply only when a client requests them. */
export const OPTIONAL_SCOPES = [
  'offline_access',
  'address',
  'phone',
  'microprofile-jwt',
  'organization',
]

/** Keycloak's built-in clients, which are not meant to call the application's API. */
export const BUILT_IN_CLIENTS = [...BUILT_IN_LOGIN_CLIENTS, 'realm-management']

export const ADMIN_PERMISSIONS_CLIENT = 'admin-permissions'
/** These clients hold the permissions of Keycloak's administrators, which refer to ids. */
export const ADMIN_CLIENTS = ['realm-management', ADMIN_PERMISSIONS_CLIENT]

export const BUILT_IN_REALM_ROLES = ['offline_access', 'uma_authorization']
/** The roles of the `account` client that every new user gets. */
export const DEFAULT_ACCOUNT_ROLES = ['view-profile', 'manage-account']

/** Declares a client's roles. `composites` maps each role to the roles that it includes. */
const clientRoles = (clientId: string, composites: Record<string, string[]>): RoleJson[] =>
  [...new Set([...Object.keys(composites), ...Object.values(composites).flat()])].map((name) => ({
    name,
    composites: { client: { [clientId]: composites[name] } },
  }))

/** Keyed by client id. */
export const BUILT_IN_CLIENT_ROLES: Readonly<Record<string, RoleJson[]>> = {
  account: clientRoles('account', {
    'manage-account': ['manage-account-links'],
    'manage-consent': ['view-consent'],
    'view-profile': [],
    'view-groups': [],
    'view-applications': [],
    'delete-account': [],
  }),
  broker: clientRoles('broker', { 'read-token': [] }),
  'realm-management': clientRoles('realm-management', {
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
