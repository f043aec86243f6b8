// Reads a running Keycloak's realm into the form of a realm file, with view roles only. No
// placeholder is filled in what it returns, and no secret is kept.
import { isObject, pick, type Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { realmNameOf } from '../../lib/url.js'
import { ADMIN_CLIENTS, BUILT_IN_CLIENTS, BUILT_IN_SCOPES } from '../model/built-ins.js'
import { withoutSecretMappers, withoutSecrets } from '../model/client-fields.js'
import { isUnchangedBuiltIn } from '../model/clients.js'
import { validate, type RealmFile } from '../file/read.js'
import { realmSchema, type ClientJson, type MapperJson } from '../model/representation.js'
import { expandComposites, roleOf, type RoleId } from '../model/roles.js'
import { AdminReader, type Listed, type ReaderAccount } from './admin-reader.js'
import { readAuthorization } from './authorization.js'
import { readMappings, readRoles, type LiveRoles } from './roles.js'
import { toRolesJson, toScopeMappingsJson, type ScopeMapping } from '../model/role-lists.js'
import { flattenGroups, readOrganizations, readUsers } from './users.js'

export interface LiveQuery {
  /** Without this, only service accounts are read. */
  readonly readsUsers: boolean
  /** Whether the roles of Keycloak's own clients may decide access. Their users take 31 more calls. */
  readonly needsBuiltInRoles: boolean
  /** Whether the user attributes behind this claim are needed. */
  readonly needsClaim: (claimName: string) => boolean
  readonly readsIdentityProviders: boolean
  readonly onCall: () => void
}

const USER_STORAGE = 'org.keycloak.storage.UserStorageProvider'
const KEY_PROVIDERS = 'org.keycloak.keys.KeyProvider'
const BUILT_IN_ATTRIBUTES = ['username', 'email', 'firstName', 'lastName']

export async function readLiveRealm(
  account: ReaderAccount,
  realmUrl: string,
  query: LiveQuery,
): Promise<RealmFile> {
  const name = realmNameOf(realmUrl)
  const managementClient = account.issuer.endsWith('/realms/master')
    ? `${name}-realm`
    : 'realm-management'
  const reader = new AdminReader(account, realmUrl, managementClient, query.onCall)
  const settings = await reader.open([
    'realm',
    'clients',
    'users',
    ...(query.readsIdentityProviders ? ['identity-providers'] : []),
  ])
  if (settings.organizationsEnabled === true) await reader.assertMayView(['organizations'])

  const [clients, clientScopes, groupTree, components, defaultScopes, optionalScopes] =
    await Promise.all([
      reader.list('/clients').then((list) => list.map(withoutSecrets) as Listed[]),
      reader.list('/client-scopes').then((list) => list.map(withoutSecretMappers)),
      reader.list('/groups?search=*&briefRepresentation=false'),
      reader.list('/components'),
      reader.list('/default-default-client-scopes'),
      reader.list('/default-optional-client-scopes'),
    ])
  const roles = await readRoles(reader, clients)
  const groups = flattenGroups(groupTree)
  const scopeMappings = await readScopeMappings(reader, clients, clientScopes, roles)
  const mappers = [...clients, ...clientScopes].flatMap(
    ({ protocolMappers }) => toList(protocolMappers) as MapperJson[],
  )
  const attributes = neededAttributes(mappers, query)
  const componentsOf = (type: string): Listed[] =>
    components.filter(({ providerType }) => providerType === type)

  const [users, organizations, identityProviders, clientsJson] = await Promise.all([
    readUsers(reader, {
      clients,
      roles,
      groups,
      listedRoles: query.readsUsers ? rolesToList(roles, scopeMappings, mappers, query) : undefined,
      attributes,
      isFederated: componentsOf(USER_STORAGE).length > 0,
    }),
    settings.organizationsEnabled === true
      ? readOrganizations(reader, query.readsUsers)
      : undefined,
    query.readsIdentityProviders ? reader.list('/identity-provider/instances') : undefined,
    Promise.all(
      clients.map(async (client) =>
        client.authorizationServicesEnabled === true &&
        !ADMIN_CLIENTS.includes(String(client.clientId))
          ? {
              ...client,
              authorizationSettings: await readAuthorization(reader, client, {
                roles,
                groups,
                clients,
                clientScopes,
              }),
            }
          : client,
      ),
    ),
  ])
  const json = {
    ...settings,
    // A version would make the model apply Keycloak's migrations again.
    keycloakVersion: undefined,
    attributes: {
      ...(isObject(settings.attributes) && settings.attributes),
      CreateDefaultClientScopes: undefined,
    },
    roles: toRolesJson(roles.graph),
    ...toScopeMappingsJson(scopeMappings),
    groups: groupTree,
    users,
    organizations,
    identityProviders,
    clients: clientsJson,
    clientScopes,
    defaultDefaultClientScopes: defaultScopes.map((scope) => scope.name),
    defaultOptionalClientScopes: optionalScopes.map((scope) => scope.name),
    components: {
      [USER_STORAGE]: componentsOf(USER_STORAGE).map(() => ({})),
      [KEY_PROVIDERS]: componentsOf(KEY_PROVIDERS).map(({ providerId, config }) => ({
        providerId,
        config: pick(isObject(config) ? config : {}, [
          'keySize',
          'algorithm',
          'priority',
          'enabled',
          'active',
        ]),
      })),
    },
  }
  const hiddenAttributes = attributes.filter(
    (attribute) => query.readsUsers && !isVisibleToAdmins(attribute, components),
  )
  return { ...validate(realmSchema, json, realmUrl), unknownFields: [], live: { hiddenAttributes } }
}

/** A client with "Full scope allowed" has no use for its scope mappings. */
function readScopeMappings(
  reader: AdminReader,
  clients: readonly Listed[],
  clientScopes: readonly Listed[],
  roles: LiveRoles,
): Promise<ScopeMapping[]> {
  const read = async (
    path: string,
    { id }: Listed,
    owner: ScopeMapping['owner'],
  ): Promise<ScopeMapping> => ({
    owner,
    roles: await readMappings(reader, `/${path}/${encodeURIComponent(id)}/scope-mappings`, roles),
  })
  return Promise.all([
    ...clients
      .filter(
        (client) =>
          client.fullScopeAllowed !== true && !isUnchangedBuiltIn(client as Json as ClientJson),
      )
      .map((client) => read('clients', client, { client: String(client.clientId) })),
    ...clientScopes
      .filter(({ protocol }) => protocol !== 'saml')
      .map((scope) => read('client-scopes', scope, { clientScope: scope.name })),
  ])
}

/** Leaves out the roles of Keycloak's own clients, where those cannot lead to any other access. */
function rolesToList(
  { graph }: LiveRoles,
  scopeMappings: readonly ScopeMapping[],
  mappers: readonly MapperJson[],
  { needsBuiltInRoles }: LiveQuery,
): RoleId[] {
  const hasUnusualMapper = mappers.some(
    ({ protocolMapper, config = {} }) =>
      protocolMapper === 'oidc-role-name-mapper' ||
      (protocolMapper === 'oidc-usermodel-client-role-mapper' &&
        config['claim.name'] !== 'resource_access.${client_id}.roles'),
  )
  // A client scope with scope mappings applies only to users who have one of those roles.
  const scopeRoles = expandComposites(
    graph,
    scopeMappings.flatMap(({ owner, roles }) => ('clientScope' in owner ? roles : [])),
  )
  const isInert = (id: RoleId): boolean => {
    const role = roleOf(id)
    return typeof role !== 'string' && BUILT_IN_CLIENTS.includes(role.client) && !scopeRoles.has(id)
  }
  return [...graph.keys()].filter(
    (id) =>
      needsBuiltInRoles ||
      hasUnusualMapper ||
      !isInert(id) ||
      ![...expandComposites(graph, [id])].every(isInert),
  )
}

function neededAttributes(mappers: readonly MapperJson[], { needsClaim }: LiveQuery): string[] {
  // Every realm maps standard claims such as `nickname`. Those are personal data, and give no access.
  const standardClaims = BUILT_IN_SCOPES.flatMap(({ protocolMappers }) =>
    toList(protocolMappers),
  ).flatMap(({ config = {} }) => ('user.attribute' in config ? toList(config['claim.name']) : []))
  const isNeeded = (claim: string): boolean => needsClaim(claim) && !standardClaims.includes(claim)
  const names = mappers.flatMap(({ protocolMapper, config = {} }) =>
    protocolMapper === 'oidc-usermodel-attribute-mapper' && isNeeded(config['claim.name'] ?? '')
      ? toList(config['user.attribute'])
      : [],
  )
  return [...new Set(names)].filter((name) => !BUILT_IN_ATTRIBUTES.includes(name))
}

/** The admin API silently leaves out an attribute that the user profile does not show to admins. */
function isVisibleToAdmins(name: string, components: readonly Listed[]): boolean {
  const config = components.find(
    ({ providerId }) => providerId === 'declarative-user-profile',
  )?.config
  const [text = '{}'] = toList(isObject(config) ? config['kc.user.profile.config'] : undefined)
  const { attributes = [], unmanagedAttributePolicy } = JSON.parse(String(text)) as {
    attributes?: Array<{ name: string; permissions?: Json }>
    unmanagedAttributePolicy?: string
  }
  const declared = attributes.find((attribute) => attribute.name === name)
  if (!declared) return unmanagedAttributePolicy !== undefined
  return [declared.permissions?.view, declared.permissions?.edit].some((roles) =>
    toList(roles).includes('admin'),
  )
}
