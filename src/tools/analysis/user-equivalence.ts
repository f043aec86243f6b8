// Finds the users, and the clients, that are certain to get the same HTTP status on a route. They are
// "equivalent". The CLI simulates a token for only one of them, so a large realm needs only a few
// simulated tokens.
import type { Policy } from '../../access/policy.js'
import { flatten, rolesOf } from '../../access/requirement.js'
import { toList } from '../../lib/list.js'
import { memoize } from '../../lib/memoize.js'
import { aggregatesValues, attributeOf, type TokenUser } from '../../realm/model/attributes.js'
import { mappersOf, type Client } from '../../realm/model/clients.js'
import type { MapperJson } from '../../realm/model/representation.js'
import { includersOf, parseDottedRole, roleOf, type RoleId } from '../../realm/model/roles.js'
import { isRelevantClaim, type Simulation } from './simulation.js'

/** The client attributes that a token check or an access decision depends on. */
const RELEVANT_ATTRIBUTES = [
  'access.token.signed.response.alg',
  'acr.loa.map',
  'dpop.bound.access.tokens',
  'tls.client.certificate.bound.access.tokens',
]

/**
 * Computes the equivalence keys of one client's users. A "trait" is anything that can change a
 * decision: a role, group, client scope or audience. Each trait is one bit of a mask.
 */
export interface UserKeys {
  readonly traitsOf: (user: TokenUser) => bigint
  /** For each policy, the traits that matter to it. */
  readonly policyMasks: readonly bigint[]
  /** The rest of a user's key: mapped attributes, and organizations. */
  readonly restOf: (user: TokenUser) => string
}

export class Equivalence {
  readonly #simulation: Simulation
  /** For each policy, the names of the roles, groups and organizations that it mentions. */
  readonly #namesByPolicy: ReadonlyArray<readonly string[]>
  /** The clients whose id a token check or a decision can read: audiences, and owners of roles. */
  readonly #namedClients: ReadonlySet<unknown>
  readonly #isRequiredName: (name: string) => boolean

  constructor(simulation: Simulation, policies: readonly Policy[]) {
    this.#simulation = simulation
    const requirements = policies.map((policy) => policy.requirements.flatMap(flatten))
    this.#namesByPolicy = requirements.map((list) => [
      ...list.flatMap(rolesOf).map((role) => (typeof role === 'string' ? role : role.name)),
      ...list.flatMap(({ anyGroup, organization }) => [
        ...toList(anyGroup),
        ...toList(organization?.alias).map(String),
      ]),
    ])
    const requiredNames = [...new Set(this.#namesByPolicy.flat())]
    this.#isRequiredName = memoize((name) => mentions(requiredNames, name))
    this.#namedClients = new Set([
      ...toList(simulation.trustedRealm.options.audience),
      ...requirements
        .flat()
        .flatMap(rolesOf)
        .flatMap((role) => (typeof role === 'string' ? [] : role.client)),
    ])
  }

  /** Two clients with the same key give every user the same statuses. */
  clientKeyOf(client: Client): string {
    const { audience, authorizedParties, rolesFrom } = this.#simulation.trustedRealm.options
    if (rolesFrom || this.#namedClients.has(client.id) || everyNameMatters(client)) return client.id
    const renamedRoles = renamedRolesOf(client)
    const isOtherAudience = ({ protocolMapper, config = {} }: MapperJson): boolean =>
      protocolMapper === 'oidc-audience-mapper' &&
      !toList(audience).includes(
        config['included.client.audience'] || (config['included.custom.audience'] ?? ''),
      )
    const rolesInScope =
      client.rolesInScope &&
      [...client.rolesInScope].filter((id) => {
        const role = roleOf(id)
        const isOfNamedClient = typeof role !== 'string' && this.#namedClients.has(role.client)
        return isOfNamedClient || this.#isRequiredName(nameOf(id)) || renamedRoles.includes(id)
      })
    return JSON.stringify([
      authorizedParties?.includes(client.id),
      client.usesLightweightTokens,
      RELEVANT_ATTRIBUTES.map((name) => client.json.attributes?.[name]),
      [client.defaultScopes, client.optionalScopes].map((scopes) => scopes.map(({ name }) => name)),
      client.mappers
        .filter((mapper) => !isOtherAudience(mapper))
        .map(({ protocolMapper, config }) => [protocolMapper, config]),
      rolesInScope?.sort(),
    ])
  }

  /**
   * Two users get the same status on a policy if they have the same traits of its mask, and the same
   * rest. That does not hold with the `rolesFrom` option, which can read any claim.
   */
  userKeysFor(client: Client): UserKeys {
    const { realmModel, trustedRealm } = this.#simulation
    const apiAudiences = toList(trustedRealm.options.audience)
    const renamedRoles = renamedRolesOf(client)
    const doesEveryNameMatter = everyNameMatters(client)
    // A client scope with role scope mappings applies only to users who have one of those roles.
    const gatedScopes = [...client.defaultScopes, ...client.optionalScopes].filter(
      ({ rolesInScope }) => rolesInScope.size > 0,
    )

    // A trait with a `name` matters only to the policies that mention that name.
    const traits = new Map<string, { bit: bigint; name: string | undefined }>()
    function bitFor(key: string, name?: string): bigint {
      const trait = traits.get(key) ?? { bit: 1n << BigInt(traits.size), name }
      traits.set(key, trait)
      return trait.bit
    }
    const bitForName = (key: string, name: string, mattersToAll = doesEveryNameMatter): bigint =>
      mattersToAll ? bitFor(key) : this.#isRequiredName(name) ? bitFor(key, name) : 0n
    function traitsOfSingleRole(id: RoleId): bigint {
      const role = roleOf(id)
      const scopeNames = gatedScopes
        .filter(({ rolesInScope }) => rolesInScope.has(id))
        .map(({ name }) => name)
      const isInClientsScope = client.rolesInScope === undefined || client.rolesInScope.has(id)
      // A role that can never appear in the client's tokens has no traits.
      if (!isInClientsScope && scopeNames.length === 0) return 0n
      // Any role of the API's own client adds that client to the audience.
      const addsAudience = typeof role !== 'string' && apiAudiences.includes(role.client)
      return union([
        bitForName(`role ${id}`, nameOf(id), doesEveryNameMatter || renamedRoles.includes(id)),
        ...scopeNames.map((name) => bitFor(`scope ${name}`)),
        addsAudience ? bitFor(JSON.stringify([role.client, isInClientsScope || scopeNames])) : 0n,
      ])
    }
    const roleTraits = new Map(
      [...realmModel.roles.keys()].map((id) => [id, traitsOfSingleRole(id)]),
    )
    addTraitsOfIncludedRoles(roleTraits, includersOf(realmModel.roles))
    const groupTraits = new Map(
      [...realmModel.groups].map(([path, { roles, json }]) => [
        path,
        union(roles.map((id) => roleTraits.get(id) ?? 0n)) | bitForName(`group ${path}`, json.name),
      ]),
    )

    return {
      traitsOf({ roles, groups }) {
        let mask = 0n
        for (const id of roles) mask |= roleTraits.get(id) ?? 0n
        for (const path of groups) mask |= groupTraits.get(path) ?? 0n
        return mask
      },
      policyMasks: this.#namesByPolicy.map((names) =>
        union(
          [...traits.values()]
            .filter(({ name }) => name === undefined || mentions(names, name))
            .map(({ bit }) => bit),
        ),
      ),
      restOf: this.#restFunctionFor(client),
    }
  }

  #restFunctionFor(client: Client): UserKeys['restOf'] {
    const { realmModel } = this.#simulation
    // The mappers that copy a user's attribute or property into a relevant claim. Role mappers can
    // have a `user.attribute` setting too, but do not use it.
    const attributeMappers = relevantMappersOf(client).filter(
      ({ protocolMapper = '', config }) =>
        config?.['user.attribute'] !== undefined && !/role/.test(protocolMapper),
    )
    return (user) => {
      if (attributeMappers.length === 0 && !user.organizationMemberships) return ''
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
      return JSON.stringify([
        mappedValues,
        user.organizationMemberships?.map(({ organization, groups }) => [
          organization.alias,
          groups.map(({ path }) => path),
        ]),
      ])
    }
  }
}

