// Groups users who are certain to get the same statuses, so that a large realm needs only a few
// simulated tokens.
import { flatten, rolesOf, type Requirement } from '../access/requirement.js'
import { toList } from '../lib/list.js'
import { aggregatesValues, attributeOf } from '../realm-file/attributes.js'
import { claimPathOf } from '../realm-file/claim-values.js'
import { mappersOf, type Client } from '../realm-file/clients.js'
import { parseDottedRole } from '../realm-file/mappers.js'
import type { User } from '../realm-file/model.js'
import { expandComposites, roleOf, type RoleId } from '../realm-file/roles.js'
import type { Simulation } from './simulation.js'

/** The claims that a token check or an access decision reads. */
const RELEVANT_CLAIMS = [
  'sub',
  'aud',
  'azp',
  'realm_access',
  'resource_access',
  'groups',
  'organization',
  'cnf',
  'nbf',
]

/**
 * Returns a function that computes a user's equivalence key. Two users have the same key only if
 * all their tokens through this client get the same decisions on these requirements. The key does
 * not account for `rolesFrom`, so it must not be used with that option.
 */
export function createEquivalenceKeyFunction(
  { model, realm }: Simulation,
  client: Client,
  requirements: readonly Requirement[],
): (user: User) => string {
  const flatRequirements = requirements.flatMap(flatten)
  const requiredNames = [
    ...flatRequirements
      .flatMap(rolesOf)
      .map((role) => (typeof role === 'string' ? role : role.name)),
    ...flatRequirements.flatMap(({ anyGroup, organization }) => [
      ...toList(anyGroup),
      ...toList(organization?.alias).map(String),
    ]),
  ]
  const audiences = toList(realm.options.audience)
  const mappers = mappersOf(client)
  const relevantMappers = mappers.filter(({ config }) =>
    RELEVANT_CLAIMS.includes(claimPathOf(config?.['claim.name'] ?? '')[0] ?? ''),
  )
  const renamedRoles = mappers.flatMap(({ config }) =>
    config?.['new.role.name'] === undefined ? [] : parseDottedRole(config.role),
  )
  // A client scope with role scope mappings applies only to users who have one of those roles.
  const roleRestrictedScopes = [...client.defaultScopes, ...client.optionalScopes].filter(
    ({ roles }) => roles.size > 0,
  )
  // Every role and group matters if a mapper cuts a list of roles to its first item, or writes
  // roles or groups into `aud`, `azp` or `organization`.
  const everyNameMatters = relevantMappers.some(
    ({ protocolMapper = '', config = {} }) =>
      (/role-mapper$/.test(protocolMapper) && config.multivalued !== 'true') ||
      (/^(aud|azp|organization)/.test(config['claim.name'] ?? '') &&
        /role|group-membership/.test(protocolMapper) &&
        !protocolMapper.includes('organization')),
  )
  // Compare by suffix, because a mapper can add a prefix to a name.
  const nameMatters = (name: string): boolean =>
    everyNameMatters || requiredNames.some((required) => required.endsWith(name))

  // Each trait that can change a decision (a role, group, client scope or audience) gets one bit. A
  // user's key starts with the bit mask of the user's traits.
  const bits = new Map<string, bigint>()
  const bitFor = (trait: string): bigint => {
    const bit = bits.get(trait) ?? 1n << BigInt(bits.size)
    bits.set(trait, bit)
    return bit
  }
  const maskOfSingleRole = memoize((id: RoleId): bigint => {
    const role = roleOf(id)
    const activatedScopes = roleRestrictedScopes.filter(({ roles }) => roles.has(id))
    if (client.roles?.has(id) === false && activatedScopes.length === 0) return 0n
    if (nameMatters(typeof role === 'string' ? role : role.name) || renamedRoles.includes(id)) {
      return bitFor(`role ${id}`)
    }
    // A role that no route requires can still activate a client scope. Also, any role of the API's
    // own client adds that client to the audience.
    const traits = [
      ...activatedScopes.map(({ name }) => `scope ${name}`),
      ...(typeof role !== 'string' && audiences.includes(role.client)
        ? [`audience ${role.client}`]
        : []),
    ]
    return union(traits.map(bitFor))
  })
  const maskOfExpandedRole = memoize((id: RoleId) =>
    union([...expandComposites(model.roles, [id])].map(maskOfSingleRole)),
  )
  const maskOfGroup = memoize((path: string): bigint => {
    const group = model.groups.get(path)
    return (
      union(toList(group?.roles).map(maskOfExpandedRole)) |
      (nameMatters(group?.json.name ?? '') ? bitFor(`group ${path}`) : 0n)
    )
  })
  const attributeMappers = relevantMappers
    .filter(({ config }) => config?.['user.attribute'] !== undefined)
    .filter(({ protocolMapper = '' }) => !/role/.test(protocolMapper))

  return (user) => {
    let mask = 0n
    for (const id of user.roles) mask |= maskOfExpandedRole(id)
    for (const path of user.groups) mask |= maskOfGroup(path)
    const maskKey = mask.toString(16)
    if (attributeMappers.length === 0 && !user.organizationMemberships) return maskKey
    const values = attributeMappers.map(({ protocolMapper, config = {} }) => {
      const name = config['user.attribute'] ?? ''
      if (protocolMapper !== 'oidc-usermodel-attribute-mapper') {
        return config['claim.name'] === 'sub' && ['id', 'username'].includes(name)
          ? ''
          : user.username
      }
      const attributeValues = attributeOf(model, user, name, aggregatesValues(config))
      return config['claim.name'] === 'sub' && config['jsonType.label'] === 'String'
        ? Boolean(attributeValues[0])
        : attributeValues
    })
    return (
      maskKey +
      JSON.stringify([
        values,
        user.organizationMemberships?.map(({ organization, groups }) => [
          organization.alias,
          groups.map(({ path }) => path),
        ]),
      ])
    )
  }
}

const union = (masks: readonly bigint[]): bigint =>
  masks.reduce((combined, mask) => combined | mask, 0n)

function memoize<T>(compute: (key: string) => T): (key: string) => T {
  const cache = new Map<string, T>()
  return (key) => {
    let value = cache.get(key)
    if (value === undefined) {
      value = compute(key)
      cache.set(key, value)
    }
    return value
  }
}
