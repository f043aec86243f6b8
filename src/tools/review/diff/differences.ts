// Compares one caller's statuses on two sides, client by client.
import { toList } from '../../../lib/list.js'
import { getOrCreate } from '../../../lib/memoize.js'
import type { Principal } from '../../../principal.js'
import { unmodelledMapperSettingsOf } from '../../../realm/model/model-limits.js'
import type { Caller, Outcome } from '../../analysis/callers.js'
import type { Status, Verdict } from '../../analysis/statuses.js'
import type { Change, ChangeType } from './change.js'
import { isInToken, needsOf, type Need } from '../needs.js'
import type { RoutePair } from './route-pairs.js'
import type { SideRoute } from './sides.js'

/** A change of one pair of routes through some clients. Equivalent callers share it. */
export interface Difference extends Pick<Change, 'type' | 'status' | 'organizations'> {
  readonly pair: RoutePair
  readonly clients: readonly string[]
  /** What the token has gained or lost. The caller's chains then tell why. */
  readonly needs: readonly Need[]
  readonly causes: readonly string[]
  /** Whether the client's tokens are accepted on only one side. */
  readonly isOfToken?: boolean
  /** Whether the token has gained only part of what the route needs. */
  readonly isPartial?: boolean
}

export const UNKNOWN_MAPPER = 'the client has a mapper whose result Realmgate cannot work out'

export const outcomesOn = (route: SideRoute | undefined, caller: Caller): readonly Outcome[] =>
  toList(route?.evaluator?.outcomesOf(caller))

export const statusOf = (
  outcome: Outcome | undefined,
  route: SideRoute | undefined,
): Status | undefined => outcome?.verdicts[route?.column ?? -1]?.status

const rankOf = (status: Status | undefined): number =>
  status === 200 ? 2 : status === 'conditional' ? 1 : 0

interface ClientMatch {
  readonly before: Outcome | undefined
  readonly after: Outcome | undefined
  readonly clients: string[]
}

/** Groups the clients that have the same outcome before, and the same outcome now. */
export function matchClients(before: readonly Outcome[], after: readonly Outcome[]): ClientMatch[] {
  const [old, current] = [before, after].map(
    (outcomes) =>
      new Map(
        outcomes.flatMap((outcome, index) => outcome.clients.map(({ id }) => [id, index] as const)),
      ),
  ) as [Map<string, number>, Map<string, number>]
  const matches = new Map<string, ClientMatch>()
  for (const id of new Set([...old.keys(), ...current.keys()])) {
    const [oldIndex = -1, newIndex = -1] = [old.get(id), current.get(id)]
    getOrCreate(matches, `${oldIndex} ${newIndex}`, () => ({
      before: before[oldIndex],
      after: after[newIndex],
      clients: [],
    })).clients.push(id)
  }
  return [...matches.values()]
}

export function findDifferences(
  pair: RoutePair,
  match: ClientMatch,
  principalOf: (outcome: Outcome) => Principal | undefined,
): Difference[] {
  const [old, current] = [
    match.before?.verdicts[pair.before?.column ?? -1],
    match.after?.verdicts[pair.after?.column ?? -1],
  ]
  return classify(old, current, pair, match).map(({ type, organizations }) => {
    const common = { type, status: current?.status, organizations, pair, clients: match.clients }
    const isGain = type === 'gain'
    const [having, lacking] = isGain ? [match.after, match.before] : [match.before, match.after]
    const route = isGain ? pair.after : pair.before
    const needs =
      (isGain || type === 'loss') && route && having
        ? needsOf(route.policy)
            .flatMap((need) =>
              'alias' in need && organizations
                ? organizations.map((alias) => ({ ...need, alias: need.alias ?? alias }))
                : need,
            )
            .filter(
              (need) =>
                isInToken(need, principalOf(having)) &&
                !(lacking && isInToken(need, principalOf(lacking))),
            )
        : []
    const isOfToken = (old?.status === 401) !== (current?.status === 401)
    return { ...common, needs, isOfToken, causes: sharedCausesOf(type, pair, old, current) }
  })
}

function classify(
  old: Verdict | undefined,
  current: Verdict | undefined,
  pair: RoutePair,
  match: ClientMatch,
): Array<Pick<Change, 'type' | 'organizations'>> {
  const [from, to] = [old?.status, current?.status]
  if (to === 'unknown') {
    const [oldMappers, newMappers] = [match.before, match.after].map((outcome) =>
      outcome?.clients.slice(0, 1).map(unmodelledMapperSettingsOf).join(),
    )
    const isSame =
      from === 'unknown' &&
      oldMappers === newMappers &&
      // A change to an attribute that is hidden would not show.
      toList(pair.after?.evaluator?.simulation.realmModel.hiddenAttributes).length === 0 &&
      (pair.cause ?? pair.conditionCause) === undefined
    return isSame ? [] : [{ type: 'unknown' }]
  }
  if (rankOf(to) > rankOf(from)) return [{ type: 'gain', organizations: current?.organizations }]
  if (rankOf(to) < rankOf(from)) return [{ type: 'loss', organizations: old?.organizations }]
  if (to !== 'conditional') {
    return from !== undefined && to !== undefined && from !== to ? [{ type: 'status' }] : []
  }
  // No list of organizations means that the request may name any.
  const missingIn = (
    from: Verdict | undefined,
    other: Verdict | undefined,
  ): readonly string[] | undefined =>
    other?.organizations
      ? from?.organizations?.filter((alias) => !other.organizations?.includes(alias))
      : []
  const [gained, lost] = [missingIn(current, old), missingIn(old, current)]
  // Positions of choices can be compared only while the conditions are the same.
  const hasOtherChoice = (one: Verdict | undefined, other: Verdict | undefined): boolean =>
    pair.conditionCause === undefined &&
    toList(one?.choices).some((choice) => !other?.choices?.includes(choice))
  const changeOf = (
    type: ChangeType,
    organizations: readonly string[] | undefined,
    isOtherChoice: boolean,
  ): Array<Pick<Change, 'type' | 'organizations'>> =>
    organizations?.length !== 0 ? [{ type, organizations }] : isOtherChoice ? [{ type }] : []
  return [
    ...changeOf('gain', gained, hasOtherChoice(current, old)),
    ...changeOf('loss', lost, hasOtherChoice(old, current)),
    ...(pair.conditionCause === undefined ? [] : [{ type: 'unknown' as const }]),
  ]
}

/** Returns the causes that do not depend on who the caller is. */
function sharedCausesOf(
  type: ChangeType,
  pair: RoutePair,
  old: Verdict | undefined,
  current: Verdict | undefined,
): string[] {
  if (type === 'unknown') {
    return [current?.status === 'unknown' ? UNKNOWN_MAPPER : (pair.conditionCause ?? '')]
  }
  if (pair.cause !== undefined) return [pair.cause]
  if (!old || !current) return [`the client ${current ? 'now' : 'no longer'} issues tokens to them`]
  if (old.status === 'unknown') {
    return ['the client no longer has a mapper that Realmgate cannot work out']
  }
  const { code, actual = '' } = current.why ?? old.why ?? {}
  if (code === 'no_token') {
    return [`the ${actual.split(' ').at(-1)} is now ${current.why ? 'disabled' : 'enabled'}`]
  }
  return code === undefined
    ? []
    : [`the client's tokens are ${current.why ? 'now' : 'no longer'} refused with ${code}`]
}
