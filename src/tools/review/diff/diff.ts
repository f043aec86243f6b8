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
import { describeChangedLinks, type Holder } from './causes.js'
import { CHANGE_TYPES, mayBeGain, type Change } from './change.js'
import { allNeedsOf, holderOf } from '../combinations.js'
import { findDifferences, matchClients, type Difference } from './differences.js'
import { createPossibleGainFinder } from './possible-gains.js'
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
  const changes = [...visitorChanges, ...compareCallers(before, after, guardedPairs, comparesUsers)]
  const sortKey = ({ names, routes, clients }: Change): string =>
    [names[0], routes[0], clients?.[0]].join('\n')
  return changes.sort(
    (a, b) =>
      CHANGE_TYPES.indexOf(a.type) - CHANGE_TYPES.indexOf(b.type) ||
      KIND_ORDER.indexOf(a.kind as CallerKind) - KIND_ORDER.indexOf(b.kind as CallerKind) ||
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
  const possibleGainsOf = createPossibleGainFinder(before, after, pairs, comparesUsers)
  const numberOf = createNumbering<RoutePair>()
  // A role or a group is named only for what it adds to the change that any user has.
  const keysOf = ({ pair, type, status, organizations, clients }: Difference): string[] =>
    clients.map((client) => JSON.stringify([numberOf(pair), type, status, organizations, client]))
  const ofAnyUser = new Set(differencesOf([ANY_USER, ANY_USER]).flatMap(keysOf))
  const beyondAnyUser = memoize((differences: readonly Difference[]) =>
    differences.filter((difference) => !keysOf(difference).every((key) => ofAnyUser.has(key))),
  )

  const clientCount = new Set([before, after].flatMap(({ realm }) => loginClientIdsOf(realm))).size
  const changes = new Map<string, Change>()
  const pairsWithGain = new Set<RoutePair>()
  function record(
    { kind, name }: Caller,
    differences: readonly Difference[],
    causesOf: (difference: Difference) => readonly string[],
  ): void {
    for (const { type, pair } of differences) {
      if (mayBeGain(type) && kind !== 'service account') pairsWithGain.add(pair)
    }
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
    record(caller, [...certain, ...possible], createCauseFinder([before, after], callers, isMadeUp))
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
      record(holders[1], gains, createCauseFinder([before, after], holders, true))
    }
  }

  const [couldRegister, canRegister] = [before, after].map(
    ({ realm }) => realm.json.registrationAllowed === true,
  )
  if (couldRegister !== canRegister) {
    const { newUserDefaults } = (canRegister ? after : before).realm
    const stranger: Caller = {
      kind: 'any user',
      name: 'anyone who registers',
      user: madeUpUser({ ...newUserDefaults, organizationMemberships: [] }),
    }
    const differences = differencesOf(canRegister ? [undefined, stranger] : [stranger, undefined])
    record(stranger, differences, () => [`user registration is now ${canRegister ? 'on' : 'off'}`])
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
