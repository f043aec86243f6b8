// Compares who reaches which route, before and after a change to a realm or to an app.
import { compareText } from '../../../lib/json.js'
import { toList } from '../../../lib/list.js'
import { getOrCreate, memoize } from '../../../lib/memoize.js'
import type { RealmModel } from '../../../realm/model/model.js'
import {
  ANY_USER,
  createNumbering,
  KIND_ORDER,
  madeUpUser,
  type Caller,
  type CallerKind,
  type Outcome,
} from '../../analysis/callers.js'
import { factsIfAccepted } from '../../analysis/statuses.js'
import { createCauseFinder } from './cause-finder.js'
import { UNKNOWN_CAUSE } from './causes.js'
import { compareFlowConditions } from './flow-conditions.js'
import { compareSignIns } from './flow-changes.js'
import { compareAdmins, compareSources } from './obtainable-changes.js'
import { findPossibleRenames } from './renames.js'
import { admitsMore } from './requirements.js'
import { compareSettings } from './setting-changes.js'
import { CHANGE_TYPES, mayBeGain, type Change } from './change.js'
import { allNeedsOf, holderOf } from '../combinations.js'
import { findDifferences, matchClients, type Difference } from './differences.js'
import { createPartialGainFinder } from './partial-gains.js'
import { createPossibleGainFinder } from './possible-gains.js'
import { losesHook, pairRoutes, type RoutePair } from './route-pairs.js'
import { createSide, findMovedGroups, type Side, type SideRoute, type Target } from './sides.js'

const isOpen = (route: SideRoute | undefined): boolean =>
  ['public', 'optional'].includes(route?.policy.mode ?? '')

/** Callers come in their usual order, after whatever is about no caller of the realm. */
const rankOfKind = ({ kind }: Change): number => KIND_ORDER.indexOf(kind as CallerKind)