function nameOf(id: RoleId): string {
  const role = roleOf(id)
  return typeof role === 'string' ? role : role.name
}

/** Compares by suffix, because a mapper can add a prefix to a name. */
const mentions = (requiredNames: readonly string[], name: string): boolean =>
  requiredNames.some((required) => required.endsWith(name))

const relevantMappersOf = (client: Client): MapperJson[] =>
  mappersOf(client).filter(({ config }) => isRelevantClaim(config?.['claim.name'] ?? ''))

/**
 * A Role Name mapper renames a role. A route may require the new name, so the original role matters
 * too.
 */
const renamedRolesOf = (client: Client): RoleId[] =>
  mappersOf(client).flatMap(({ config }) =>
    config?.['new.role.name'] === undefined ? [] : parseDottedRole(config.role),
  )

/**
 * Usually only the required roles and groups matter. All of them matter in two cases:
 * - A role mapper has "Multivalued" off. It then writes only the user's first role, so any other
 *   role can displace a required role.
 * - A mapper writes roles or groups into `aud`, `azp` or `organization`.
 */
const everyNameMatters = (client: Client): boolean =>
  relevantMappersOf(client).some(
    ({ protocolMapper = '', config = {} }) =>
      (/role-mapper$/.test(protocolMapper) && config.multivalued !== 'true') ||
      (/^(aud|azp|organization)/.test(config['claim.name'] ?? '') &&
        /role|group-membership/.test(protocolMapper) &&
        !protocolMapper.includes('organization')),
  )

/**
 * Gives each composite role the traits of the roles that it includes. A role is visited again only
 * when it gains a trait, so a long chain or a ring of roles takes linear time.
 */
function addTraitsOfIncludedRoles(
  traits: Map<RoleId, bigint>,
  includers: ReadonlyMap<RoleId, readonly RoleId[]>,
): void {
  const pending = new Set([...traits].filter(([, mask]) => mask !== 0n).map(([id]) => id))
  // Iterating over a Set also visits the items that are added on the way.
  for (const id of pending) {
    pending.delete(id)
    for (const includer of toList(includers.get(id))) {
      const before = traits.get(includer) ?? 0n
      const after = before | (traits.get(id) ?? 0n)
      if (after === before) continue
      traits.set(includer, after)
      pending.add(includer)
    }
  }
}

const union = (masks: readonly bigint[]): bigint =>
  masks.reduce((combined, mask) => combined | mask, 0n)
