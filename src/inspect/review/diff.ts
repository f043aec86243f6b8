// Compares who reaches which route, before and after a change to a realm or to an app.
import { compareText } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { getOrCreate, memoize } from '../../lib/memoize.js'
import type { RealmModel } from '../../realm-file/model.js'
import {
  ANY_USER,
  createNumbering,
  KIND_ORDER,
  type Caller,
  type CallerKind,
  type Outcome,
} from '../callers.js'
import { factsIfAccepted } from '../statuses.js'
import { describeChangedLinks, type Holder } from './causes.js'
import { CHANGE_TYPES, type Change } from './change.js'
import { findDifferences, matchClients, type Difference } from './differences.js'
import { pairRoutes, type RoutePair } from './route-pairs.js'
import { createSide, type Side, type SideRoute, type Target } from './sides.js'

const isOpen = (route: SideRoute | undefined): boolean =>
  ['public', 'optional'].includes(route?.policy.mode ?? '')

export function compareAccess(
  oldTarget: Target,
  newTarget: Target,
  comparesUsers: boolean,
): Change[] {
  const [before, after] = [
    createSide(oldTarget, comparesUsers),
    createSide(newTarget, comparesUsers),
  ]
  const pairs = pairRoutes(before, after, comparesUsers)
  const visitorChanges = pairs
    .filter((pair) => isOpen(pair.before) !== isOpen(pair.after))
    .map(({ after: route, labels, cause }): Change => ({
      type: isOpen(route) ? 'public' : 'private',
      kind: 'visitor',
      names: [],
      routes: labels,
      causes: toList(cause),
    }))
  // A route that anyone can call, or that went with its visitors, needs no list of callers.
  const guardedPairs = pairs.filter(
    (pair) => !isOpen(pair.after) && (pair.after !== undefined || !isOpen(pair.before)),
  )
  const changes = [...visitorChanges, ...compareCallers(before, after, guardedPairs)]
  const sortKey = ({ names, routes, clients }: Change): string =>
    [names[0], routes[0], clients?.[0]].join('\n')
  return changes.sort(
    (a, b) =>
      CHANGE_TYPES.indexOf(a.type) - CHANGE_TYPES.indexOf(b.type) ||
      KIND_ORDER.indexOf(a.kind as CallerKind) - KIND_ORDER.indexOf(b.kind as CallerKind) ||
      compareText(sortKey(a), sortKey(b)),
  )
}

function compareCallers(before: Side, after: Side, pairs: readonly RoutePair[]): Change[] {
  const numberOf = createNumbering<unknown>()
  const differencesByOutcomes = new Map<string, Difference[]>()
  const principalOf = memoize(
    (outcome: Outcome) => factsIfAccepted(outcome.createTokens().broadest())?.principal,
  )
  const evaluators = [before, after].map(({ routes }) => [
    ...new Set([...routes.values()].flatMap(({ evaluator }) => evaluator ?? [])),
  ])

  function differencesOf(callers: ReadonlyArray<Caller | undefined>): Difference[] {
    const outcomes = new Map(
      evaluators.flatMap((ofSide, index) => {
        const caller = callers[index]
        return ofSide.map(
          (evaluator) => [evaluator, caller ? evaluator.outcomesOf(caller) : []] as const,
        )
      }),
    )
    const outcomesFor = (route: SideRoute | undefined): readonly Outcome[] =>
      toList(route?.evaluator && outcomes.get(route.evaluator))
    return getOrCreate(
      differencesByOutcomes,
      JSON.stringify([...outcomes.values()].map((list) => list.map(numberOf))),
      () =>
        pairs.flatMap((pair) =>
          matchClients(outcomesFor(pair.before), outcomesFor(pair.after)).flatMap((match) =>
            findDifferences(pair, match, principalOf),
          ),
        ),
    )
  }

  // A role or a group is named only for what it adds to the change that any user has.
  const keysOf = ({ pair, type, status, organizations, clients }: Difference): string[] =>
    clients.map((client) => JSON.stringify([numberOf(pair), type, status, organizations, client]))
  const ofAnyUser = new Set(differencesOf([ANY_USER, ANY_USER]).flatMap(keysOf))
  const beyondAnyUser = memoize((differences: readonly Difference[]) =>
    differences.filter((difference) => !keysOf(difference).every((key) => ofAnyUser.has(key))),
  )

  const clientCount = new Set([before, after].flatMap(({ realm }) => loginClientIdsOf(realm))).size
  const changes = new Map<string, Change>()
  for (const key of new Set([...after.callers.keys(), ...before.callers.keys()])) {
    const [old, current] = [before.callers.get(key), after.callers.get(key)]
    const { kind, name } = (current ?? old) as Caller
    // Before a role or a group exists, and after it is deleted, its holders are like any user.
    const isMadeUp = kind === 'role' || kind === 'group'
    const differences = isMadeUp
      ? beyondAnyUser(differencesOf([old ?? ANY_USER, current ?? ANY_USER]))
      : differencesOf([old, current])
    if (differences.length === 0) continue
    const causesOf = createCauseFinder([before, after], [old, current], isMadeUp)
    for (const change of groupDifferences(
      differences,
      causesOf,
      kind === 'service account' ? 1 : clientCount,
    )) {
      const caller = { kind: kind === 'disabled user' ? 'user' : kind } as const
      getOrCreate(changes, JSON.stringify([caller, change]), () => ({
        ...caller,
        names: [],
        ...change,
      })).names.push(name)
    }
  }
  for (const { names } of changes.values()) names.sort()
  return [...changes.values()]
}