export function compareAccess(
  oldTarget: Target,
  newTarget: Target,
  comparesUsers: boolean,
): Change[] {
  const movedGroups = findMovedGroups(
    oldTarget.simulations[0].realmModel,
    newTarget.simulations[0].realmModel,
  )
  const [before, after] = [
    createSide(oldTarget, comparesUsers, movedGroups),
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
  const changes = [
    ...visitorChanges,
    ...compareCallers(before, after, guardedPairs, comparesUsers),
    ...compareSources(before, after, guardedPairs),
    ...compareAdmins(before, after),
    ...compareSignIns(before, after, guardedPairs),
    ...compareFlowConditions(before, after),
    ...compareSettings(before, after, comparesUsers),
    ...(comparesUsers ? [] : findPossibleRenames(before, after, movedGroups)),
  ]
  // A route may ask for less than it did, although nobody who is in the realm now gains by that.
  const gained = new Set(
    changes
      .filter(({ type }) => type === 'gain' || type === 'public')
      .flatMap(({ routes }) => routes),
  )
  const inDoubt = new Set(
    changes.filter(({ type }) => type === 'unknown').flatMap(({ routes }) => routes),
  )
  for (const { before: old, after: current, labels, cause, conditionCause } of pairs) {
    const routes = labels.filter(
      (label) => !gained.has(label) && (cause !== undefined || !inDoubt.has(label)),
    )
    if (!current || routes.length === 0) continue
    const isWider = old
      ? !isOpen(old) && admitsMore(old.policy, current.policy, after.realm.roles)
      : current.policy.mode !== 'deny'
    if (isWider || (old && losesHook(old.policy, current.policy))) {
      const type = isWider && cause !== undefined ? 'gain' : 'unknown'
      changes.push({
        type,
        kind: 'requirement',
        names: [],
        routes: routes.sort(),
        causes: [cause ?? conditionCause ?? UNKNOWN_CAUSE],
      })
    }
  }
  const sortKey = ({ names, routes, clients }: Change): string =>
    [names[0], routes[0], clients?.[0]].join('\n')
  return changes.sort(
    (a, b) =>
      CHANGE_TYPES.indexOf(a.type) - CHANGE_TYPES.indexOf(b.type) ||
      rankOfKind(a) - rankOfKind(b) ||
      compareText(sortKey(a), sortKey(b)),
  )
}

/** Returns the function that compares one caller on both sides. Equivalent callers share its result. */
function createComparison(
  before: Side,
  after: Side,
  pairs: readonly RoutePair[],
): (callers: ReadonlyArray<Caller | undefined>) => Difference[] {
  const numberOf = createNumbering<unknown>()
  const differencesByOutcomes = new Map<string, Difference[]>()
  const principalOf = memoize(
    (outcome: Outcome) => factsIfAccepted(outcome.createTokens().broadest())?.principal,
  )
  const evaluators = [before, after].map(({ routes }) => [
    ...new Set([...routes.values()].flatMap(({ evaluator }) => evaluator ?? [])),
  ])

  return (callers) => {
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
}

/** Before a role or a group exists, and after it is deleted, its holders are like others without it. */
function withoutIt({ user }: Caller, { organizations }: RealmModel): Caller {
  const [membership] = toList(user.organizationMemberships)
  if (!membership) return ANY_USER
  const same = organizations.filter(({ alias }) => alias === membership.organization.alias)
  return {
    ...ANY_USER,
    user: madeUpUser({
      organizationMemberships: same.map((organization) => ({ organization, groups: [] })),
    }),
  }
}

function compareCallers(
  before: Side,
  after: Side,
  pairs: readonly RoutePair[],
  comparesUsers: boolean,
): Change[] {
  const differencesOf = createComparison(before, after, pairs)
  const possibleGainsOf = createPossibleGainFinder(before, after, pairs)
  const partialGainsOf = createPartialGainFinder(after, pairs)
  const causeFinderFor = createCauseFinder(before, after)
  const numberOf = createNumbering<RoutePair>()
  // A role or a group is named only for what it adds to the change that any user has.
  const keysOf = ({ pair, type, status, organizations, clients }: Difference): string[] =>
    clients.map((client) => JSON.stringify([numberOf(pair), type, status, organizations, client]))
  const ofAnyUser = new Set(
    [...differencesOf([ANY_USER, ANY_USER]), ...partialGainsOf(ANY_USER, ANY_USER)].flatMap(keysOf),
  )
  const beyondAnyUser = memoize((differences: readonly Difference[]) =>
    differences.filter((difference) => !keysOf(difference).every((key) => ofAnyUser.has(key))),
  )

  const loginClientIds = [
    ...new Set([before, after].flatMap(({ realm }) => loginClientIdsOf(realm))),
  ]
  const changes = new Map<string, Change>()
  const pairsWithGain = new Set<RoutePair>()
  function record(
    { kind, name, user }: Caller,
    differences: readonly Difference[],
    causesOf: (difference: Difference) => readonly string[],
  ): void {
    for (const { type, pair, isPartial } of differences) {
      if (mayBeGain(type) && !isPartial && kind !== 'service account') pairsWithGain.add(pair)
    }
    for (const change of groupDifferences(
      differences,
      causesOf,
      kind === 'service account' ? toList(user.serviceAccountOf) : loginClientIds,
    )) {
      const caller = { kind: kind === 'disabled user' ? 'user' : kind } as const
      getOrCreate(changes, JSON.stringify([caller, change]), () => ({
        ...caller,
        names: [],
        ...change,
      })).names.push(name)
    }
  }

  for (const key of new Set([...after.callers.keys(), ...before.callers.keys()])) {
    const callers = [before.callers.get(key), after.callers.get(key)]
    const caller = (callers[1] ?? callers[0]) as Caller
    const isMadeUp = caller.kind === 'role' || caller.kind === 'group'
    const [old, current] = [before, after].map(
      ({ realm }, index) => callers[index] ?? (isMadeUp ? withoutIt(caller, realm) : undefined),
    )
    const certain = isMadeUp
      ? beyondAnyUser(differencesOf([old, current]))
      : differencesOf([old, current])
    const possible = old && current ? possibleGainsOf(old, current) : []
    const standsForUsers = !comparesUsers && (isMadeUp || caller.kind === 'any user')
    const partial = standsForUsers && old && current ? partialGainsOf(old, current) : []
    record(
      caller,
      [...certain, ...possible, ...(isMadeUp ? beyondAnyUser(partial) : partial)],
      causeFinderFor(callers, isMadeUp),
    )
  }

  // Without users, a route that needs several roles could be opened with no change for any single one.
  for (const pair of comparesUsers ? [] : pairs) {
    const simulation = pair.after?.evaluator?.simulation
    const needs = simulation
      ? allNeedsOf(
          simulation,
          [pair.before, pair.after].flatMap((route) => route?.policy ?? []),
        )
      : []
    for (const held of [
      ...needs.map((leftOut) => needs.filter((need) => need !== leftOut)),
      needs,
    ]) {
      if (held.length < 2 || pairsWithGain.has(pair)) continue
      const holders = [holderOf(before.realm, held), holderOf(after.realm, held)] as const
      const gains = differencesOf(holders).filter(
        (each) => each.pair === pair && mayBeGain(each.type),
      )
      record(holders[1], gains, causeFinderFor(holders, true))
    }
  }

  for (const { names } of changes.values()) names.sort()
  return [...changes.values()]
}

const loginClientIdsOf = ({ clients }: RealmModel): string[] =>
  clients.filter(({ signsUsersIn }) => signsUsersIn).map(({ id }) => id)

/** Merges one caller's differences: first the clients of each route, and then the routes. */
function groupDifferences(
  differences: readonly Difference[],
  causesOf: (difference: Difference) => readonly string[],
  usualClients: readonly string[],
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
    const clients =
      all.length === usualClients.length && usualClients.every((id) => all.includes(id))
        ? undefined
        : all.sort()
    getOrCreate(changes, JSON.stringify([shared, clients]), () => ({
      ...shared,
      routes: [],
      clients,
    })).routes.push(...pair.labels)
  }
  for (const { routes } of changes.values()) routes.sort()
  return [...changes.values()]
}
