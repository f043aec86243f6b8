// Computes the HTTP status that each caller (a user, service account or role of a realm file) would
// get on each route, with a token from each client. A `Policy` combines all the access checks of
// one route. An `Outcome` holds one HTTP status for each policy.
import { describeRole } from '../access/describe.js'
import type { Policy } from '../access/policy.js'
import { flatten, rolesOf } from '../access/requirement.js'
import { BUILT_IN_CLIENTS, BUILT_IN_REALM_ROLES } from '../realm-file/built-ins.js'
import type { Client } from '../realm-file/clients.js'
import type { Issuance } from '../realm-file/token-simulation.js'
import type { User } from '../realm-file/model.js'
import { roleIdOf, roleOf } from '../realm-file/roles.js'
import { createEquivalenceKeyFunction } from './user-equivalence.js'
import type { Outcome, Simulation } from './simulation.js'

export type CallerKind = 'user' | 'disabled user' | 'service account' | 'role'

const KIND_ORDER: readonly CallerKind[] = ['user', 'disabled user', 'service account', 'role']

/**
 * Callers of the same kind who get the same statuses through the same clients. `routes --json`
 * prints these fields, so their names are public.
 */
export interface MatrixRow extends Outcome {
  readonly kind: CallerKind
  readonly names: string[]
  readonly clients: string[]
}

/**
 * Returns a function that computes an enabled user's outcome through each client that signs users
 * in. Users who are certain to get the same statuses are "equivalent" (see user-equivalence.ts),
 * and share a cached outcome.
 */
export function createUserEvaluator(
  simulation: Simulation,
  policies: readonly Policy[],
): (user: User) => Outcome[] {
  function cacheByEquivalence(
    client: Client,
    relevantPolicies: readonly Policy[],
    compute: (user: User) => Outcome,
  ): (user: User) => Outcome {
    const equivalenceKeyOf = createEquivalenceKeyFunction(
      simulation,
      client,
      relevantPolicies.flatMap((policy) => policy.requirements),
    )
    const cache = new Map<string, Outcome>()
    return (user) => {
      const equivalenceKey = equivalenceKeyOf(user)
      let outcome = cache.get(equivalenceKey)
      if (outcome === undefined) {
        outcome = compute(user)
        cache.set(equivalenceKey, outcome)
      }
      return outcome
    }
  }
  const evaluate = simulation.createEvaluator(policies)
  const clientEvaluators = simulation.realmModel.clients
    .filter((client) => client.signsUsersIn)
    .map((client) => {
      // The `rolesFrom` option can read any claim, so no two users can be treated as equivalent.
      // Nothing can be cached then, so evaluate all policies together, with one simulated token.
      if (simulation.trustedRealm.options.rolesFrom) return (user: User) => evaluate(client, user)
      // Cache for each policy as well as for all policies together. In a realm with many roles, few
      // users are equivalent on all routes, but most are equivalent on any single route.
      const policyEvaluators = policies.map((policy) =>
        cacheByEquivalence(client, [policy], (user) =>
          simulation.createEvaluator([policy])(client, user),
        ),
      )
      return cacheByEquivalence(client, policies, (user) => {
        const outcomes = policyEvaluators.map((evaluateForPolicy) => evaluateForPolicy(user))
        // Each of these outcomes covers a single policy, and so has exactly one status.
        const statuses = outcomes.map((outcome) => outcome.statuses[0] ?? 401)
        const why = outcomes.find((outcome) => outcome.why)?.why
        return why ? { statuses, why } : { statuses }
      })
    })
  return (user) => clientEvaluators.map((evaluateForClient) => evaluateForClient(user))
}