const loginClientIdsOf = ({ clients }: RealmModel): string[] =>
  clients.filter(({ signsUsersIn }) => signsUsersIn).map(({ id }) => id)

/** Returns the function that says why one caller has a difference. */
function createCauseFinder(
  sides: readonly [Side, Side],
  callers: ReadonlyArray<Caller | undefined>,
  isMadeUp: boolean,
): (difference: Difference) => readonly string[] {
  const [old, current] = sides.map(({ chains }, index) => ({
    chains,
    user: callers[index]?.user,
  })) as [Holder, Holder]
  return ({ type, pair, needs, causes }) => {
    const isGain = type === 'gain'
    if (type === 'unknown' || pair.cause !== undefined) return causes
    if (!isMadeUp && (!old.user || !current.user)) {
      return [`the account is ${current.user ? 'new' : 'gone'}`]
    }
    const links = needs.flatMap((need) =>
      isGain
        ? describeChangedLinks(need, current, old, true)
        : describeChangedLinks(need, old, current, false),
    )
    if (links.length + causes.length > 0) return [...new Set([...causes, ...links])]
    return needs.length > 0
      ? needs.map(
          ({ label }) =>
            `the client's scope or mappers ${isGain ? 'now' : 'no longer'} put ${label} in the token`,
        )
      : ["the client's scopes, mappers or settings have changed"]
  }
}

/** Merges one caller's differences: first the clients of each route, and then the routes. */
function groupDifferences(
  differences: readonly Difference[],
  causesOf: (difference: Difference) => readonly string[],
  clientCount: number,
): Array<Omit<Change, 'kind' | 'names'>> {
  type Shared = Pick<Change, 'type' | 'status' | 'organizations' | 'causes'>
  const byRoute = new Map<string, { shared: Shared; pair: RoutePair; clients: string[] }>()
  for (const difference of differences) {
    const { type, status, organizations, pair, clients } = difference
    const shared = { type, status, organizations, causes: causesOf(difference) }
    getOrCreate(byRoute, JSON.stringify([shared, pair.labels[0]]), () => ({
      shared,
      pair,
      clients: [],
    })).clients.push(...clients)
  }
  const changes = new Map<string, Omit<Change, 'kind' | 'names'> & { routes: string[] }>()
  for (const { shared, pair, clients: all } of byRoute.values()) {
    const clients = all.length === clientCount ? undefined : all.sort()
    getOrCreate(changes, JSON.stringify([shared, clients]), () => ({
      ...shared,
      routes: [],
      clients,
    })).routes.push(...pair.labels)
  }
  for (const { routes } of changes.values()) routes.sort()
  return [...changes.values()]
}
