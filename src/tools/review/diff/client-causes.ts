// Says which setting of a client, or which option of the app, changed what its tokens are good for.
import { pick } from '../../../lib/json.js'
import { toList } from '../../../lib/list.js'
import { show } from '../../../lib/show.js'
import { attributeOf, type TokenUser } from '../../../realm/model/attributes.js'
import {
  mayCarry,
  OTHER_USER_GRANTS,
  type Client,
  type ClientScope,
} from '../../../realm/model/clients.js'
import { plainConfigOf } from '../../../realm/model/configs.js'
import { isModelled } from '../../../realm/model/mappers.js'
import type { MapperJson } from '../../../realm/model/representation.js'
import { activeMappersOf } from '../../../realm/model/token-simulation.js'
import { useOfClaim, type ClaimUse } from '../../analysis/chosen-claims.js'
import type { Simulation } from '../../analysis/simulation.js'
import type { Need } from '../needs.js'
import { toText } from './sides.js'

/** A client, as one side of a comparison has it. */
export interface SideClient {
  readonly simulation: Simulation
  readonly client: Client
}

/** The uses of the mappers that have no claim name to tell them by. */
const USES_BY_TYPE: Readonly<Record<string, readonly ClaimUse[]>> = {
  'oidc-sub-mapper': ['sub'],
  'oidc-acr-mapper': ['acr'],
  'oidc-audience-mapper': ['aud'],
  'oidc-audience-resolve-mapper': ['aud'],
  'oidc-hardcoded-role-mapper': ['realm roles', 'client roles', 'aud'],
  'oidc-role-name-mapper': ['realm roles', 'client roles', 'aud'],
  'oidc-organization-group-membership-mapper': ['organization'],
}

/** The client attributes that decide whether its tokens are accepted, by the console's names. */
const TOKEN_SETTINGS = {
  'client.use.lightweight.access.token.enabled': 'Always use lightweight access token',
  'access.token.signed.response.alg': 'Access token signature algorithm',
  'dpop.bound.access.tokens': 'Require DPoP bound tokens',
  'tls.client.certificate.bound.access.tokens':
    'OAuth 2.0 Mutual TLS Certificate Bound Access Tokens',
}

export const useOfNeed = (need: Need): ClaimUse =>
  'role' in need
    ? need.role.includes('\0')
      ? 'client roles'
      : 'realm roles'
    : 'group' in need
      ? 'groups'
      : 'organization'

const scopesOf = ({ defaultScopes, optionalScopes }: Client): ClientScope[] => [
  ...defaultScopes,
  ...optionalScopes,
]

/** Differs whenever the effect of a mapper on an access token may. */
function keyOf({ protocolMapper = '', config }: MapperJson): string {
  const isOfNoEffect = (key: string, value: unknown): boolean =>
    /\.claim$/.test(key) ||
    (key === 'jsonType.label' && value === 'String') ||
    (key === 'user.attribute' && protocolMapper.includes('role'))
  return JSON.stringify([
    protocolMapper,
    Object.entries(plainConfigOf(config)).filter((entry) => !isOfNoEffect(...entry)),
  ])
}

/** Names the mappers that only one of the two has, among those for which `matters` is true. */
export function describeMapperChanges(
  old: Client,
  current: Client,
  matters: (mapper: MapperJson) => boolean,
): string[] {
  const onlyIn = (having: Client, lacking: Client, when: string): string[] => {
    const others = activeMappersOf(lacking).map(keyOf)
    return activeMappersOf(having)
      .filter((mapper) => matters(mapper) && !others.includes(keyOf(mapper)))
      .map((mapper) => {
        const scope = scopesOf(having).find(({ mappers }) => mappers.includes(mapper))
        const sameOwner = scope
          ? scopesOf(lacking).find(({ name }) => name === scope.name)
          : lacking
        if (!sameOwner) return `the client ${having.id} ${when} has the client scope ${scope?.name}`
        const owner = scope ? `the client scope ${scope.name}` : `the client ${having.id}`
        const name = show(mapper.name ?? mapper.protocolMapper)
        return sameOwner.mappers.some((each) => each.name === mapper.name)
          ? `the mapper ${name} of ${owner} has changed`
          : `${owner} ${when} has the mapper ${name}`
      })
  }
  return [...new Set([...onlyIn(current, old, 'now'), ...onlyIn(old, current, 'no longer')])]
}

/** The grants that a client can have, by the console's names. */
const grantsOf = ({ flows, json }: Client): string[] =>
  Object.entries({
    'Standard flow': flows.code,
    'Implicit flow': flows.implicit,
    'Direct access grants': flows.password,
    'Service account roles': flows.serviceAccount,
    ...Object.fromEntries(
      Object.entries(OTHER_USER_GRANTS).map(([key, name]) => [
        name,
        json.attributes?.[key] === 'true',
      ]),
    ),
  }).flatMap(([name, isOn]) => (isOn ? name : []))

export const newGrantsOf = (old: Client, current: Client): string[] =>
  grantsOf(current).filter((grant) => !grantsOf(old).includes(grant))

