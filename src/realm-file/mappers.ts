// What each of Keycloak's mappers does to a token.
import { isObject, type Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import { attributeOf, ownAttribute, propertyOf, type Subject } from './attributes.js'
import { GROUP_MAPPER, MEMBERSHIP_MAPPER } from './built-ins.js'
import { converted, inHashOrder, isMultivalued, setClaim, type Config } from './claim-values.js'
import type { Client } from './clients.js'
import type { RealmModel } from './model.js'
import { idOf, roleOf, type RoleId } from './roles.js'

/** A token while it is being made. Its `aud` is a list. */
export interface Draft {
  readonly realm: RealmModel
  readonly client: Client
  readonly holder: Subject
  readonly subject: string
  readonly claims: Json
  readonly roles: Set<RoleId>
}

type Mapper = (draft: Draft, config: Config) => void

const mapping =
  (find: (draft: Draft, config: Config) => string | readonly string[] | undefined): Mapper =>
  (draft, config) =>
    setClaim(
      draft.claims,
      config['claim.name'],
      converted(find(draft, config), config),
      isMultivalued(config),
    )

function addAudience(claims: Json, audience: string): void {
  claims.aud = [...new Set([...toList(claims.aud), audience])]
}

/** These run whatever their switches say. */
export const ALWAYS_APPLIED = ['oidc-role-name-mapper', 'oidc-hardcoded-role-mapper']
/** These count as on unless they are switched off. */
export const ON_BY_DEFAULT = ['oidc-audience-resolve-mapper', 'oidc-allowed-origins-mapper']

/** In the order in which Keycloak applies them. It has none for those from the second to the one for addresses. */
export const MAPPERS: Readonly<Record<string, Mapper>> = {
  'oidc-sub-mapper': ({ claims, subject }) => void (claims.sub = subject),
  'oidc-acr-mapper': ({ claims, client, realm }) =>
    void (claims.acr = nameOfFirstLevel(
      client.json.attributes?.['acr.loa.map'] || realm.json.attributes?.['acr.loa.map'],
    )),
  'oidc-full-name-mapper': ({ claims, holder }) =>
    setClaim(
      claims,
      'name',
      ['firstName', 'lastName']
        .flatMap((name) => ownAttribute(holder, name))
        .filter(Boolean)
        .join(' ') || undefined,
    ),
  'oidc-usermodel-property-mapper': mapping(({ holder, subject }, config) =>
    propertyOf(holder, subject, config['user.attribute'] ?? ''),
  ),
  'oidc-usermodel-attribute-mapper': ({ realm, holder, claims }, config) => {
    const name = config['user.attribute'] ?? ''
    const found = attributeOf(
      realm,
      holder,
      name,
      config['aggregate.attrs']?.toLowerCase() === 'true',
    )
    // Keycloak takes a user who has none of these for one whose value is null.
    const isNull =
      found.length === 0 &&
      isMultivalued(config) &&
      ['email', 'firstName', 'lastName'].includes(name)
    setClaim(
      claims,
      config['claim.name'],
      isNull ? [null] : converted(found, config),
      isMultivalued(config),
    )
  },
  'oidc-hardcoded-claim-mapper': mapping((_draft, config) => config['claim.value']),
  'oidc-usersessionmodel-note-mapper': mapping(
    ({ holder: { serviceOf } }, { 'user.session.note': note = '' }) => {
      if (serviceOf === undefined) return undefined
      return ['client_id', 'clientId'].includes(note)
        ? serviceOf
        : ['clientHost', 'clientAddress'].includes(note)
          ? '127.0.0.1'
          : undefined
    },
  ),
  'oidc-group-membership-mapper': ({ claims, holder, realm }, config) => {
    const names = holder.groups.map((path) =>
      config['full.path'] === 'true' ? path : (realm.groups.get(path)?.json.name ?? path),
    )
    setClaim(
      claims,
      config['claim.name'],
      converted(names, { ...config, multivalued: 'true' }),
      true,
    )
  },
  'oidc-audience-mapper': ({ claims }, config) => {
    const audience = config['included.client.audience'] || config['included.custom.audience']
    if (audience) addAudience(claims, audience)
  },
  'oidc-allowed-origins-mapper': ({ claims, client }) =>
    setClaim(claims, 'allowed-origins', client.webOrigins),
  'oidc-address-mapper': ({ claims, holder }, config) => {
    for (const part of ['street', 'locality', 'region', 'postal_code', 'country', 'formatted'])
      setClaim(
        claims,
        `address.${part === 'street' ? 'street_address' : part}`,
        ownAttribute(holder, config[`user.attribute.${part}`] ?? part)[0],
      )
  },
  'oidc-role-name-mapper': ({ roles }, config) => {
    if (roles.delete(dottedRole(config.role))) roles.add(dottedRole(config['new.role.name']))
  },
  'oidc-hardcoded-role-mapper': ({ roles }, config) => void roles.add(dottedRole(config.role)),
  'oidc-audience-resolve-mapper': ({ claims, roles, client }) => {
    for (const owner of rolesByClient(roles).keys())
      if (owner !== client.id) addAudience(claims, owner)
  },
  'oidc-usermodel-realm-role-mapper': ({ claims, roles }, config) => {
    const names = [...roles].map(roleOf).filter((role) => typeof role === 'string')
    setRoles(
      claims,
      config['claim.name'],
      names,
      config['usermodel.realmRoleMapping.rolePrefix'],
      config,
    )
  },
  'oidc-usermodel-client-role-mapper': ({ claims, roles }, config) => {
    const {
      'usermodel.clientRoleMapping.clientId': only,
      'usermodel.clientRoleMapping.rolePrefix': prefix,
    } = config
    for (const [owner, names] of rolesByClient(roles)) {
      if (only && only !== owner) continue
      const claimName = config['claim.name']?.replaceAll('${client_id}', () =>
        owner.replaceAll('.', '\\.'),
      )
      setRoles(
        claims,
        claimName,
        names,
        only ? prefix : prefix?.replaceAll('${client_id}', () => owner),
        config,
      )
    }
  },
}

/** They add nothing to a token from a plain sign-in, or nothing that we read. A pairwise subject is given as the usual one. */
const HARMLESS = [
  'oidc-sha256-pairwise-sub-mapper',
  'oidc-amr-mapper',
  'oidc-session-state-mapper',
  'oidc-nonce-backwards-compatible-mapper',
  'oidc-claims-param-token-mapper',
  'oidc-claims-param-value-idtoken-mapper',
]

/** Not so a script, or another provider's mapper, which may write any claim. */
export const isModelled = (type = ''): boolean =>
  Object.hasOwn(MAPPERS, type) || [MEMBERSHIP_MAPPER, GROUP_MAPPER, ...HARMLESS].includes(type)

function setRoles(
  claims: Json,
  claimName: string | undefined,
  names: readonly string[],
  prefix = '',
  config: Config,
): void {
  const prefixed = names.map((name) => prefix + name)
  setClaim(
    claims,
    claimName,
    converted(isMultivalued(config) ? prefixed : inHashOrder(prefixed), config),
    isMultivalued(config),
  )
}

function rolesByClient(ids: Iterable<RoleId>): Map<string, string[]> {
  const byClient = new Map<string, string[]>()
  for (const role of [...ids].map(roleOf))
    if (typeof role !== 'string')
      byClient.set(role.client, [...toList(byClient.get(role.client)), role.name])
  return byClient
}

/** Mappers spell a client role `<client>.<role>`. */
export function dottedRole(text = ''): RoleId {
  const at = text.lastIndexOf('.')
  return at < 0 ? text : idOf({ client: text.slice(0, at), name: text.slice(at + 1) })
}

function nameOfFirstLevel(levels: string | undefined): string {
  const byName = converted(levels, { 'jsonType.label': 'JSON' })
  return (
    Object.entries(isObject(byName) ? byName : {}).find(([, level]) => Number(level) === 1)?.[0] ??
    '1'
  )
}
