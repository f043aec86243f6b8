// Compares how users sign in: the flows that a realm runs, and what it takes to meet a route's step-up.
import { getOrCreate, memoize } from '../../../lib/memoize.js'
import { show } from '../../../lib/show.js'
import {
  boundFlowOf,
  describeBuiltInFlow,
  describeFlow,
  FLOW_BINDINGS,
  flowUsesOf,
} from '../../../realm/model/flows.js'
import type { RealmModel } from '../../../realm/model/model.js'
import {
  createStepUpFinder,
  nameOfLevel,
  stepUpsOf,
  type StepUpWay,
} from '../../analysis/step-up.js'
import { settingChange, type Change } from './change.js'
import type { RoutePair } from './route-pairs.js'
import type { Side } from './sides.js'

/** Returns the authenticators in a flow's text, each with its config. */
const stepsIn = (text: string): string[] =>
  text.match(/[\w.-]+(?![\w.(-])(\{(?:"(?:\\.|[^"\\])*"|[:,])*\})?/g) ?? []

function describeDifference(before: string, after: string): string {
  const onlyIn = (text: string, other: string): string[] => {
    const remaining = stepsIn(other)
    return stepsIn(text)
      .filter((step) => !remaining.includes(step) || !remaining.splice(remaining.indexOf(step), 1))
      .map((step) => step.replace(/\{.*/s, ''))
  }
  const [removed, added] = [onlyIn(before, after), onlyIn(after, before)]
  const parts = [
    ['no longer has', removed.filter((id) => !added.includes(id))],
    ['now has', added.filter((id) => !removed.includes(id))],
    ['has other settings for', added.filter((id) => removed.includes(id))],
  ] as const
  const phrases = parts.flatMap(([verb, ids]) =>
    ids.length > 0 ? `${verb} ${[...new Set(ids)].join(', ')}` : [],
  )
  return phrases.join(' and ') || 'has other requirements for its steps, or another order'
}

/** Returns what has changed, once for each flow that now runs in place of another text. */
function findFlowChanges(
  before: RealmModel,
  after: RealmModel,
): Array<{ alias: string | undefined; cause: string }> {
  const oldUses = new Map(flowUsesOf(before.json, before.providers).map((use) => [use.label, use]))
  const [oldText, newText] = [before, after].map(({ json }) =>
    memoize((alias: string | undefined) => describeFlow(json, alias)),
  )
  const changes = new Map<string, { alias: string | undefined; cause: string }>()
  for (const { label, alias, binding } of flowUsesOf(after.json, after.providers)) {
    const oldUse = oldUses.get(label)
    // A new client or provider is compared with the realm's flow, and a flow that did not run with Keycloak's own.
    const ranBefore = oldUse !== undefined || label.includes(' of the ')
    const oldAlias = oldUse ? oldUse.alias : binding && boundFlowOf(before.json, binding)
    const [old = '', current = ''] = [
      ranBefore || !binding ? oldText?.(oldAlias) : describeBuiltInFlow(FLOW_BINDINGS[binding]),
      newText?.(alias),
    ]
    // A flow after the sign-in can only add to it, unless it raises the level.
    if (
      old === current ||
      (!binding && old === '' && !current.includes('level-of-authentication'))
    ) {
      continue
    }
    const subject =
      alias === oldAlias
        ? `the flow ${show(alias)}`
        : `${label} is now ${alias === undefined ? 'unset' : show(alias)}, and`
    getOrCreate(changes, JSON.stringify([oldAlias, alias]), () => ({
      alias,
      cause: `${subject} ${describeDifference(old, current)}`,
    }))
  }
  return [...changes.values()]
}

/** Whether `old` asked for no more than `current` does. */
function isAsWeak(old: StepUpWay, current: StepUpWay): boolean {
  if (old.claim !== current.claim) return false
  if (!old.level || !current.level) return !old.level
  return (
    old.level.level <= current.level.level &&
    old.level.maxAgeSeconds >= current.level.maxAgeSeconds &&
    (!old.level.hasSecondFactor || current.level.hasSecondFactor)
  )
}

function causeOf({ level, cause }: StepUpWay, oldWays: readonly StepUpWay[]): string {
  const sameLevel = oldWays.filter((old) => old.level?.level === level?.level)
  if (!level || sameLevel.length === 0) return cause
  return level.hasSecondFactor || sameLevel.some((old) => !old.level?.hasSecondFactor)
    ? `${nameOfLevel(level)} is now remembered for ${level.maxAgeSeconds} s`
    : `${nameOfLevel(level)} needs no second factor`
}

export function compareSignIns(before: Side, after: Side, pairs: readonly RoutePair[]): Change[] {
  const flowChanges = findFlowChanges(before.realm, after.realm)
  const explained = new Set<unknown>()
  const [oldWaysOf, newWaysOf] = [createStepUpFinder(before.realm), createStepUpFinder(after.realm)]
  const lines = new Map<
    string,
    {
      type: 'gain' | 'unknown'
      causes: readonly string[]
      routes: Set<string>
      clients: Set<string>
      clientCount: number
    }
  >()
  for (const { before: old, after: current, labels } of pairs) {
    if (!old?.evaluator?.simulation.callingClients().length || !current?.evaluator) continue
    const [oldClients, clients] = [
      old.evaluator.simulation.callingClients(),
      current.evaluator.simulation.callingClients(),
    ]
    for (const stepUp of stepUpsOf(current.policy.requirements)) {
      for (const client of clients) {
        // A new client is compared with all the old ones.
        const same = oldClients.filter(({ id }) => id === client.id)
        const oldWays = (same.length > 0 ? same : oldClients).flatMap((each) =>
          oldWaysOf(each, stepUp),
        )
        for (const way of newWaysOf(client, stepUp).filter(
          (each) => !oldWays.some((other) => isAsWeak(other, each)),
        )) {
          const ofFlow = flowChanges.filter(({ alias }) => way.level && alias === way.level.flow)
          for (const change of ofFlow) explained.add(change)
          const type = oldWays.length === 0 && way.level?.hasSecondFactor ? 'unknown' : 'gain'
          const causes = [causeOf(way, oldWays), ...ofFlow.map(({ cause }) => cause)]
          const line = getOrCreate(
            lines,
            JSON.stringify([type, causes]),
            () =>
              ({
                type,
                causes,
                routes: new Set<string>(),
                clients: new Set<string>(),
                clientCount: clients.length,
              }) as const,
          )
          for (const label of labels) line.routes.add(label)
          line.clients.add(client.id)
        }
      }
    }
  }
  return [
    ...[...lines.values()].map(({ type, causes, routes, clients, clientCount }): Change => ({
      type,
      kind: 'step-up',
      names: [],
      routes: [...routes].sort(),
      clients: clients.size === clientCount ? undefined : [...clients].sort(),
      causes,
    })),
    ...flowChanges
      .filter((change) => !explained.has(change))
      .map(({ cause }) => settingChange(cause)),
  ]
}
