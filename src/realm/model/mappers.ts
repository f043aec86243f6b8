// Simulates Keycloak's protocol mappers, which write the claims of a token.
import type { Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import {
  aggregatesValues,
  attributeOf,
  directAttributeOf,
  propertyOf,
  type TokenUser,
} from './attributes.js'
import { ORGANIZATION_GROUP_MAPPER, ORGANIZATION_MEMBERSHIP_MAPPER } from './built-ins.js'
import {
  toClaimValue,
  inHashSetOrder,
  isMultivalued,
  setClaim,
  type MapperConfig,
} from './claim-values.js'
import type { Client } from './clients.js'
import { acrValuesOf } from './levels.js'
import type { RealmModel } from './model.js'
import { parseDottedRole, roleOf, rolesByClient, type RoleId } from './roles.js'

/** A token under construction. `claims.aud` is always a list at this stage. */
export interface TokenDraft {
  readonly realm: RealmModel
  readonly client: Client
  readonly user: TokenUser
  /** The value of the `sub` claim. */
  readonly subject: string
  readonly acr: string | undefined
  readonly sessionNotes: ReadonlyMap<string, string> | undefined
  readonly claims: Json
  /** The user's roles that may appear in this token. Some mappers add or rename roles here. */
  readonly roles: Set<RoleId>
}

type Mapper = (draft: TokenDraft, config: MapperConfig) => void

/** Creates a mapper that writes the result of `getValue` to its configured claim. */
const claimMapper =
  (
    getValue: (draft: TokenDraft, config: MapperConfig) => string | readonly string[] | undefined,
  ): Mapper =>
  (draft, config) =>
    setClaim(draft.claims, config['claim.name'], toClaimValue(getValue(draft, config), config), {
      merge: isMultivalued(config),
    })

function addAudience(claims: Json, audience: string): void {
  claims.aud = [...new Set([...toList(claims.aud), audience])]
}

/** These mappers run regardless of settings such as "Add to access token". */
export const ALWAYS_APPLIED_MAPPERS = ['oidc-role-name-mapper', 'oidc-hardcoded-role-mapper']
/** These mappers apply to access tokens unless "Add to access token" is explicitly off. */
export const DEFAULT_ON_MAPPERS = ['oidc-audience-resolve-mapper', 'oidc-allowed-origins-mapper']

/**
 * The mappers by type, in the order in which Keycloak applies them. Keycloak defines no order among
 * the entries from `oidc-acr-mapper` to `oidc-address-mapper`.
 */
export const MAPPERS: Readonly<Record<string, Mapper>> = {
  'oidc-sub-mapper': ({ claims, subject }) => {
    claims.sub = subject
  },
  'oidc-acr-mapper': ({ claims, client, realm, acr }) => {
    claims.acr = acr ?? acrValuesOf(realm.json, client.json, 1)[0]
  },
  'oidc-full-name-mapper': ({ claims, user }) =>
    setClaim(
      claims,
      'name',
      ['firstName', 'lastName']
        .flatMap((name) => directAttributeOf(user, name))
        .filter(Boolean)
        .join(' ') || undefined,
    ),
  'oidc-usermodel-property-mapper': claimMapper(({ user, subject }, config) =>
    propertyOf(user, subject, config['user.attribute'] ?? ''),
  ),
  'oidc-usermodel-attribute-mapper': ({ realm, user, claims }, config) => {
    const name = config['user.attribute'] ?? ''
    const values = attributeOf(realm, user, name, aggregatesValues(config))
    // Keycloak treats a missing email, first name or last name as a single null value.
    const isNull =
      values.length === 0 &&
      isMultivalued(config) &&
      ['email', 'firstName', 'lastName'].includes(name)
    setClaim(claims, config['claim.name'], isNull ? [null] : toClaimValue(values, config), {
      merge: isMultivalued(config),
    })
  },
  'oidc-hardcoded-claim-mapper': claimMapper((_draft, config) => config['claim.value']),
  // Only the session notes of a service account and of an impersonation are simulated.
  'oidc-usersessionmodel-note-mapper': claimMapper(
    ({ user: { serviceAccountOf }, sessionNotes }, { 'user.session.note': note = '' }) => {
      if (serviceAccountOf === undefined) return sessionNotes?.get(note)
      if (['client_id', 'clientId'].includes(note)) return serviceAccountOf
      return ['clientHost', 'clientAddress'].includes(note) ? '127.0.0.1' : undefined
    },
  ),
  'oidc-group-membership-mapper': ({ claims, user, realm }, config) => {
    const names = user.groups.map((path) =>
      config['full.path'] === 'true' ? path : (realm.groups.get(path)?.json.name ?? path),
    )
    setClaim(
      claims,
      config['claim.name'],
      toClaimValue(names, { ...config, multivalued: 'true' }),
      { merge: true },
    )
  },
  'oidc-audience-mapper': ({ claims }, config) => {
    const audience = config['included.client.audience'] || config['included.custom.audience']
    if (audience) addAudience(claims, audience)
  },
  'oidc-allowed-origins-mapper': ({ claims, client }) =>
    setClaim(claims, 'allowed-origins', client.webOrigins),
  'oidc-address-mapper': ({ claims, user }, config) => {
    for (const part of ['street', 'locality', 'region', 'postal_code', 'country', 'formatted']) {
      setClaim(
        claims,
        `address.${part === 'street' ? 'street_address' : part}`,
        directAttributeOf(user, config[`user.attribute.${part}`] ?? part)[0],
      )
    }
  },
  'oidc-role-name-mapper': ({ roles }, config) => {
    if (roles.delete(parseDottedRole(config.role))) {
      roles.add(parseDottedRole(config['new.role.name']))
    }
  },
  'oidc-hardcoded-role-mapper': ({ roles }, config) => {
    roles.add(parseDottedRole(config.role))
  },
  'oidc-audience-resolve-mapper': ({ claims, roles, client }) => {
    for (const clientId of rolesByClient(roles).keys()) {
      if (clientId !== client.id) addAudience(claims, clientId)
    }
  },
  'oidc-usermodel-realm-role-mapper': ({ claims, roles }, config) => {
    const realmRoleNames = [...roles].map(roleOf).filter((role) => typeof role === 'string')
    setRolesClaim(
      claims,
      config['claim.name'],
      realmRoleNames,
      config['usermodel.realmRoleMapping.rolePrefix'],
      config,
    )
  },
  'oidc-usermodel-client-role-mapper': ({ claims, roles }, config) => {
    const {
      'usermodel.clientRoleMapping.clientId': onlyClientId,
      'usermodel.clientRoleMapping.rolePrefix': prefix,
    } = config
    for (const [clientId, names] of rolesByClient(roles)) {
      if (onlyClientId && onlyClientId !== clientId) continue
      // Dots in the client id are escaped, or they would create nested claims. A replacer function
      // is used so that a `$` in the id has no special meaning.
      const claimName = config['claim.name']?.replaceAll('${client_id}', () =>
        clientId.replaceAll('.', '\\.'),
      )
      setRolesClaim(
        claims,
        claimName,
        names,
        onlyClientId ? prefix : prefix?.replaceAll('${client_id}', () => clientId),
        config,
      )
    }
  },
}

/**
 * These mappers add nothing to the token of an ordinary sign-in, or nothing that the plugin reads.
 * A pairwise subject is simulated as the ordinary subject.
 */
const IGNORED_MAPPERS = [
  'oidc-admin-api-audience-mapper',
  'oidc-sha256-pairwise-sub-mapper',
  'oidc-amr-mapper',
  'oidc-session-state-mapper',
  'oidc-nonce-backwards-compatible-mapper',
  'oidc-claims-param-token-mapper',
  'oidc-claims-param-value-idtoken-mapper',
]

/**
 * Whether the effect of a mapper type is known. It is not known for a script mapper or a
 * third-party mapper, which may write any claim.
 */
export const isModelled = (type = ''): boolean =>
  Object.hasOwn(MAPPERS, type) ||
  [ORGANIZATION_MEMBERSHIP_MAPPER, ORGANIZATION_GROUP_MAPPER, ...IGNORED_MAPPERS].includes(type)

/**
 * Writes role names to a claim. With "Multivalued" off, Keycloak writes only one role: the first in
 * the order of a Java HashSet.
 */
function setRolesClaim(
  claims: Json,
  claimName: string | undefined,
  names: readonly string[],
  prefix = '',
  config: MapperConfig,
): void {
  const prefixed = names.map((name) => prefix + name)
  setClaim(
    claims,
    claimName,
    toClaimValue(isMultivalued(config) ? prefixed : inHashSetOrder(prefixed), config),
    { merge: isMultivalued(config) },
  )
}
