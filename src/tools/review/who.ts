// Finds who reaches one route, and why.
import { createPolicy, type Policy } from '../../access/policy.js'
import type { Requirement } from '../../access/requirement.js'
import { compareText } from '../../lib/json.js'
import { getOrCreate, memoize } from '../../lib/memoize.js'
import { hasPeople } from '../../realm/model/model.js'
import {
  accountsOf,
  ANY_USER,
  CallerEvaluator,
  clientIdsOf,
  groupMembersOf,
  KIND_ORDER,
  roleHoldersOf,
  type Caller,
  type CallerKind,
  type Outcome,
} from '../analysis/callers.js'
import { runNameFunction } from '../explain/explain-access.js'
import {
  describePolicy,
  type InspectedPolicy,
  type InspectedRoute,
} from '../analysis/find-route.js'
import type { Simulation } from '../analysis/simulation.js'
import type { PreparedPolicy, Status, Verdict } from '../analysis/statuses.js'
import { allNeedsOf, holderOf } from './combinations.js'
import { Chains } from './needs.js'
import { describeGrounds, groundsOf } from './reasons.js'

/** Callers who get one status for the same reasons. `who --json` prints these fields. */
export interface WhoRow {
  readonly kind: CallerKind
  readonly names: string[]
  readonly clients: readonly string[]
  readonly status: Status
  /** The chains that admit the callers, or the causes of their refusal. */
  readonly reasons: readonly string[]
  readonly conditions: readonly string[]
}

const STATUS_ORDER: readonly Status[] = [200, 'conditional', 'unknown', 403, 401]

/** Returns the route's policy with the organization and the resources that its URL names. */
export function policyForUrl(route: InspectedRoute): InspectedPolicy {
  const resolve = <T>(source: T): T | string =>
    (typeof source === 'function' ? runNameFunction(source as never, route) : undefined) ?? source
  const withNames = ({
    organization,
    permissions,
    anyOf,
    ...others
  }: Requirement): Requirement => ({
    ...others,
    ...(organization && { organization: { ...organization, alias: resolve(organization.alias) } }),
    ...(permissions && {
      permissions: permissions.map((each) => ({ ...each, resource: resolve(each.resource) })),
    }),
    ...(anyOf && { anyOf: anyOf.map(withNames) }),
  })
  const sources = route.policy.sources.map((source) =>
    typeof source.access === 'string' ? source : { ...source, access: withNames(source.access) },
  )
  return { ...route.policy, ...createPolicy(sources) }
}

/** Says why even a user with everything that the route names is refused. */
export function whyNobodyCalls(simulation: Simulation, policy: Policy): string[] {
  const { realmModel: realm } = simulation
  if (policy.mode === 'deny') return [policy.mistake ?? 'the route refuses everyone']
  const evaluator = new CallerEvaluator(simulation, [policy])
  const chains = new Chains(realm)
  const holder = holderOf(realm, allNeedsOf(simulation, [policy]))
  const outcomes = evaluator.outcomesOf(holder)
  if (outcomes.length === 0) {
    return ['no client signs users in, and no service account has what it needs']
  }
  // A client that is not meant for this API is no cause, unless all are such.
  const accepted = outcomes.filter(({ verdicts }) => verdicts[0]?.status !== 401)
  const reasons = (accepted.length > 0 ? accepted : outcomes).flatMap((outcome) => {
    const { unmet, problem } = groundsOf(
      policy,
      evaluator.policies[0] as PreparedPolicy,
      outcome.createTokens(),
      outcome.verdicts[0] as Verdict,
    )
    const clients = clientIdsOf([outcome]).join(', ')
    const lacks = unmet.map((need) =>
      chains.has(holder.user, need)
        ? `the scope or the mappers of ${clients} leave ${need.label} out of the token`
        : 'alias' in need
          ? `no token of ${clients} has ${need.label}`
          : `the realm has no ${need.label}`,
    )
    return problem === undefined ? lacks : [...lacks, `through ${clients}, ${problem}`]
  })
  return reasons.length > 0 ? [...new Set(reasons)] : [`nobody has ${describePolicy(policy)}`]
}

