// The data of the page that `routes --html` writes. The page puts each cell's reason together from it.
import type { Policy } from '../../access/policy.js'
import { compareText } from '../../lib/json.js'
import { getOrCreate, memoize } from '../../lib/memoize.js'
import { groupIntoColumns } from '../analysis/access-matrix.js'
import {
  accountsOf,
  CallerEvaluator,
  clientIdsOf,
  createNumbering,
  KIND_ORDER,
  roleHoldersOf,
  type CallerKind,
  type Outcome,
} from '../analysis/callers.js'
import {
  describePolicy,
  hasHooks,
  listRoutes,
  withoutAutomaticHead,
} from '../analysis/find-route.js'
import type { Simulation } from '../analysis/simulation.js'
import type { PreparedPolicy, Status, UserTokens, Verdict } from '../analysis/statuses.js'
import { Chains, describeChain, distinctNeeds, needsOf, type Need } from './needs.js'
import { groundsOf } from './reasons.js'

export interface PageCell {
  readonly status: Status
  /** The labels of the needs that the token has, and of those that it lacks. */
  readonly met: readonly string[]
  readonly unmet: readonly string[]
  readonly conditions: readonly string[]
  readonly problem: string | undefined
}

/** Callers who get the same statuses through the same clients, by the same chains. */
export interface PageCaller {
  readonly kind: CallerKind
  readonly names: string[]
  readonly clients: readonly string[]
  /** An index into `results`. */
  readonly result: number
  /** Each need's label, with the callers' chains to it. */
  readonly chains: ReadonlyArray<readonly [string, readonly string[]]>
}

export interface PageMatrix {
  readonly routes: ReadonlyArray<{ method: string; path: string; access: string; column: number }>
  readonly cells: readonly PageCell[]
  /** For each distinct result, an index into `cells` for each column. */
  readonly results: ReadonlyArray<readonly number[]>
  readonly callers: readonly PageCaller[]
}

/** With `username`, only that user is a caller. */
export function buildPageMatrix(simulation: Simulation, username: string | undefined): PageMatrix {
  const { realmModel, registration } = simulation
  const routes = withoutAutomaticHead(listRoutes(registration))
  const columns = groupIntoColumns(routes)
  const policies = columns.map(({ policy }) => policy)
  const evaluator = new CallerEvaluator(simulation, policies)
  const chains = new Chains(realmModel)
  const needs = distinctNeeds(policies.flatMap(needsOf))

  const cells: PageCell[] = []
  const results: number[][] = []
  const [numberOfCell, numberOfResult] = [createNumbering<string>(), createNumbering<string>()]
  // Callers who are equivalent on one route share its verdict, and so its cell.
  const cellByVerdict = new Map<Verdict, number>()
  function cellOf(verdict: Verdict, column: number, tokens: UserTokens): number {
    const [policy, prepared] = [policies[column], evaluator.policies[column]] as [
      Policy,
      PreparedPolicy,
    ]
    const { met, unmet, conditions, problem } = groundsOf(policy, prepared, tokens, verdict)
    const labelsOf = (list: readonly Need[]): string[] => list.map(({ label }) => label)
    const cell = {
      status: verdict.status,
      met: labelsOf(met),
      unmet: labelsOf(unmet),
      conditions,
      problem,
    }
    const index = numberOfCell(JSON.stringify(cell))
    cells[index] = cell
    return index
  }
  const resultOf = memoize(({ verdicts, createTokens }: Outcome): number => {
    const tokens = createTokens()
    const result = verdicts.map((verdict, column) =>
      getOrCreate(cellByVerdict, verdict, () => cellOf(verdict, column, tokens)),
    )
    const index = numberOfResult(result.join())
    results[index] = result
    return index
  })

  const callers = new Map<string, PageCaller>()
  const all = [
    ...accountsOf(realmModel),
    ...(username === undefined ? roleHoldersOf(realmModel, policies) : []),
  ]
  for (const caller of all.filter(({ name }) => name === (username?.toLowerCase() ?? name))) {
    const { kind, name, user } = caller
    const ownChains = needs
      .map((need) => [need.label, chains.of(user, need).map(describeChain).sort()] as const)
      .filter(([, found]) => found.length > 0)
    const byResult = new Map<number, Outcome[]>()
    for (const outcome of evaluator.outcomesOf(caller)) {
      getOrCreate(byResult, resultOf(outcome), () => []).push(outcome)
    }
    for (const [result, outcomes] of byResult) {
      const shared = { kind, clients: clientIdsOf(outcomes), result, chains: ownChains }
      getOrCreate(callers, JSON.stringify(shared), () => ({ ...shared, names: [] })).names.push(
        name,
      )
    }
  }
  for (const { names } of callers.values()) names.sort()
  const countReached = memoize(
    (result: number) =>
      results[result]?.filter((cell) => ![401, 403].includes(Number(cells[cell]?.status))).length ??
      0,
  )
  const columnOf = new Map(
    columns.flatMap((column, index) => column.routes.map((route) => [route, index] as const)),
  )
  return {
    routes: routes.map((route) => ({
      method: route.method,
      path: route.pathLabel,
      access:
        describePolicy(route.policy) + (hasHooks(route.policy) ? " (and its scope's hooks)" : ''),
      column: columnOf.get(route) ?? 0,
    })),
    cells,
    results,
    callers: [...callers.values()].sort(
      (a, b) =>
        KIND_ORDER.indexOf(a.kind) - KIND_ORDER.indexOf(b.kind) ||
        countReached(b.result) - countReached(a.result) ||
        compareText(`${a.names[0]} ${a.clients[0]}`, `${b.names[0]} ${b.clients[0]}`),
    ),
  }
}
