// Makes the copy of a realm file that tests and `realmgate dev` run on. The file may be production's,
// so the copy must neither reach production nor sign for it.
//
// The copy is built from an allow-list, and has no mail, providers or themes.
import { randomUUID } from 'node:crypto'
import { pick, type Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import { ADMIN_CLIENTS, BUILT_IN_CLIENTS } from '../realm/model/built-ins.js'
import { TOKEN_ATTRIBUTES } from '../realm/model/client-fields.js'
import type { Client } from '../realm/model/clients.js'
import { REALM_ATTRIBUTES } from '../realm/file/export.js'
import { browserFlowWith } from '../realm/file/level-flow.js'
import { stepUpLevelsOf } from '../realm/model/levels.js'
import type { RealmModel } from '../realm/model/model.js'
import type {
  ClientJson,
  GroupJson,
  MapperJson,
  OrganizationJson,
  RealmJson,
  UserJson,
} from '../realm/model/representation.js'
import { defaultRoleOf } from '../realm/model/roles.js'
import { hasLogin, inlineKeysOf, secretOf } from './clients.js'

export interface CopyOptions {
  readonly name: string
  /** Returns the password of a user whose own is not in the file in the clear. */
  readonly passwordFor: (username: string) => string
  /**
   * A public key to add to each "Signed JWT" client whose keys are in the file. Without it, such a
   * client gets a secret, as every other confidential client does.
   */
  readonly publicKey?: Json
}

/** Keycloak ignores the port of a loopback address. */
const LOOPBACK_REDIRECT_URIS = ['http://localhost/*', 'http://127.0.0.1/*']

/** Returns the password that the user has in the copy. */
export const passwordOf = ({ credentials }: Partial<UserJson>): string | undefined =>
  credentials?.find(({ type = 'password', value }) => type === 'password' && value)?.value

export function copyRealm(realm: RealmModel, options: CopyOptions): RealmJson {
  const { json } = realm
  return {
    realm: options.name,
    enabled: true,
    ...(pick<unknown>({ ...json }, [
      'keycloakVersion',
      'registrationAllowed',
      'adminEventsEnabled',
      'eventsEnabled',
      'enabledEventTypes',
      'duplicateEmailsAllowed',
      'accessTokenLifespan',
      'ssoSessionIdleTimeout',
      'ssoSessionMaxLifespan',
      'clientSessionMaxLifespan',
      'revokeRefreshToken',
      'refreshTokenMaxReuse',
      'userManagedAccessAllowed',
      'defaultSignatureAlgorithm',
      'roles',
      'defaultRole',
      'defaultRoles',
      'organizationsEnabled',
      'defaultDefaultClientScopes',
      'defaultOptionalClientScopes',
      'scopeMappings',
      'clientScopeMappings',
    ]) as Partial<RealmJson>),
    // Keycloak would name the default role after the copy.
    ...(options.name !== json.realm && {
      defaultRole: json.defaultRole ?? { name: defaultRoleOf(json) },
    }),
    attributes: pick(json.attributes, REALM_ATTRIBUTES),
    // One page asks for the name and the password, and no level asks for more.
    ...browserFlowWith(
      'test',
      stepUpLevelsOf(json).map((level) => ({
        alias: `test level ${level}`,
        level,
        authenticator: 'allow-access-authenticator',
        maxAgeSeconds: 0,
      })),
    ),
    defaultGroups: [...realm.newUserDefaults.groups],
    groups: json.groups?.map((group) => copyGroup(group, () => undefined)),
    organizations: json.organizations?.map(copyOrganization),
    users: json.users?.map((user) => copyUser(user, options)),
    clients: json.clients?.map((client) =>
      copyClient(
        client,
        realm.clients.find(({ id }) => id === client.clientId),
        options,
      ),
    ),
    clientScopes: json.clientScopes?.map((scope) => ({
      ...scope,
      protocolMappers: copyMappers(scope.protocolMappers),
    })),
  }
}

const copyGroup = (group: GroupJson, idFor: (id: string) => string | undefined): GroupJson => ({
  ...group,
  id: group.id === undefined ? undefined : idFor(group.id),
  subGroups: group.subGroups?.map((child) => copyGroup(child, idFor)),
})

/** Members name their groups by id, so those get new ids. */
function copyOrganization(organization: OrganizationJson): OrganizationJson {
  const newIds = new Map<string, string>()
  const idFor = (id: string): string => {
    const newId = newIds.get(id) ?? randomUUID()
    newIds.set(id, newId)
    return newId
  }
  return {
    ...organization,
    id: undefined,
    identityProviders: undefined,
    groups: organization.groups?.map((group) => copyGroup(group, idFor)),
    members: organization.members?.map(({ username, groups }) => ({
      username,
      groups: groups?.map(idFor),
    })),
  }
}

function copyUser(user: UserJson, { passwordFor }: CopyOptions): UserJson {
  const value = passwordOf(user) ?? passwordFor(user.username.toLowerCase())
  const isPerson = user.serviceAccountClientId === undefined
  return {
    ...user,
    id: undefined,
    federationLink: undefined,
    credentials: isPerson ? [{ type: 'password', value }] : undefined,
  }
}

/** A pairwise subject has production's salt, and may name a URL that Keycloak would fetch. */
const copyMappers = (mappers: readonly MapperJson[] | undefined): MapperJson[] | undefined =>
  mappers?.filter(({ protocolMapper }) => !protocolMapper?.includes('pairwise-sub'))

/** `client` is `undefined` for one that gets no tokens for the app, such as a SAML client. */
function copyClient(
  json: ClientJson,
  client: Client | undefined,
  { publicKey }: CopyOptions,
): ClientJson {
  const keys = publicKey && inlineKeysOf(json)
  const { authorizationSettings: settings } = json
  const isAdminClient = ADMIN_CLIENTS.includes(json.clientId)
  const isOwnConfidential = json.publicClient !== true && !BUILT_IN_CLIENTS.includes(json.clientId)
  return {
    ...json,
    clientAuthenticatorType: keys ? 'client-jwt' : 'client-secret',
    secret: isOwnConfidential ? secretOf(json) : undefined,
    adminUrl: undefined,
    authenticationFlowBindingOverrides: undefined,
    frontchannelLogout: false,
    protocolMappers: copyMappers(json.protocolMappers),
    attributes: {
      ...pick(json.attributes, TOKEN_ATTRIBUTES),
      ...(keys && {
        'use.jwks.string': 'true',
        'jwks.string': JSON.stringify({ keys: [...keys, publicKey] }),
      }),
    },
    authorizationServicesEnabled: isAdminClient ? false : json.authorizationServicesEnabled,
    authorizationSettings:
      settings && !isAdminClient
        ? {
            ...settings,
            resources: settings.resources?.map((resource) => ({ ...resource, _id: undefined })),
          }
        : undefined,
    ...(client && hasLogin(client) && loginSettings(client)),
  }
}

/** Lets a test sign in by password, and an app on this machine by the code flow. */
const loginSettings = ({ json, flows, rolesInScope }: Client): Partial<ClientJson> => ({
  directAccessGrantsEnabled: true,
  consentRequired: false,
  // Keycloak's default for this depends on `consentRequired`.
  fullScopeAllowed: rolesInScope === undefined,
  ...(flows.code && {
    redirectUris: [...new Set([...toList(json.redirectUris), ...LOOPBACK_REDIRECT_URIS])],
  }),
  ...(flows.code && json.publicClient === true && { webOrigins: ['*'] }),
})