export const describeGrantChanges = (old: Client, current: Client): string[] => [
  ...newGrantsOf(old, current).map((grant) => `the client ${current.id} now has "${grant}" on`),
  ...newGrantsOf(current, old).map((grant) => `the client ${current.id} now has "${grant}" off`),
]

export const isUnmodelled = ({ protocolMapper }: MapperJson): boolean => !isModelled(protocolMapper)

/** Says how the client's scope came to have a role, or to lack it. */
function describeScopeChange(old: Client, current: Client, need: Need): string[] {
  if (!('role' in need) || mayCarry(old, need.role) === mayCarry(current, need.role)) return []
  const [having, lacking, when] = mayCarry(current, need.role)
    ? [current, old, 'now']
    : [old, current, 'no longer']
  if (!having.rolesInScope) return [`the client ${having.id} ${when} has Full scope allowed`]
  const scope = having.rolesInScope.has(need.role)
    ? undefined
    : scopesOf(having).find(({ rolesInScope }) => rolesInScope.has(need.role))
  if (scope && !scopesOf(lacking).some(({ name }) => name === scope.name)) {
    return [`the client ${having.id} ${when} has the client scope ${scope.name}`]
  }
  return [
    `${scope ? `the client scope ${scope.name}` : `the scope of ${having.id}`} ${when} has the ${need.label}`,
  ]
}

/** Returns the changes to the client that bear on these needs, or on these uses of its claims. */
export function describeClientChanges(
  old: SideClient,
  current: SideClient,
  needs: readonly Need[],
  otherUses: readonly ClaimUse[],
  scopeNames: readonly string[],
): string[] {
  const uses = [...needs.map(useOfNeed), ...otherUses]
  const matters = ({ protocolMapper = '', config = {} }: MapperJson): boolean =>
    (Object.hasOwn(USES_BY_TYPE, protocolMapper)
      ? toList(USES_BY_TYPE[protocolMapper])
      : [useOfClaim(current.simulation, current.client, config['claim.name'] ?? '')]
    ).some((use) => uses.includes(use))
  const { id } = current.client
  const changed = (valueOf: (side: SideClient) => unknown, cause: string): string[] =>
    toText(valueOf(old) ?? null) === toText(valueOf(current) ?? null) ? [] : [cause]
  const scopeChanges = [
    ...new Set(
      [old, current]
        .flatMap(({ client }) => scopesOf(client))
        .filter(({ name, mappers }) => scopeNames.includes(name) || mappers.some(matters))
        .map(({ name }) => name),
    ),
  ].flatMap((name) => {
    const [before, after] = [old, current].map(({ client }) =>
      scopesOf(client).find((each) => each.name === name),
    )
    if (!before || !after) {
      return scopeNames.includes(name)
        ? `the client ${id} ${after ? 'now' : 'no longer'} has the client scope ${name}`
        : []
    }
    const isDefault = current.client.defaultScopes.includes(after)
    return [
      ...(isDefault === old.client.defaultScopes.includes(before)
        ? []
        : [`the client scope ${name} is now ${isDefault ? 'default' : 'optional'} for ${id}`]),
      ...(toText([...before.rolesInScope].sort()) === toText([...after.rolesInScope].sort())
        ? []
        : [`the roles of the client scope ${name} have changed`]),
      ...(before.listedInToken === after.listedInToken || !scopeNames.includes(name)
        ? []
        : [`"Include in token scope" of the client scope ${name} has changed`]),
    ]
  })
  const ofRoles = needs.flatMap((need) => describeScopeChange(old.client, current.client, need))
  return [
    ...new Set([
      ...(ofRoles.length > 0 ? ofRoles : scopeChanges),
      ...describeMapperChanges(old.client, current.client, matters),
      ...Object.entries(TOKEN_SETTINGS).flatMap(([key, label]) =>
        changed(
          ({ client }) => plainConfigOf(pick(client.json.attributes, [key])),
          `"${label}" of the client ${id} has changed`,
        ),
      ),
      ...(['audience', 'authorizedParties', 'rolesFrom'] as const).flatMap((name) =>
        changed(
          ({ simulation }) => simulation.trustedRealm.options[name],
          `the app's ${name} option has changed`,
        ),
      ),
    ]),
  ]
}

/** Names the attributes of a user, or of their groups, that a mapper writes into a need's claim. */
export function describeAttributeChanges(
  sides: readonly [SideClient, SideClient],
  users: readonly [TokenUser, TokenUser],
  uses: readonly ClaimUse[],
): string[] {
  const { simulation, client } = sides[1]
  return activeMappersOf(client).flatMap(({ protocolMapper, config = {} }) => {
    const { 'user.attribute': name = '', 'claim.name': claim = '' } = config
    // An export has only the attributes that were mapped at the time.
    const wasMapped = activeMappersOf(sides[0].client).some(
      (each) => each.config?.['user.attribute'] === name,
    )
    if (protocolMapper !== 'oidc-usermodel-attribute-mapper' || !wasMapped) return []
    const [before, after] = ([0, 1] as const).map((index) =>
      toText(attributeOf(sides[index].simulation.realmModel, users[index], name, true)),
    )
    return before !== after && uses.includes(useOfClaim(simulation, client, claim))
      ? `their attribute ${show(name)} has changed`
      : []
  })
}
