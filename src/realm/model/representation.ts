// Schemas for the parts of Keycloak's realm representation that determine who gets which token,
// and who hears of a logout. Other fields are ignored. A `flag`, `number`, `list` or `map` field is
// always optional.
import * as v from 'valibot'
import type { Schema } from '../../lib/schema.js'
import { flag, list, map, number, object, optional, text } from './lenient-schemas.js'

/** A field of any type. It is copied as it is, or read with care. */
const kept = v.optional(v.unknown())
const stringList = list(text)
const stringMap = map(optional(text))
const roleAssignments = { realmRoles: stringList, clientRoles: map(stringList) }

const attributes = map(
  optional(v.union([v.array(optional(text)), text], 'must be a string or a list')),
)

const role = object({
  name: text,
  description: kept,
  composites: optional(object({ realm: stringList, client: map(stringList) })),
})
const mapper = object({
  name: optional(text),
  protocol: optional(text),
  protocolMapper: optional(text),
  config: stringMap,
})
// A role scope mapping lets `roles` appear in the tokens of a client or a client scope.
// `clientTemplate` is the legacy name for a client scope.
const scopeMapping = object({
  client: optional(text),
  clientScope: optional(text),
  clientTemplate: optional(text),
  roles: stringList,
})

export interface GroupJson {
  id?: string
  name: string
  realmRoles?: string[]
  clientRoles?: Record<string, string[] | undefined>
  attributes?: v.InferOutput<typeof attributes>
  subGroups?: GroupJson[]
}
const group: Schema<GroupJson> = object({
  id: optional(text),
  name: text,
  ...roleAssignments,
  attributes,
  subGroups: list(v.lazy(() => group)),
})

const user = object({
  id: optional(text),
  username: text,
  enabled: flag,
  email: optional(text),
  emailVerified: flag,
  firstName: optional(text),
  lastName: optional(text),
  createdTimestamp: optional(text),
  serviceAccountClientId: optional(text),
  federationLink: optional(text),
  credentials: list(object({ type: optional(text), value: optional(text) })),
  attributes,
  groups: stringList,
  ...roleAssignments,
})

const organization = object({
  id: optional(text),
  name: text,
  alias: optional(text),
  enabled: flag,
  attributes: map(v.unknown()),
  domains: kept,
  identityProviders: list(object({ alias: optional(text) })),
  groups: list(group),
  members: list(object({ username: optional(text), groups: stringList })),
})

// Keycloak also accepts an authorization scope's name instead of the object.
const scopeReference = v.union(
  [
    v.pipe(
      text,
      v.transform((name) => ({ name })),
    ),
    object({ name: optional(text) }),
  ],
  'must be an object',
)
const authorizationSettings = object({
  resources: list(
    object({
      _id: optional(text),
      name: optional(text),
      scopes: list(scopeReference),
      type: kept,
      uris: kept,
      attributes: kept,
      owner: kept,
      ownerManagedAccess: kept,
    }),
  ),
  scopes: list(scopeReference),
  policies: list(
    object({
      name: optional(text),
      type: optional(text),
      config: map(v.unknown()),
      logic: kept,
      decisionStrategy: kept,
      policies: kept,
      resources: kept,
      scopes: kept,
    }),
  ),
  policyEnforcementMode: kept,
  decisionStrategy: kept,
  allowRemoteResourceManagement: kept,
})

const client = object({
  clientId: text,
  description: kept,
  protocol: optional(text),
  secret: optional(text),
  clientAuthenticatorType: optional(text),
  enabled: flag,
  bearerOnly: flag,
  publicClient: flag,
  consentRequired: flag,
  fullScopeAllowed: flag,
  standardFlowEnabled: flag,
  implicitFlowEnabled: flag,
  directAccessGrantsEnabled: flag,
  serviceAccountsEnabled: flag,
  frontchannelLogout: flag,
  authorizationServicesEnabled: flag,
  authorizationSettings: optional(authorizationSettings),
  rootUrl: optional(text),
  baseUrl: kept,
  adminUrl: kept,
  redirectUris: stringList,
  webOrigins: stringList,
  clientTemplate: optional(text),
  defaultRoles: stringList,
  defaultClientScopes: stringList,
  optionalClientScopes: stringList,
  authenticationFlowBindingOverrides: stringMap,
  protocolMappers: list(mapper),
  attributes: stringMap,
})

const clientScope = object({
  name: text,
  protocol: optional(text),
  protocolMappers: list(mapper),
  attributes: stringMap,
})

const identityProvider = object({
  alias: optional(text),
  providerId: optional(text),
  enabled: flag,
  linkOnly: flag,
  trustEmail: flag,
  firstBrokerLoginFlowAlias: optional(text),
  postBrokerLoginFlowAlias: optional(text),
  organizationId: optional(text),
  organizationLinks: list(object({ organizationId: optional(text), autoMembership: flag })),
  config: map(v.unknown()),
})