/** Builds the sorted rows of the matrix. Time and memory are linear in the number of users. */
export function buildAccessMatrix(
  simulation: Simulation,
  policies: readonly Policy[],
): MatrixRow[] {
  const { realmModel } = simulation
  const evaluate = simulation.createEvaluator(policies)
  const outcomesOf = createUserEvaluator(simulation, policies)
  const loginClients = realmModel.clients.filter((client) => client.signsUsersIn)
  const rows = new Map<string, MatrixRow>()
  const outcomeKeys = new WeakMap<Outcome, string>()
  /** Returns a string that is the same for equal outcomes, for use as a map key. */
  const outcomeKeyOf = (outcome: Outcome): string => {
    let key = outcomeKeys.get(outcome)
    if (key === undefined) {
      key = [outcome.statuses, outcome.why?.code].join()
      outcomeKeys.set(outcome, key)
    }
    return key
  }

  /** Adds a caller to one row for each distinct outcome. `outcomes` is parallel to `clients`. */
  function addCaller(
    kind: CallerKind,
    name: string,
    clients: readonly Client[],
    outcomes: readonly Outcome[],
  ): void {
    const clientsByOutcome = new Map<string, { outcome: Outcome; clientIds: string[] }>()
    for (const [index, outcome] of outcomes.entries()) {
      const group = clientsByOutcome.get(outcomeKeyOf(outcome)) ?? { outcome, clientIds: [] }
      group.clientIds.push(clients[index]?.id ?? '')
      clientsByOutcome.set(outcomeKeyOf(outcome), group)
    }
    for (const [outcomeKey, { outcome, clientIds }] of clientsByOutcome) {
      const rowKey = [kind, outcomeKey, ...clientIds].join('\0')
      const row = rows.get(rowKey) ?? { kind, names: [], clients: clientIds, ...outcome }
      row.names.push(name)
      rows.set(rowKey, row)
    }
  }
  /** An undefined `tokenUser` stands for a disabled user, who gets no token. */
  const evaluateThrough = (
    clients: readonly Client[],
    tokenUser: Issuance['tokenUser'] | undefined,
  ): Outcome[] => clients.map((client) => evaluate(client, tokenUser))

  const disabledUserOutcomes = evaluateThrough(loginClients, undefined)
  for (const user of realmModel.users) {
    const isEnabled = user.json.enabled === true
    // For a service account, the client that owns the account. Undefined for an ordinary user.
    const owningClients =
      user.serviceAccountOf === undefined
        ? undefined
        : realmModel.clients.filter(
            ({ id, flows }) => id === user.serviceAccountOf && flows.serviceAccount,
          )
    if (owningClients) {
      addCaller(
        'service account',
        user.username,
        owningClients,
        evaluateThrough(owningClients, isEnabled ? user : undefined),
      )
    } else {
      addCaller(
        isEnabled ? 'user' : 'disabled user',
        user.username,
        loginClients,
        isEnabled ? outcomesOf(user) : disabledUserOutcomes,
      )
    }
  }

  // For each role, add a made-up user who has only that role. Keycloak's built-in roles are skipped
  // unless a route requires them.
  const requiredRoles = new Set(
    policies.flatMap(({ requirements }) =>
      requirements.flatMap(flatten).flatMap(rolesOf).map(roleIdOf),
    ),
  )
  for (const id of realmModel.roles.keys()) {
    const role = roleOf(id)
    const isBuiltIn =
      typeof role === 'string'
        ? BUILT_IN_REALM_ROLES.includes(role)
        : BUILT_IN_CLIENTS.includes(role.client)
    if (!isBuiltIn || requiredRoles.has(id)) {
      addCaller(
        'role',
        describeRole(role),
        loginClients,
        evaluateThrough(loginClients, { roles: [id], groups: [], username: 'someone' }),
      )
    }
  }

  const countAdmitted = ({ statuses }: MatrixRow): number =>
    statuses.filter((status) => status === 200).length
  // Sort the names and the rows, because a realm export lists its contents in no fixed order.
  const matrix = [...rows.values()]
  for (const { names, clients } of matrix) {
    names.sort()
    clients.sort()
  }
  const sortKey = ({ names, clients }: MatrixRow): string => `${names[0]}\n${clients.join()}`
  return matrix.sort(
    (a, b) =>
      KIND_ORDER.indexOf(a.kind) - KIND_ORDER.indexOf(b.kind) ||
      countAdmitted(b) - countAdmitted(a) ||
      (sortKey(a) < sortKey(b) ? -1 : 1),
  )
}
