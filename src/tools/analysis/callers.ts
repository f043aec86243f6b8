// Lists who can call an API, and evaluates each caller through each client.
import { describeRole } from '../../access/describe.js'
import type { Policy } from '../../access/policy.js'
import { flatten, rolesOf } from '../../access/requirement.js'
import { toList } from '../../lib/list.js'
import { getOrCreate } from '../../lib/memoize.js'
import type { TokenUser } from '../../realm/model/attributes.js'
import { BUILT_IN_CLIENTS, BUILT_IN_REALM_ROLES } from '../../realm/model/built-ins.js'
import type { Client } from '../../realm/model/clients.js'
import type { RealmModel } from '../../realm/model/model.js'
import { roleIdOf, roleOf } from '../../realm/model/roles.js'
import type { Simulation } from './simulation.js'
import { preparePolicy, UserTokens, type PreparedPolicy, type Verdict } from './statuses.js'
import { Equivalence, type UserKeys } from './user-equivalence.js'

/** A `role` or a `group` is a made-up user who has only that. `any user` is one who has nothing. */
export type CallerKind =
  'user' | 'disabled user' | 'service account' | 'any user' | 'role' | 'group'

export const KIND_ORDER: readonly CallerKind[] = [
  'user',
  'disabled user',
  'service account',
  'any user',
  'role',
  'group',
]

export interface Caller {
  readonly kind: CallerKind
  readonly name: string
  readonly user: TokenUser
}

/** What a caller gets through some clients. Equivalent callers share one object. */
export interface Outcome {
  readonly clients: readonly Client[]
  /** One for each policy, in order. */
  readonly verdicts: readonly Verdict[]
  /** Simulates the tokens of one of the callers that have this outcome. */
  readonly createTokens: () => UserTokens
}

export const madeUpUser = (assignments: Partial<TokenUser>): TokenUser => ({
  roles: [],
  groups: [],
  username: 'someone',
  ...assignments,
})

export const ANY_USER: Caller = { kind: 'any user', name: '', user: madeUpUser({}) }

export const accountsOf = ({ users }: RealmModel): Caller[] =>
  users.map((user) => ({
    kind:
      user.serviceAccountOf !== undefined
        ? 'service account'
        : user.json.enabled === true
          ? 'user'
          : 'disabled user',
    name: user.username,
    user,
  }))

/** Keycloak's built-in roles are left out, unless a route requires them. */
export function roleHoldersOf({ roles }: RealmModel, policies: readonly Policy[]): Caller[] {
  const required = new Set(
    policies.flatMap(({ requirements }) =>
      requirements.flatMap(flatten).flatMap(rolesOf).map(roleIdOf),
    ),
  )
  return [...roles.keys()].flatMap((id) => {
    const role = roleOf(id)
    const isBuiltIn =
      typeof role === 'string'
        ? BUILT_IN_REALM_ROLES.includes(role)
        : BUILT_IN_CLIENTS.includes(role.client)
    return isBuiltIn && !required.has(id)
      ? []
      : { kind: 'role', name: describeRole(role), user: madeUpUser({ roles: [id] }) }
  })
}

/** Includes the groups of organizations. */
export const groupMembersOf = ({ groups, organizations }: RealmModel): Caller[] => [
  ...[...groups.keys()].map((path): Caller => ({
    kind: 'group',
    name: path,
    user: madeUpUser({ groups: [path] }),
  })),
  ...organizations.flatMap((organization) =>
    [...organization.groups.values()].map((group): Caller => ({
      kind: 'group',
      name: `${group.path} of ${organization.alias}`,
      user: madeUpUser({ organizationMemberships: [{ organization, groups: [group] }] }),
    })),
  ),
]

/** A made-up caller stands for anyone with its role or group, whichever organizations they are in. */
const isHypothetical = ({ user }: Caller): boolean => !user.json && !user.organizationMemberships

/** Evaluates callers, with a cache for each group of equivalent clients. */
export class CallerEvaluator {
  readonly policies: readonly PreparedPolicy[]
  readonly simulation: Simulation
  readonly #clientGroups: ReadonlyArray<(caller: Caller) => Outcome>
  readonly #disabledOutcomes: readonly Outcome[]

