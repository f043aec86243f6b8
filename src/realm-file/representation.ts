// The parts of Keycloak's JSON that decide who gets which token. Other fields are ignored.
import * as v from 'valibot'
import type { Schema } from '../lib/schema.js'
import { flag, list, map, number, object, optional, text } from './json-schemas.js'

const names = list(text)
const settings = map(optional(text))
const grants = { realmRoles: names, clientRoles: map(names) }

const attributes = map(
  optional(v.union([v.array(optional(text)), text], 'must be a string or a list')),
)

const role = object({
  name: text,
  composites: optional(object({ realm: names, client: map(names) })),
})
const mapper = object({
  name: optional(text),
  protocol: optional(text),
  protocolMapper: optional(text),
  config: settings,
})
const scopeMapping = object({
  client: optional(text),
  clientScope: optional(text),
  clientTemplate: optional(text),
  roles: names,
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
  ...grants,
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
  credentials: list(object({ type: optional(text), value: optional(text) })),
  attributes,
  groups: names,
  ...grants,
})

const organization = object({
  id: optional(text),
  name: text,
  alias: optional(text),
  enabled: flag,
  attributes: map(v.unknown()),
  groups: list(group),
  members: list(object({ username: optional(text), groups: names })),
})

// Keycloak takes a scope's name in place of the object too.
const named = v.union(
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
  resources: list(object({ _id: optional(text), name: optional(text), scopes: list(named) })),
  scopes: list(named),
  policies: list(object({ name: optional(text), type: optional(text), config: map(v.unknown()) })),
})

const client = object({
  clientId: text,
  protocol: optional(text),
  secret: optional(text),
  enabled: flag,
  bearerOnly: flag,
  publicClient: flag,
  consentRequired: flag,
  fullScopeAllowed: flag,
  standardFlowEnabled: flag,
  implicitFlowEnabled: flag,
  directAccessGrantsEnabled: flag,
  serviceAccountsEnabled: flag,
  authorizationServicesEnabled: flag,
  authorizationSettings: optional(authorizationSettings),
  rootUrl: optional(text),
  redirectUris: names,
  webOrigins: names,
  clientTemplate: optional(text),
  defaultRoles: names,
  defaultClientScopes: names,
  optionalClientScopes: names,
  protocolMappers: list(mapper),
  attributes: settings,
})

const clientScope = object({
  name: text,
  protocol: optional(text),
  protocolMappers: list(mapper),
  attributes: settings,
})

export const usersFileSchema = object({ realm: text, users: list(user) })

export const realmSchema = object({
  realm: text,
  keycloakVersion: optional(text),
  enabled: flag,
  registrationAllowed: flag,
  adminEventsEnabled: flag,
  eventsEnabled: flag,
  enabledEventTypes: names,
  duplicateEmailsAllowed: flag,
  accessTokenLifespan: number,
  ssoSessionMaxLifespan: number,
  clientSessionMaxLifespan: number,
  defaultSignatureAlgorithm: optional(text),
  attributes: settings,
  roles: optional(object({ realm: list(role), client: map(list(role)) })),
  defaultRole: optional(role),
  defaultRoles: names,
  groups: list(group),
  defaultGroups: names,
  organizationsEnabled: flag,
  organizations: list(organization),
  users: list(user),
  clients: list(client),
  clientScopes: list(clientScope),
  defaultDefaultClientScopes: names,
  defaultOptionalClientScopes: names,
  scopeMappings: list(scopeMapping),
  clientScopeMappings: map(list(scopeMapping)),
  authenticationFlows: v.optional(v.unknown()),
  privateKey: optional(text),
  components: map(list(object({ config: map(v.unknown()) }))),
  clientPolicies: optional(
    object({ policies: list(object({ name: optional(text), enabled: flag })) }),
  ),
})

export type RealmJson = v.InferOutput<typeof realmSchema>
export type RoleJson = v.InferOutput<typeof role>
export type UserJson = v.InferOutput<typeof user>
export type OrganizationJson = v.InferOutput<typeof organization>
export type ClientJson = v.InferOutput<typeof client>
export type ClientScopeJson = v.InferOutput<typeof clientScope>
export type MapperJson = v.InferOutput<typeof mapper>