const identityProviderMapper = object({
  name: optional(text),
  identityProviderAlias: optional(text),
  identityProviderMapper: optional(text),
  config: map(v.unknown()),
})

const flow = object({
  id: optional(text),
  alias: optional(text),
  providerId: optional(text),
  topLevel: flag,
  builtIn: flag,
  authenticationExecutions: list(
    object({
      authenticator: optional(text),
      authenticatorConfig: optional(text),
      flowAlias: optional(text),
      requirement: optional(text),
      priority: number,
    }),
  ),
})

/** A component's config has a list for each key. */
export interface ComponentJson {
  id?: string
  name?: string
  providerId?: string
  subType?: string
  config?: Record<string, unknown>
  subComponents?: Record<string, ComponentJson[] | undefined>
}
const component: Schema<ComponentJson> = object({
  id: optional(text),
  name: optional(text),
  providerId: optional(text),
  subType: optional(text),
  config: map(v.unknown()),
  subComponents: map(list(v.lazy(() => component))),
})

/** What a realm has assigned to a user of a directory who is not imported. */
const federatedUsers = list(
  object({ id: text, groups: stringList, attributes, ...roleAssignments }),
)

/** A `<realm>-users-<n>.json` or `<realm>-federated-users-<n>.json` file in an export folder. */
export const usersFileSchema = object({ realm: text, users: list(user), federatedUsers })

export const realmSchema = object({
  realm: text,
  keycloakVersion: optional(text),
  enabled: flag,
  registrationAllowed: flag,
  resetPasswordAllowed: flag,
  editUsernameAllowed: flag,
  verifyEmail: flag,
  adminPermissionsEnabled: flag,
  eventsListeners: stringList,
  smtpServer: map(v.unknown()),
  otpPolicyType: optional(text),
  otpPolicyDigits: number,
  otpPolicyLookAheadWindow: number,
  otpPolicyPeriod: number,
  otpPolicyCodeReusable: flag,
  requiredActions: list(object({ alias: optional(text), enabled: flag, defaultAction: flag })),
  adminEventsEnabled: flag,
  eventsEnabled: flag,
  enabledEventTypes: stringList,
  duplicateEmailsAllowed: flag,
  accessTokenLifespan: number,
  ssoSessionIdleTimeout: number,
  ssoSessionMaxLifespan: number,
  revokeRefreshToken: kept,
  refreshTokenMaxReuse: kept,
  userManagedAccessAllowed: kept,
  clientSessionMaxLifespan: number,
  defaultSignatureAlgorithm: optional(text),
  attributes: stringMap,
  roles: optional(object({ realm: list(role), client: map(list(role)) })),
  defaultRole: optional(role),
  defaultRoles: stringList,
  groups: list(group),
  defaultGroups: stringList,
  organizationsEnabled: flag,
  organizations: list(organization),
  users: list(user),
  federatedUsers,
  clients: list(client),
  identityProviders: list(identityProvider),
  identityProviderMappers: list(identityProviderMapper),
  clientScopes: list(clientScope),
  defaultDefaultClientScopes: stringList,
  defaultOptionalClientScopes: stringList,
  scopeMappings: list(scopeMapping),
  clientScopeMappings: map(list(scopeMapping)),
  passwordPolicy: kept,
  authenticationFlows: list(flow),
  authenticatorConfig: list(object({ alias: optional(text), config: map(v.unknown()) })),
  browserFlow: optional(text),
  directGrantFlow: optional(text),
  registrationFlow: optional(text),
  resetCredentialsFlow: optional(text),
  clientAuthenticationFlow: optional(text),
  dockerAuthenticationFlow: optional(text),
  firstBrokerLoginFlow: optional(text),
  userProfile: kept,
  userFederationProviders: kept,
  userFederationMappers: kept,
  sslRequired: kept,
  eventsExpiration: kept,
  privateKey: optional(text),
  components: map(list(component)),
  clientPolicies: optional(
    object({
      policies: list(
        object({ name: optional(text), enabled: flag, conditions: kept, profiles: stringList }),
      ),
    }),
  ),
  clientProfiles: optional(
    object({ profiles: list(object({ name: optional(text), executors: kept })) }),
  ),
})

export type RealmJson = v.InferOutput<typeof realmSchema>
export type RoleJson = v.InferOutput<typeof role>
export type UserJson = v.InferOutput<typeof user>
export type OrganizationJson = v.InferOutput<typeof organization>
export type ClientJson = v.InferOutput<typeof client>
export type ClientScopeJson = v.InferOutput<typeof clientScope>
export type MapperJson = v.InferOutput<typeof mapper>
export type FlowJson = v.InferOutput<typeof flow>
export type IdentityProviderJson = v.InferOutput<typeof identityProvider>