  constructor(simulation: Simulation, policies: readonly Policy[]) {
    this.simulation = simulation
    this.policies = policies.map(preparePolicy)
    const equivalence = new Equivalence(simulation, policies)
    const loginClients = simulation.realmModel.clients.filter(({ signsUsersIn }) => signsUsersIn)
    const groups = new Map<string, [Client, ...Client[]]>()
    for (const client of loginClients) {
      const group = getOrCreate<string, [Client, ...Client[]]>(
        groups,
        equivalence.clientKeyOf(client),
        () => [client],
      )
      if (group[0] !== client) group.push(client)
    }
    this.#clientGroups = [...groups.values()].map((clients) =>
      simulation.trustedRealm.options.rolesFrom
        ? (caller) => this.#evaluate(clients, caller.user, isHypothetical(caller))
        : this.#withCache(clients, equivalence.userKeysFor(clients[0])),
    )
    const [first, ...others] = loginClients
    this.#disabledOutcomes = first ? [this.#evaluate([first, ...others], undefined)] : []
  }

  /**
   * A user calls through each client with a login. A service account calls through its own client, and
   * through any that can exchange its token.
   */
  outcomesOf(caller: Caller): readonly Outcome[] {
    const { kind, user } = caller
    if (kind === 'disabled user') return this.#disabledOutcomes
    if (kind !== 'service account') return this.#clientGroups.map((evaluate) => evaluate(caller))
    const { clients } = this.simulation.realmModel
    const own = clients.filter(
      ({ id, flows }) => id === user.serviceAccountOf && flows.serviceAccount,
    )
    const audiences = own.flatMap((client) =>
      toList(this.simulation.broadestToken(client, user).facts?.principal.claims.aud),
    )
    // An exchange that gives no token for this API is left out, as the API's own usually is.
    const exchanging = clients
      .filter(
        (client) =>
          client.json.attributes?.['standard.token.exchange.enabled'] === 'true' &&
          audiences.includes(client.id) &&
          !own.includes(client),
      )
      .filter((client) => this.simulation.broadestToken(client, user).failures.size === 0)
    return [...own, ...exchanging].map((client) =>
      this.#evaluate([client], user.json?.enabled === true ? user : undefined),
    )
  }

  #evaluate(
    clients: readonly [Client, ...Client[]],
    user: TokenUser | undefined,
    mayJoinOrganizations = false,
    withCache = (_policyIndex: number, decide: () => Verdict): Verdict => decide(),
  ): Outcome {
    // The tokens are not kept, because a realm can have as many outcomes as users.
    const createTokens = (): UserTokens =>
      new UserTokens(this.simulation, clients[0], user, mayJoinOrganizations)
    const tokens = createTokens()
    const verdicts = this.policies.map((policy, index) =>
      withCache(index, () => tokens.verdictOn(policy)),
    )
    return { clients, verdicts, createTokens }
  }

  /**
   * Caches for each policy as well as for all policies together. In a realm with many roles, few
   * users are equivalent on all routes, but most are equivalent on any single route.
   */
  #withCache(
    clients: readonly [Client, ...Client[]],
    { traitsOf, policyMasks, restOf }: UserKeys,
  ): (caller: Caller) => Outcome {
    const caches = new Map<
      string,
      { outcomes: Map<bigint, Outcome>; verdicts: Array<Map<bigint, Verdict> | undefined> }
    >()
    return (caller) => {
      const [traits, hypothetical] = [traitsOf(caller.user), isHypothetical(caller)]
      const { outcomes, verdicts } = getOrCreate(
        caches,
        (hypothetical ? '?' : '') + restOf(caller.user),
        () => ({ outcomes: new Map<bigint, Outcome>(), verdicts: [] }),
      )
      return getOrCreate(outcomes, traits, () =>
        this.#evaluate(clients, caller.user, hypothetical, (index, decide) =>
          getOrCreate(
            (verdicts[index] ??= new Map<bigint, Verdict>()),
            traits & (policyMasks[index] ?? 0n),
            decide,
          ),
        ),
      )
    }
  }
}

/** Returns a function that gives a small number for each distinct value, for use in keys. */
export function createNumbering<T>(): (value: T) => number {
  const numbers = new Map<T, number>()
  return (value) => getOrCreate(numbers, value, () => numbers.size)
}

export const clientIdsOf = (outcomes: readonly Outcome[]): string[] =>
  outcomes.flatMap(({ clients }) => clients.map(({ id }) => id)).sort()
