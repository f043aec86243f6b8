// Finds the users of a realm file who are certain to get the same HTTP status on each route. Such
// users are "equivalent". The CLI simulates a token for only one of them, so a large realm needs
// only a few simulated tokens.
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
 * Returns a function that computes a user's equivalence key, a string for use as a map key. Two
 * users have the same key only if all their tokens through this client get the same decisions on
 * these requirements.
 *
 * Do not use the key if the plugin has the `rolesFrom` option. That option can read roles from any
 * claim, and the key covers only `RELEVANT_CLAIMS`.
 */
export function createEquivalenceKeyFunction(
  { realmModel, trustedRealm }: Simulation,
  client: Client,
  requirements: readonly Requirement[],
): (user: User) => string {
  const flatRequirements = requirements.flatMap(flatten)
  // The names of the roles, groups and organizations that the requirements mention.
  const requiredNames = [
    ...flatRequirements
      .flatMap(rolesOf)
      .map((role) => (typeof role === 'string' ? role : role.name)),
    ...flatRequirements.flatMap(({ anyGroup, organization }) => [
      ...toList(anyGroup),
      ...toList(organization?.alias).map(String),
    ]),
  ]
  // The audiences that the plugin is configured to accept.
  const apiAudiences = toList(trustedRealm.options.audience)
  const mappers = mappersOf(client)
  const relevantMappers = mappers.filter(({ config }) =>
    RELEVANT_CLAIMS.includes(claimPathOf(config?.['claim.name'] ?? '')[0] ?? ''),
  )
  // A Role Name mapper renames a role. A route may require the new name, so the original role
  // matters too.
  const renamedRoles = mappers.flatMap(({ config }) =>
    config?.['new.role.name'] === undefined ? [] : parseDottedRole(config.role),
  )
  // A client scope with role scope mappings applies only to users who have one of those roles.
  const roleRestrictedScopes = [...client.defaultScopes, ...client.optionalScopes].filter(
    ({ rolesInScope }) => rolesInScope.size > 0,
  )
  // Usually only the required roles and groups matter. All of them matter in two cases:
  // - A role mapper has "Multivalued" off. It then writes only the user's first role, so any other
  //   role can displace a required role.
  // - A mapper writes roles or groups into `aud`, `azp` or `organization`.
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
    const activatedScopes = roleRestrictedScopes.filter(({ rolesInScope }) => rolesInScope.has(id))
    // `client.rolesInScope` holds the roles in the client's scope. It is undefined with "Full scope
    // allowed", when every role is in scope.
    const isInClientsScope = client.rolesInScope === undefined || client.rolesInScope.has(id)
    // A role that can never appear in the client's tokens has no traits.
    if (!isInClientsScope && activatedScopes.length === 0) return 0n
    if (nameMatters(typeof role === 'string' ? role : role.name) || renamedRoles.includes(id)) {
      return bitFor(`role ${id}`)
    }
    // A role that no route requires can still activate a client scope. Also, any role of the API's
    // own client adds that client to the audience.
    const traits = [
      ...activatedScopes.map(({ name }) => `scope ${name}`),
      ...(typeof role !== 'string' && apiAudiences.includes(role.client)
        ? [`audience ${role.client}`]
        : []),
    ]
    return union(traits.map(bitFor))
  })
  // The traits of a role and of all the roles that it includes as a composite.
  const maskOfExpandedRole = memoize((id: RoleId) =>
    union([...expandComposites(realmModel.roles, [id])].map(maskOfSingleRole)),
  )
  const maskOfGroup = memoize((path: string): bigint => {
    const group = realmModel.groups.get(path)
    return (
      union(toList(group?.roles).map(maskOfExpandedRole)) |
      (nameMatters(group?.json.name ?? '') ? bitFor(`group ${path}`) : 0n)
    )
  })
  // The mappers that copy a user's attribute or property into a relevant claim. Role mappers can
  // have a `user.attribute` setting too, but do not use it.
  const attributeMappers = relevantMappers
    .filter(({ config }) => config?.['user.attribute'] !== undefined)
    .filter(({ protocolMapper = '' }) => !/role/.test(protocolMapper))

  return (user) => {
    let mask = 0n
    for (const id of user.roles) mask |= maskOfExpandedRole(id)
    for (const path of user.groups) mask |= maskOfGroup(path)
    const maskKey = mask.toString(16)
    if (attributeMappers.length === 0 && !user.organizationMemberships) return maskKey
    // The rest of the key is what those mappers would write, and the user's organizations.
    const mappedValues = attributeMappers.map(({ protocolMapper, config = {} }) => {
      const name = config['user.attribute'] ?? ''
      // The value of `sub` never changes a decision. It only has to be a non-empty string.
      const writesSubject = config['claim.name'] === 'sub'
      if (protocolMapper !== 'oidc-usermodel-attribute-mapper') {
        // Every user has an id and a username, so all users get the same placeholder here.
        if (writesSubject && ['id', 'username'].includes(name)) return ''
        // Other values are not computed. The username is unique, so using it gives each user a
        // separate key.
        return user.username
      }
      const attributeValues = attributeOf(realmModel, user, name, aggregatesValues(config))
      const hasValue = Boolean(attributeValues[0])
      return writesSubject && config['jsonType.label'] === 'String' ? hasValue : attributeValues
    })
    return (
      maskKey +
      JSON.stringify([
        mappedValues,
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