/** Lists the callers who may reach the route. With `username`, it lists that user, refused or not. */
export function findCallers(simulation: Simulation, policy: Policy, username?: string): WhoRow[] {
  const { realmModel } = simulation
  const evaluator = new CallerEvaluator(simulation, [policy])
  const [prepared] = evaluator.policies as [PreparedPolicy]
  const chains = new Chains(realmModel)
  const verdictOf = ({ verdicts }: Outcome): Verdict => verdicts[0] as Verdict
  const grounds = memoize((outcome: Outcome) =>
    groundsOf(policy, prepared, outcome.createTokens(), verdictOf(outcome)),
  )
  const callers: Caller[] =
    username === undefined
      ? [
          ...accountsOf(realmModel),
          ANY_USER,
          ...roleHoldersOf(realmModel, [policy]),
          ...groupMembersOf(realmModel),
        ]
      : accountsOf(realmModel).filter(({ name }) => name === username.toLowerCase())
  // A role or a group is listed only for what it adds to what any user gets.
  const ofAnyUser = evaluator.outcomesOf(ANY_USER).map((outcome) => verdictOf(outcome).status)
  const namesOrganization =
    hasPeople(realmModel) &&
    policy.requirements.some(({ organization }) => typeof organization?.alias === 'string')
  const isListed = ({ kind }: Caller, outcome: Outcome, index: number): boolean => {
    const { status, organizations } = verdictOf(outcome)
    if (username !== undefined) return true
    if (status === 401 || status === 403) return false
    // The members of an organization that the URL names are known.
    if (kind === 'any user' && status === 'conditional' && namesOrganization) return false
    return (
      (kind !== 'role' && kind !== 'group') ||
      status !== ofAnyUser[index] ||
      organizations !== undefined ||
      grounds(outcome).met.length > 0
    )
  }

  const rows = new Map<string, WhoRow>()
  function addRows(caller: Caller): void {
    const byReasons = new Map<
      string,
      Omit<WhoRow, 'kind' | 'names' | 'clients'> & { outcomes: Outcome[] }
    >()
    for (const outcome of evaluator
      .outcomesOf(caller)
      .filter((each, index) => isListed(caller, each, index))) {
      const result = {
        status: verdictOf(outcome).status,
        reasons: describeGrounds(chains, caller.user, grounds(outcome)),
        conditions: grounds(outcome).conditions,
      }
      getOrCreate(byReasons, JSON.stringify(result), () => ({
        ...result,
        outcomes: [],
      })).outcomes.push(outcome)
    }
    for (const [key, { outcomes, ...result }] of byReasons) {
      const { kind, name } = caller
      const clients = clientIdsOf(outcomes)
      getOrCreate(rows, [kind, key, ...clients].join('\0'), () => ({
        kind,
        names: [],
        clients,
        ...result,
      })).names.push(name)
    }
  }
  callers.forEach(addRows)
  // If no single role or group is enough, say what is.
  if (
    username === undefined &&
    !namesOrganization &&
    ![...rows.values()].some(({ kind }) => ['any user', 'role', 'group'].includes(kind))
  ) {
    addRows(holderOf(realmModel, allNeedsOf(simulation, [policy])))
  }
  for (const { names } of rows.values()) names.sort()
  return [...rows.values()].sort(
    (a, b) =>
      KIND_ORDER.indexOf(a.kind) - KIND_ORDER.indexOf(b.kind) ||
      STATUS_ORDER.indexOf(a.status) - STATUS_ORDER.indexOf(b.status) ||
      compareText(`${a.names[0]} ${a.clients[0]}`, `${b.names[0]} ${b.clients[0]}`),
  )
}
