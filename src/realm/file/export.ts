// Writes what decides access as a realm file. Every field comes from an allow-list and every list is
// sorted, so that the same realm gives the same bytes.
import { pick, sortedByJson, withSortedKeys, type Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { canonicalAuthorization } from '../model/authorization.js'
import { ADMIN_CLIENTS, ADMIN_PERMISSIONS_CLIENT, BUILT_IN_CLIENTS } from '../model/built-ins.js'
import { PUBLIC_ATTRIBUTES } from '../model/client-fields.js'
import { digestOf } from '../model/configs.js'
import { toExportAttributes } from '../model/export-attributes.js'
import type { RealmModel, User } from '../model/model.js'
import type {
  ClientJson,
  GroupJson,
  MapperJson,
  OrganizationJson,
  RealmJson,
  RoleJson,
} from '../model/representation.js'
import { mappedAttributesOf } from '../model/providers.js'
import { NONE, WORKFLOWS } from '../model/unexamined.js'
import { declaredProfileOf, USER_PROFILE, USER_PROFILE_KEY } from '../model/user-profile.js'
import { exportFlows, exportFlowOverrides } from './export-flows.js'
import { SecretVariables } from './write.js'

const REALM_SETTINGS = [
  'realm',
  'keycloakVersion',
  'enabled',
  'sslRequired',
  'registrationAllowed',
  'resetPasswordAllowed',
  'editUsernameAllowed',
  'verifyEmail',
  'duplicateEmailsAllowed',
  'organizationsEnabled',
  'userManagedAccessAllowed',
  'defaultSignatureAlgorithm',
  'accessTokenLifespan',
  'ssoSessionIdleTimeout',
  'ssoSessionMaxLifespan',
  'clientSessionMaxLifespan',
  'revokeRefreshToken',
  'refreshTokenMaxReuse',
  'adminEventsEnabled',
  'eventsEnabled',
  'eventsExpiration',
]
export const REALM_ATTRIBUTES = [
  'CreateDefaultClientScopes',
  'acr.loa.map',
  'adminEventsExpiration',
]
const CLIENT_SETTINGS = [
  'clientId',
  'protocol',
  'enabled',
  'publicClient',
  'bearerOnly',
  'clientAuthenticatorType',
  'standardFlowEnabled',
  'implicitFlowEnabled',
  'directAccessGrantsEnabled',
  'serviceAccountsEnabled',
  'authorizationServicesEnabled',
  'consentRequired',
  'fullScopeAllowed',
  'frontchannelLogout',
  'rootUrl',
  'baseUrl',
  'adminUrl',
  'clientTemplate',
]
const USER_FIELDS = [
  'enabled',
  'serviceAccountClientId',
  'email',
  'emailVerified',
  'firstName',
  'lastName',
]

/** Returns the named fields in the order of `names`. */
const fieldsOf = (source: object, names: readonly string[]): Json =>
  Object.fromEntries(names.map((name) => [name, Reflect.get(source, name) ?? undefined]))
const sorted = <T>(items: readonly T[] | undefined): T[] | undefined => items && sortedByJson(items)
/** Use this only where Keycloak treats an empty value like a missing one. */
const unlessEmpty = <T>(value: T): T | undefined =>
  Object.keys(value ?? {}).length > 0 ? value : undefined
const mapValues = <T>(
  map: Record<string, T> | undefined,
  convert: (value: T) => unknown,
): unknown =>
  unlessEmpty(
    withSortedKeys(
      Object.fromEntries(
        Object.entries(map ?? {})
          .map(([key, value]) => [key, convert(value)])
          .filter(([, value]) => value !== undefined),
      ),
    ),
  )
const sortedUnlessEmpty = <T>(items: readonly T[] | undefined): T[] | undefined =>
  unlessEmpty(sorted(items))
const asIs = (value: unknown): unknown => value

export interface ExportedRealm {
  readonly json: Json
  readonly secrets: SecretVariables
}

export function exportRealm(
  model: RealmModel,
  includesUsers: boolean,
  secretsFromEnv = false,
): ExportedRealm {
  const json = withoutAdminPermissions(model.json)
  const secrets = new SecretVariables(
    toList(json.clients)
      .filter((client) => secretsFromEnv && hasSecret(client))
      .map(({ clientId }) => clientId),
  )
  // Other attributes are personal data that no token has.
  const mappedAttributes = mappedAttributesOf(json)
  const exportAssignments = ({
    realmRoles,
    clientRoles,
    attributes,
  }: GroupJson | User['json']): Json => ({
    realmRoles: sortedUnlessEmpty(realmRoles),
    clientRoles: mapValues(clientRoles, sortedUnlessEmpty),
    attributes: mapValues(pick(attributes, mappedAttributes), asIs),
  })
  const exportGroups = (
    groups: readonly GroupJson[] | undefined,
    idOf?: (group: GroupJson) => unknown,
  ): unknown =>
    sortedUnlessEmpty(
      groups?.map((group) => ({
        name: group.name,
        id: idOf?.(group),
        ...exportAssignments(group),
        subGroups: exportGroups(group.subGroups, idOf),
      })),
    )

  const serviceAccounts = new Set(
    model.users.flatMap(({ username, serviceAccountOf }) =>
      serviceAccountOf === undefined ? [] : username,
    ),
  )
  function exportOrganization(organization: OrganizationJson): Json {
    const members = toList(organization.members).filter(
      ({ username = '' }) => includesUsers || serviceAccounts.has(username.toLowerCase()),
    )
    const ids = derivedGroupIds(organization.groups, [
      json.realm,
      organization.alias ?? organization.name,
    ])
    const usedIds = new Set(members.flatMap(({ groups }) => toList(groups)))
    return {
      ...fieldsOf(organization, ['name', 'alias', 'enabled']),
      domains: sortedUnlessEmpty(
        toList(organization.domains).map((domain) =>
          fieldsOf(Object(domain) as object, ['name', 'verified']),
        ),
      ),
      attributes: mapValues(organization.attributes, asIs),
      groups: exportGroups(organization.groups, ({ id = '' }) =>
        usedIds.has(id) ? ids.get(id) : undefined,
      ),
      members: sortedUnlessEmpty(
        members.map(({ username, groups }) => ({
          username: username?.toLowerCase(),
          groups: sortedUnlessEmpty(groups?.map((id) => ids.get(id))),
        })),
      ),
    }
  }

  const clients = json.clients?.map((client) => ({
    ...exportClient(client, secrets, includesUsers),
    authenticationFlowBindingOverrides: exportFlowOverrides(json, client),
  }))
  const profile = declaredProfileOf(json)
  const unexamined = new Map(
    [...model.unexamined].filter(([name, digest]) => name !== WORKFLOWS || digest !== NONE),
  )
  const declaredUsers = new Set(json.users)
  const users = model.users
    .filter(
      (user) =>
        declaredUsers.has(user.json) && (includesUsers || user.serviceAccountOf !== undefined),
    )
    .map((user) => ({
      username: user.username,
      ...fieldsOf(user.json, USER_FIELDS),
      groups: sortedUnlessEmpty(user.groups),
      ...exportAssignments(user.json),
    }))
  const exportMappings = (list: typeof json.scopeMappings): unknown =>
    sortedUnlessEmpty(
      list?.map((mapping) => ({
        ...fieldsOf(mapping, ['client', 'clientScope', 'clientTemplate']),
        roles: sorted(mapping.roles),
      })),
    )
  return {
    secrets,
    json: {
      ...fieldsOf(json, REALM_SETTINGS),
      enabledEventTypes: sortedUnlessEmpty(json.enabledEventTypes),
      attributes: mapValues(
        {
          ...pick(json.attributes, REALM_ATTRIBUTES),
          ...toExportAttributes({ ...model, unexamined }),
        },
        asIs,
      ),
      roles: {
        realm: exportRoles(json.roles?.realm) ?? [],
        client: mapValues(json.roles?.client, exportRoles),
      },
      defaultRole: json.defaultRole && { name: json.defaultRole.name },
      defaultRoles: sortedUnlessEmpty(json.defaultRoles),
      groups: exportGroups(json.groups),
      defaultGroups: sortedUnlessEmpty(model.newUserDefaults.groups),
      organizations: sortedUnlessEmpty(json.organizations?.map(exportOrganization)),
      // A client scope without a protocol gets one from the first client that lists it.
      clients: json.clientScopes?.some(({ protocol }) => protocol === undefined)
        ? clients
        : sorted(clients),
      clientScopes: sorted(
        json.clientScopes?.map(({ name, protocol, attributes, protocolMappers }) => ({
          name,
          protocol,
          attributes: mapValues(
            pick(attributes, ['include.in.token.scope', 'display.on.consent.screen']),
            asIs,
          ),
          protocolMappers: exportMappers(protocolMappers),
        })),
      ),
      defaultDefaultClientScopes: sorted(json.defaultDefaultClientScopes),
      defaultOptionalClientScopes: sorted(json.defaultOptionalClientScopes),
      scopeMappings: exportMappings(json.scopeMappings),
      clientScopeMappings: mapValues(json.clientScopeMappings, exportMappings),
      ...exportFlows(json, model.providers),
      components: profile && {
        [USER_PROFILE]: [
          {
            providerId: 'declarative-user-profile',
            config: { [USER_PROFILE_KEY]: [JSON.stringify(profile)] },
          },
        ],
      },
      users: sortedUnlessEmpty(users),
    },
  }
}

/**
 * Fine-grained admin permissions refer to ids, so they are left out. Their client must go too, since
 * Keycloak cannot switch them on again while an ordinary client has that name.
 */
function withoutAdminPermissions(json: RealmJson): RealmJson {
  const isOther = (clientId: string | undefined): boolean => clientId !== ADMIN_PERMISSIONS_CLIENT
  const ofOthers = <T>(byClient: Record<string, T> | undefined): Record<string, T> | undefined =>
    byClient && pick(byClient, Object.keys(byClient).filter(isOther))
  return {
    ...json,
    clients: json.clients?.filter(({ clientId }) => isOther(clientId)),
    users: json.users?.filter(({ serviceAccountClientId }) => isOther(serviceAccountClientId)),
    roles: json.roles && { ...json.roles, client: ofOthers(json.roles.client) },
    scopeMappings: json.scopeMappings?.filter(({ client }) => isOther(client)),
    clientScopeMappings: ofOthers(json.clientScopeMappings),
  }
}

const hasSecret = ({
  clientId,
  publicClient,
  protocol,
  clientAuthenticatorType: type,
}: ClientJson): boolean =>
  publicClient !== true &&
  protocol !== 'saml' &&
  !BUILT_IN_CLIENTS.includes(clientId) &&
  !ADMIN_CLIENTS.includes(clientId) &&
  (type ?? 'client-secret').startsWith('client-secret')

const exportRoles = (roles: readonly RoleJson[] | undefined): unknown =>
  sortedUnlessEmpty(
    roles?.map(({ name, composites }) => {
      const [realm, client] = [
        sortedUnlessEmpty(composites?.realm),
        mapValues(composites?.client, sortedUnlessEmpty),
      ]
      return {
        name,
        ...(Boolean(realm ?? client) && { composite: true, composites: { realm, client } }),
      }
    }),
  )

/** Keycloak's import writes out this default, so the export does too. */
const mapperConfigOf = ({ config = {} }: MapperJson): Json => ({
  'userinfo.token.claim': config['id.token.claim'],
  ...config,
  pairwiseSubAlgorithmSalt: undefined,
})

const exportMappers = (mappers: readonly MapperJson[] | undefined): unknown =>
  sortedUnlessEmpty(
    mappers?.map((mapper) => ({
      ...fieldsOf(mapper, ['name', 'protocol', 'protocolMapper']),
      config: mapValues(mapperConfigOf(mapper), asIs) ?? {},
    })),
  )

function exportClient(client: ClientJson, secrets: SecretVariables, includesUsers: boolean): Json {
  const isAdminClient = ADMIN_CLIENTS.includes(client.clientId)
  const hasAuthorization = client.authorizationServicesEnabled === true && !isAdminClient
  return {
    ...fieldsOf(client, CLIENT_SETTINGS),
    ...(isAdminClient && { authorizationServicesEnabled: undefined }),
    secret: secrets.placeholderFor(client.clientId),
    redirectUris: sorted(client.redirectUris),
    webOrigins: sorted(client.webOrigins),
    defaultRoles: sortedUnlessEmpty(client.defaultRoles),
    defaultClientScopes: sorted(client.defaultClientScopes),
    optionalClientScopes: sorted(client.optionalClientScopes),
    // Keycloak's import writes out this default too.
    attributes: mapValues(
      { 'post.logout.redirect.uris': '+', ...pick(client.attributes, PUBLIC_ATTRIBUTES) },
      asIs,
    ),
    protocolMappers: exportMappers(client.protocolMappers),
    authorizationSettings:
      hasAuthorization && client.authorizationSettings
        ? canonicalAuthorization(client.authorizationSettings, includesUsers)
        : undefined,
  }
}

/** Keycloak's import finds an organization's group only by id. So one is derived from its names. */
function derivedGroupIds(
  groups: readonly GroupJson[] | undefined,
  parents: readonly string[],
): Map<string | undefined, string> {
  return new Map(
    toList(groups).flatMap(({ id, name, subGroups }) => {
      const names = [...parents, name]
      const derived = digestOf(names)
      return [[id, derived] as const, ...derivedGroupIds(subGroups, names)]
    }),
  )
}
