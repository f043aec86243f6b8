// Reads a running Keycloak's realm into the form of a realm file, with view roles only. No
// placeholder is filled in what it returns, and no secret is kept.
import { isObject, type Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { showTime } from '../../lib/show.js'
import { realmNameOf } from '../../lib/url.js'
import { ADMIN_RIGHTS, adminRoleOf } from '../model/admin-rights.js'
import { BUILT_IN_CLIENTS, BUILT_IN_SCOPES } from '../model/built-ins.js'
import { flowTestsOf } from '../model/flows.js'
import { buildProviders, enabledDirectoriesOf } from '../model/providers.js'
import { BUILT_IN_ATTRIBUTES, declaredProfileOf, isVisibleToAdmins } from '../model/user-profile.js'
import { readComponents } from './components.js'
import { readFlows } from './flows.js'
import { isMasked, withoutSecretMappers, withoutSecrets } from '../model/client-fields.js'
import { isUnchangedBuiltIn } from '../model/clients.js'
import { validate, type RealmFile } from '../file/read.js'
import { realmSchema, type ClientJson, type MapperJson } from '../model/representation.js'
import { expandComposites, roleOf, type RoleId } from '../model/roles.js'
import { AdminReader, encodeName, type Listed, type ReaderAccount } from './admin-reader.js'
import { readAuthorization } from './authorization.js'
import { readMappings, readRoles, type LiveRoles } from './roles.js'
import { toRolesJson, toScopeMappingsJson, type ScopeMapping } from '../model/role-lists.js'
import { flattenGroups, readOrganizations, readUsers } from './users.js'

export interface LiveQuery {
  /** Without this, only service accounts are read. */
  readonly readsUsers: boolean
  /** Whether the roles of Keycloak's own clients may decide access. Their users take 21 more calls. */
  readonly needsBuiltInRoles: boolean
  /** Whether the user attributes behind this claim are needed. */
  readonly needsClaim: (claimName: string) => boolean
  readonly onCall: () => void
}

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
  const settings = await reader.open(['realm', 'clients', 'users', 'identity-providers'])
  if (settings.organizationsEnabled === true) await reader.assertMayView(['organizations'])

  const [
    { clients, hidesSecrets },
    clientScopes,
    groupTree,
    components,
    defaultScopes,
    optionalScopes,
  ] = await Promise.all([
    readClients(reader, JSON.stringify(settings.clientPolicies ?? {})),
    reader.list('/client-scopes').then((list) => list.map(withoutSecretMappers)),
    reader.list('/groups?search=*&briefRepresentation=false'),
    readComponents(reader, String(settings.id)),
    reader.list('/default-default-client-scopes'),
    reader.list('/default-optional-client-scopes'),
  ])
  const roles = await readRoles(reader, clients)
  const groups = flattenGroups(groupTree)
  const scopeMappings = await readScopeMappings(reader, clients, clientScopes, roles)
  const mappers = [...clients, ...clientScopes].flatMap(
    ({ protocolMappers }) => toList(protocolMappers) as MapperJson[],
  )
  const signIns = validate(
    realmSchema,
    { ...settings, clients, ...(await readIdentityProviders(reader)) },
    realmUrl,
  )
  const flows = await readFlows(reader, signIns)
  const tests = flowTestsOf({ ...signIns, ...flows }, buildProviders(signIns, []))
  const attributes = [
    ...new Set([...neededAttributes(mappers, query), ...tests.flatMap((each) => each.attributes)]),
  ].filter((each) => !BUILT_IN_ATTRIBUTES.includes(each))

  const [users, organizations, requiredActions, initialAccess, clientsJson] = await Promise.all([
    readUsers(reader, {
      clients,
      roles,
      groups,
      listedRoles: query.readsUsers ? rolesToList(roles, scopeMappings, mappers, query) : undefined,
      attributes,
      directories: enabledDirectoriesOf({ components }),
    }),
    settings.organizationsEnabled === true
      ? readOrganizations(reader, query.readsUsers)
      : undefined,
    reader.list('/authentication/required-actions'),
    reader.list('/clients-initial-access'),
    Promise.all(
      clients.map(async (client) =>
        client.authorizationServicesEnabled === true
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
    identityProviders: signIns.identityProviders,
    identityProviderMappers: signIns.identityProviderMappers,
    ...flows,
    requiredActions,
    clients: clientsJson,
    clientScopes,
    defaultDefaultClientScopes: defaultScopes.map((scope) => scope.name),
    defaultOptionalClientScopes: optionalScopes.map((scope) => scope.name),
    components,
  }
  const realm = validate(realmSchema, json, realmUrl)
  const profile = declaredProfileOf(realm)
  const hiddenAttributes = attributes.filter(
    (attribute) => query.readsUsers && !isVisibleToAdmins(profile, attribute),
  )
  return {
    ...realm,
    unknownFields: [],
    live: {
      hiddenAttributes,
      hidesSecrets,
      initialAccessTimes: initialAccess.map(({ timestamp }) => showTime(timestamp)),
    },
  }
}

/** If every secret is a row of stars, then Keycloak hides them, and none is known to be guessable. */
async function readClients(
  reader: AdminReader,
  clientPolicies: string,
): Promise<{ clients: Listed[]; hidesSecrets: boolean }> {
  const listed = await reader.list('/clients')
  const secrets = listed.flatMap(({ secret }) => (typeof secret === 'string' ? secret : []))
  const hidesSecrets = secrets.length > 0 && secrets.every(isMasked)
  const clients = listed.map((client) =>
    withoutSecrets(hidesSecrets ? { ...client, secret: undefined } : client, (name) =>
      clientPolicies.includes(`"${name}\\"`),
    ),
  )
  return { clients: clients as Listed[], hidesSecrets }
}

async function readIdentityProviders(reader: AdminReader): Promise<Json> {
  const identityProviders = await reader.list('/identity-provider/instances')
  const mappers = await Promise.all(
    identityProviders
      .filter(({ enabled }) => enabled !== false)
      .map(({ alias }) =>
        reader.list(`/identity-provider/instances/${encodeName(String(alias))}/mappers`),
      ),
  )
  return { identityProviders, identityProviderMappers: mappers.flat() }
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
  const adminRoles = Object.keys(ADMIN_RIGHTS).map(adminRoleOf)
  const isInert = (id: RoleId): boolean => {
    const role = roleOf(id)
    return (
      typeof role !== 'string' &&
      BUILT_IN_CLIENTS.includes(role.client) &&
      !scopeRoles.has(id) &&
      !adminRoles.includes(id)
    )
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
  return names
}
