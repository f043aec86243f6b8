// The parts of Keycloak's JSON that decide who gets which token. Other fields are ignored.
import { z } from 'zod'

type Optional<T> = z.ZodOptional<z.ZodType<T | undefined>>

const optional = <T>(schema: z.ZodType<T>): Optional<T> =>
  schema
    .nullish()
    .transform((value) => value ?? undefined)
    .optional()

// Like Keycloak, take "true" for true, "300" for 300, and 300 for "300".
const text = z.union([z.string(), z.number().transform(String), z.boolean().transform(String)], {
  error: ({ input }) => (input === undefined ? 'is missing' : 'must be a string'),
})
const flag = optional(
  z.union(
    [z.boolean(), z.stringbool({ truthy: ['true'], falsy: ['false'] })],
    'must be true or false',
  ),
)
const number = optional(
  z.union(
    [
      z.number(),
      z
        .string()
        .regex(/^-?\d+$/)
        .transform(Number),
    ],
    'must be a number',
  ),
)
const list = <T>(item: z.ZodType<T>): Optional<T[]> => optional(z.array(item, 'must be a list'))
const map = <T>(item: z.ZodType<T>): Optional<Record<string, T>> =>
  optional(z.record(z.string(), item, 'must be an object'))
const object = <T extends z.ZodRawShape>(shape: T): z.ZodObject<T> =>
  z.object(shape, 'must be an object')

const names = list(text)
const settings = map(optional(text))
const grants = { realmRoles: names, clientRoles: map(names) }

const attributes = map(
  optional(z.union([z.array(optional(text)), text], 'must be a string or a list')),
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
  attributes?: z.output<typeof attributes>
  subGroups?: GroupJson[]
}
const group: z.ZodType<GroupJson> = object({
  id: optional(text),
  name: text,
  ...grants,
  attributes,
  subGroups: list(z.lazy(() => group)),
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
  attributes: map(z.unknown()),
  groups: list(group),
  members: list(object({ username: optional(text), groups: names })),
})

// Keycloak takes a scope's name in place of the object too.
const named = z.union(
  [text.transform((name) => ({ name })), object({ name: optional(text) })],
  'must be an object',
)
const authorizationSettings = object({
  resources: list(object({ _id: optional(text), name: optional(text), scopes: list(named) })),
  scopes: list(named),
  policies: list(object({ name: optional(text), type: optional(text), config: map(z.unknown()) })),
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
  authenticationFlows: z.unknown().optional(),
  privateKey: optional(text),
  components: map(list(object({ config: map(z.unknown()) }))),
  clientPolicies: optional(
    object({ policies: list(object({ name: optional(text), enabled: flag })) }),
  ),
})

export type RealmJson = z.output<typeof realmSchema>
export type RoleJson = z.output<typeof role>
export type UserJson = z.output<typeof user>
export type OrganizationJson = z.output<typeof organization>
export type ClientJson = z.output<typeof client>
export type ClientScopeJson = z.output<typeof clientScope>
export type MapperJson = z.output<typeof mapper>
