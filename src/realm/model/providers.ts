// Models identity providers and directories. Both let people sign in whom the realm does not list,
// and their mappers give those people roles, groups and attributes.
import * as v from 'valibot'
import { compareText, isObject, sortedByJson, type Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { parseList } from './authorization.js'
import { digestOf, plainConfigOf, TESTED_ATTRIBUTE_KEYS, type Config } from './configs.js'
import type { ComponentJson, IdentityProviderJson, RealmJson } from './representation.js'

export const USER_STORAGE = 'org.keycloak.storage.UserStorageProvider'

const optionalText = v.optional(v.string())
const optionalList = v.optional(v.array(v.string()))

const mapperSchema = v.object({
  name: v.string(),
  /** A client role is written `<client>.<role>`. */
  role: optionalText,
  group: optionalText,
  /** The directory chooses among the roles of this client. An empty text stands for realm roles. */
  rolesOf: optionalText,
  /** The directory chooses among the groups under this path. */
  groupsUnder: optionalText,
  /** The provider chooses the values of these user attributes, unless `value` is set. */
  attributes: optionalList,
  value: optionalText,
  sessionNotes: optionalList,
  /** Set if the mapper applies to everyone, whatever the provider says about them. */
  isHardcoded: v.optional(v.boolean()),
  /** Set for a type of mapper whose effect is not known. */
  unknownType: optionalText,
  digest: v.string(),
})

/** An export stores providers in this form. */
export const providerSchema = v.object({
  kind: v.picklist(['identity provider', 'directory']),
  name: v.string(),
  type: v.string(),
  /** False if only someone with an account can use it. */
  createsUsers: v.boolean(),
  /** The aliases of the organizations that its users join. */
  organizations: optionalList,
  firstLoginFlow: optionalText,
  postLoginFlow: optionalText,
  mappers: v.array(mapperSchema),
  /** Covers whom it trusts: its addresses, keys, filters and other settings. */
  digest: v.string(),
})

export type Provider = v.InferOutput<typeof providerSchema>
export type ProviderMapper = v.InferOutput<typeof mapperSchema>

export const nameOfProvider = ({ kind, name }: Provider): string => `the ${kind} ${name}`

/** These settings are about looks, caches and connections, and not about who gets in. */
const INERT_KEY =
  /^(guiOrder|hideOnLoginPage|loginHint|uiLocales|prompt|backchannelSupported|logoutUrl|send\w+OnLogout|singleLogoutServiceUrl|enabled|priority|lastSync.*|cachePolicy|eviction.*|maxLifespan|.*SyncPeriod|batchSizeForSync|pagination|connectionPooling.*|connectionTimeout|connectionTrace|readTimeout|debug|kc\.org\..*)$/
/** Keycloak or its console writes these defaults out. */
const DEFAULTS: Config = {
  syncMode: 'LEGACY',
  allowedClockSkew: '0',
  clientAuthMethod: 'client_secret_post',
  showInAccountConsole: 'ALWAYS',
  importEnabled: 'true',
  removeInvalidUsersEnabled: 'true',
  authType: 'simple',
  searchScope: '1',
  useTruststoreSpi: 'always',
}
/** These vouch for clients or for users who are already linked, and have no sign-in. */
const TYPES_WITHOUT_SIGN_IN = ['kubernetes', 'spiffe', 'jwt-authorization-grant']

const trustOf = (config: Config): Json =>
  Object.fromEntries(
    Object.entries(config).filter(
      ([key, value]) => !INERT_KEY.test(key) && DEFAULTS[key] !== value,
    ),
  )

type Effect = Omit<ProviderMapper, 'name' | 'digest'>

/** The first pattern that matches a mapper's type gives its effect. */
const EFFECTS: ReadonlyArray<readonly [RegExp, (config: Config) => Effect | undefined]> = [
  [
    /^(oidc|saml|keycloak-oidc)-.*role-idp-mapper$|^hardcoded-ldap-role-mapper$/,
    ({ role }) => ({ role }),
  ],
  [/^(oidc|saml)-.*group-idp-mapper$|^hardcoded-ldap-group-mapper$/, ({ group }) => ({ group })],
  [
    /^role-ldap-mapper$/,
    (config) => ({ rolesOf: config['use.realm.roles.mapping'] ? '' : (config['client.id'] ?? '') }),
  ],
  [
    /^group-ldap-mapper$/,
    (config) => ({
      groupsUnder: config['groups.path'] ?? '/',
      attributes: config['mapped.group.attributes']?.split(',').map((name) => name.trim()),
    }),
  ],
  [/^hardcoded-user-session-/, ({ attribute }) => ({ sessionNotes: [...toList(attribute)] })],
  [
    /^oidc-user-session-note-/,
    ({ claims }) => ({
      sessionNotes: parseList(claims).flatMap((claim) =>
        isObject(claim) ? String(claim.key) : [],
      ),
    }),
  ],
  [/^(oidc|saml)-username-idp-mapper$/, () => ({ attributes: ['username'] })],
  [/^full-name-ldap-mapper$/, () => ({ attributes: ['firstName', 'lastName'] })],
  [/^(hardcoded-ldap-attribute|kerberos-principal-attribute|msad-.*)-mapper$/, () => undefined],
  [
    /-attribute(-idp|-ldap)?-mapper$|^certificate-ldap-mapper$/,
    (config) => ({
      attributes: ['user.attribute', 'userAttribute', 'user.model.attribute', 'attribute'].flatMap(
        (key) => config[key] ?? [],
      ),
      value: config['attribute.value'],
    }),
  ],
]

/** Returns the names of the user attributes that the file's protocol mappers read, or its flows test. */
export const mappedAttributesOf = ({
  clients,
  clientScopes,
  authenticatorConfig,
}: RealmJson): string[] => [
  ...[...toList(clients), ...toList(clientScopes)]
    .flatMap(({ protocolMappers }) => toList(protocolMappers))
    .flatMap(({ config }) => toList(config?.['user.attribute'])),
  ...toList(authenticatorConfig).flatMap(({ config }) =>
    TESTED_ATTRIBUTE_KEYS.flatMap((key) => plainConfigOf(config)[key] ?? []),
  ),
]

interface RawMapper {
  readonly name?: string
  readonly type?: string
  readonly config?: Json
}

/** Leaves out the mappers that cannot change a token. */
function toMappers(
  raw: readonly RawMapper[],
  mappedAttributes: readonly string[],
): ProviderMapper[] {
  const mappers = raw.flatMap(({ name = '', type = '', config: rawConfig }) => {
    const config = plainConfigOf(rawConfig)
    const [, effectOf = (): Effect => ({ unknownType: type })] =
      EFFECTS.find(([pattern]) => pattern.test(type)) ?? []
    const effect = effectOf(config)
    const setsOnlyAttributes = effect?.attributes && effect.groupsUnder === undefined
    if (
      !effect ||
      (setsOnlyAttributes && !effect.attributes?.some((each) => mappedAttributes.includes(each)))
    ) {
      return []
    }
    return {
      name,
      ...effect,
      ...(type.includes('hardcoded') && { isHardcoded: true }),
      digest: digestOf([type, { syncMode: 'INHERIT', ...config }]),
    }
  })
  return sortedByJson(mappers)
}

function organizationsOf(json: RealmJson, provider: IdentityProviderJson): string[] | undefined {
  const ids = [
    provider.organizationId,
    ...toList(provider.organizationLinks).flatMap(({ organizationId, autoMembership }) =>
      autoMembership === false ? [] : organizationId,
    ),
  ].filter((id) => id !== undefined)
  const aliases = toList(json.organizations)
    .filter(
      ({ id = '', identityProviders }) =>
        ids.includes(id) || identityProviders?.some(({ alias }) => alias === provider.alias),
    )
    .map(({ alias, name }) => alias || name)
  return aliases.length > 0 ? aliases.sort() : undefined
}

function toIdentityProvider(
  json: RealmJson,
  provider: IdentityProviderJson,
  mapped: readonly string[],
): Provider {
  const { alias = '', providerId = '', linkOnly, trustEmail = false } = provider
  const mappers = toList(json.identityProviderMappers)
    .filter(({ identityProviderAlias }) => identityProviderAlias === alias)
    .map(({ name, identityProviderMapper, config }) => ({
      name,
      type: identityProviderMapper,
      config,
    }))
  // Keycloak fills in the issuer of a social provider.
  const config = {
    ...plainConfigOf(provider.config),
    ...(providerId === 'google' && { issuer: undefined }),
  }
  return {
    kind: 'identity provider',
    name: alias,
    type: providerId,
    createsUsers: linkOnly !== true && !TYPES_WITHOUT_SIGN_IN.includes(providerId),
    organizations: organizationsOf(json, provider),
    firstLoginFlow: provider.firstBrokerLoginFlowAlias || undefined,
    postLoginFlow: provider.postBrokerLoginFlowAlias || undefined,
    mappers: toMappers(mappers, mapped),
    digest: digestOf([providerId, trustEmail, trustOf(config)]),
  }
}

function toDirectory(component: ComponentJson, mapped: readonly string[]): Provider {
  const { name = '', providerId = '', config, subComponents = {} } = component
  const mappers = Object.values(subComponents)
    .flatMap((list) => toList(list))
    .map((mapper) => ({ ...mapper, type: mapper.providerId }))
  return {
    kind: 'directory',
    name,
    type: providerId,
    createsUsers: true,
    mappers: toMappers(mappers, mapped),
    digest: digestOf([providerId, trustOf(plainConfigOf(config))]),
  }
}

export const enabledDirectoriesOf = ({
  components,
}: Pick<RealmJson, 'components'>): ComponentJson[] =>
  toList(components?.[USER_STORAGE]).filter(({ config }) => String(config?.enabled) !== 'false')

/** Returns the enabled providers. `stored` has those of the realm that the file was exported from. */
export function buildProviders(json: RealmJson, stored: readonly Provider[]): Provider[] {
  const mapped = mappedAttributesOf(json)
  const declared = [
    ...toList(json.identityProviders)
      .filter(({ enabled }) => enabled !== false)
      .map((provider) => toIdentityProvider(json, provider, mapped)),
    ...enabledDirectoriesOf(json).map((component) => toDirectory(component, mapped)),
  ]
  const declaredNames = new Set(declared.map(nameOfProvider))
  // A mapper may have been added to an export by hand.
  const restored = stored
    .filter((provider) => !declaredNames.has(nameOfProvider(provider)))
    .map((provider) => {
      const added =
        provider.kind === 'directory'
          ? []
          : toIdentityProvider(json, { alias: provider.name }, mapped).mappers
      return { ...provider, mappers: [...provider.mappers, ...added] }
    })
  // Two directories may have one name.
  return [...declared, ...restored]
    .sort((a, b) => compareText(nameOfProvider(a) + a.digest, nameOfProvider(b) + b.digest))
    .map((provider, index, all) => {
      const first = all.findIndex(
        ({ kind, name }) => kind === provider.kind && name === provider.name,
      )
      return first === index
        ? provider
        : { ...provider, name: `${provider.name} (${index - first + 1})` }
    })
}

/** Returns the hard-coded mappers of each directory, by the id that its users have as `federationLink`. */
export function hardcodedMappersByLink(json: RealmJson): Map<string | undefined, ProviderMapper[]> {
  const mapped = mappedAttributesOf(json)
  return new Map(
    enabledDirectoriesOf(json)
      .filter(({ id }) => id !== undefined)
      .map((component) => [
        component.id,
        toDirectory(component, mapped).mappers.filter(({ isHardcoded }) => isHardcoded),
      ]),
  )
}
