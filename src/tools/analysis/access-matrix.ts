// Computes the HTTP status that each caller (a user, service account or role of a realm) would get
// on each route, with a token from each client.
import { effectiveAccess, type Policy } from '../../access/policy.js'
import { getOrCreate, memoize } from '../../lib/memoize.js'
import {
  accountsOf,
  CallerEvaluator,
  clientIdsOf,
  createNumbering,
  KIND_ORDER,
  roleHoldersOf,
  type CallerKind,
  type Outcome,
} from './callers.js'
import { hasHooks, type InspectedRoute } from './find-route.js'
import type { Simulation } from './simulation.js'
import type { Status, Verdict } from './statuses.js'

/** The routes that have the same access checks. */
export interface Column {
  readonly policy: Policy
  readonly routes: InspectedRoute[]
}

/**
 * Callers of the same kind who get the same statuses through the same clients. `routes --json`
 * prints these fields, so their names are public.
 */
export interface MatrixRow {
  readonly kind: CallerKind
  readonly names: string[]
  readonly clients: string[]
  /** One for each policy, in order. */
  readonly statuses: readonly Status[]
  readonly why?: Verdict['why']
}

export function groupIntoColumns(routes: readonly InspectedRoute[]): Column[] {
  const columns = new Map<string, Column>()
  for (const route of routes) {
    // JSON would omit functions, so a placeholder marks them. The matrix never runs a function, so
    // routes that differ only in their functions can share a column.
    const accessKey = JSON.stringify(
      [effectiveAccess(route.policy), hasHooks(route.policy)],
      (_name, value: unknown) => (typeof value === 'function' ? 'check' : value),
    )
    getOrCreate(columns, accessKey, () => ({ policy: route.policy, routes: [] })).routes.push(route)
  }
  return [...columns.values()]
}

/**
 * Identifies why a token is refused. Hints that differ only in the names that they quote are one
 * cause.
 */
export const causeOf = (why: Verdict['why']): string =>
  `${why?.code} ${why?.hint?.replace(/".*?"/g, '')}`

const whyOf = ({ verdicts }: Outcome): Verdict['why'] => verdicts.find(({ why }) => why)?.why

/** Builds the sorted rows of the matrix. Time and memory are linear in the number of users. */
export function buildAccessMatrix(
  simulation: Simulation,
  policies: readonly Policy[],
): MatrixRow[] {
  const { realmModel } = simulation
  const evaluator = new CallerEvaluator(simulation, policies)
  const numberOf = createNumbering<string>()
  const resultOf = memoize((outcome: Outcome) =>
    numberOf([outcome.verdicts.map(({ status }) => status), causeOf(whyOf(outcome))].join()),
  )
  const rows = new Map<string, MatrixRow>()

  /** Returns one row for each distinct result among a caller's clients. */
  function rowsFor(kind: CallerKind, outcomes: readonly Outcome[]): MatrixRow[] {
    const byResult = new Map<number, Outcome[]>()
    for (const outcome of outcomes) getOrCreate(byResult, resultOf(outcome), () => []).push(outcome)
    return [...byResult].map(([result, same]) => {
      const [first] = same as [Outcome]
      const [clients, why] = [clientIdsOf(same), whyOf(first)]
      return getOrCreate(rows, [kind, result, ...clients].join('\0'), () => ({
        kind,
        names: [],
        clients,
        statuses: first.verdicts.map(({ status }) => status),
        ...(why && { why }),
      }))
    })
  }
  const rowsByResults = new Map<string, MatrixRow[]>()
  for (const caller of [...accountsOf(realmModel), ...roleHoldersOf(realmModel, policies)]) {
    const { kind, name, user } = caller
    const outcomes = evaluator.outcomesOf(caller)
    const key = [kind, outcomes.map(resultOf), user.serviceAccountOf].join('\0')
    for (const row of getOrCreate(rowsByResults, key, () => rowsFor(kind, outcomes))) {
      row.names.push(name)
    }
  }

  const countAdmitted = memoize(
    ({ statuses }: MatrixRow) => statuses.filter((status) => status === 200).length,
  )
  // Sort the names and the rows, because a realm export lists its contents in no fixed order.
  const matrix = [...rows.values()]
  for (const { names } of matrix) names.sort()
  const sortKey = memoize(({ names, clients }: MatrixRow) => `${names[0]}\n${clients.join()}`)
  return matrix.sort(
    (a, b) =>
      KIND_ORDER.indexOf(a.kind) - KIND_ORDER.indexOf(b.kind) ||
      countAdmitted(b) - countAdmitted(a) ||
      (sortKey(a) < sortKey(b) ? -1 : 1),
  )
}
