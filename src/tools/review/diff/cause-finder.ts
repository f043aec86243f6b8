// Says why one caller's status differs: by a change to the caller, or else to the client.
import { flatten } from '../../../access/requirement.js'
import { toList } from '../../../lib/list.js'
import { memoize } from '../../../lib/memoize.js'
import { show } from '../../../lib/show.js'
import type { Caller } from '../../analysis/callers.js'
import type { ClaimUse } from '../../analysis/chosen-claims.js'
import { createStepUpFinder, stepUpsOf } from '../../analysis/step-up.js'
import { audienceRolesOf } from '../combinations.js'
import { needsOf, type Need } from '../needs.js'
import { PARTIAL_GRANT } from '../who-obtains.js'
import { describeChangedLinks, UNKNOWN_CAUSE, type Holder } from './causes.js'
import {
  describeAttributeChanges,
  describeClientChanges,
  describeGrantChanges,
  describeMapperChanges,
  isUnmodelled,
  useOfNeed,
  type SideClient,
} from './client-causes.js'
import { UNKNOWN_MAPPER, type Difference } from './differences.js'
import type { Side } from './sides.js'

type CauseFinder = (difference: Difference) => readonly string[]

/** Returns the difference's clients that both sides have. */
function clientPairsOf({ pair, clients }: Difference): Array<[SideClient, SideClient]> {
  return clients.flatMap((id) => {
    const [old, current] = [pair.before, pair.after].map((route) => {
      const simulation = route?.evaluator?.simulation
      const client = simulation?.realmModel.clients.find((each) => each.id === id)
      return simulation && client && { simulation, client }
    })
    return old && current ? [[old, current] as [SideClient, SideClient]] : []
  })
}

/** Returns what may have changed in the token. If it is refused on one side, that is not the route's needs. */
function subjectsOf({ needs, isOfToken, pair }: Difference): {
  needs: readonly Need[]
  uses: ClaimUse[]
} {
  const simulation = pair.after?.evaluator?.simulation
  if (isOfToken && simulation) {
    return { needs: [...needs, ...audienceRolesOf(simulation)], uses: ['aud', 'azp', 'sub'] }
  }
  return { needs: needs.length > 0 || !pair.after ? needs : needsOf(pair.after.policy), uses: [] }
}

export function createCauseFinder(
  before: Side,
  after: Side,
): (callers: ReadonlyArray<Caller | undefined>, isMadeUp: boolean) => CauseFinder {
  const [oldWaysOf, newWaysOf] = [createStepUpFinder(before.realm), createStepUpFinder(after.realm)]
  const subjects = memoize(subjectsOf)
  const clientPairs = memoize(clientPairsOf)
  // Equivalent callers share a difference, and so what its clients have to do with it.
  const clientCausesOf = memoize((difference: Difference): string[] => {
    const requirements = toList(difference.pair.after?.policy.requirements)
    const scopeNames = requirements.flatMap(flatten).flatMap(({ scopes }) => toList(scopes))
    const { needs, uses } = subjects(difference)
    return clientPairs(difference).flatMap(([old, current]) => {
      const ofStepUp = stepUpsOf(requirements).flatMap((stepUp) => {
        const [was, is] = [oldWaysOf(old.client, stepUp), newWaysOf(current.client, stepUp)].map(
          (ways) => ways.filter(({ level }) => !level).map(({ cause }) => cause),
        ) as [string[], string[]]
        return [
          ...is.filter((cause) => !was.includes(cause)),
          ...was
            .filter((cause) => !is.includes(cause))
            .map((cause) => `it is no longer so that ${cause}`),
        ]
      })
      return [...ofStepUp, ...describeClientChanges(old, current, needs, uses, scopeNames)]
    })
  })
  const mapperCausesOf = memoize((difference: Difference): string[] =>
    clientPairs(difference).flatMap(([old, current]) =>
      describeMapperChanges(old.client, current.client, isUnmodelled),
    ),
  )

  return (callers, isMadeUp) => {
    const [old, current] = [before, after].map((side, index) => ({
      side,
      user: callers[index]?.user,
    })) as [Holder, Holder]
    return (difference) => {
      const { type, pair, causes, isOfToken, isPartial } = difference
      if (type === 'unknown' && !isPartial) {
        const hidden = causes[0] === UNKNOWN_MAPPER ? after.realm.hiddenAttributes : []
        if (hidden.length > 0) {
          return [`Keycloak does not show the true values of ${show(hidden)}, which a mapper reads`]
        }
        const changed = causes[0] === UNKNOWN_MAPPER ? [...new Set(mapperCausesOf(difference))] : []
        return changed.length > 0 ? [...changed, 'Realmgate cannot work out its result'] : causes
      }
      if (pair.cause !== undefined && !isPartial) return causes
      if (!isMadeUp && (!old.user || !current.user)) {
        return [`the account is ${current.user ? 'new' : 'gone'}`]
      }
      const grants = causes[0]?.includes('issues tokens')
        ? clientPairs(difference).flatMap(([was, is]) =>
            describeGrantChanges(was.client, is.client),
          )
        : []
      if (grants.length > 0) return grants
      // The other causes name a setting already.
      if (causes.length > 0 && !(isOfToken && causes[0]?.includes('refused'))) return causes

      const { needs, uses } = subjects(difference)
      const isGain =
        type === 'gain' || isPartial === true || (type === 'status' && difference.status === 403)
      const links = needs.flatMap((need) => describeChangedLinks(need, old, current, isGain))
      const users = old.user && current.user && ([old.user, current.user] as const)
      const found = [
        ...links,
        ...clientCausesOf(difference),
        ...(users && links.length === 0
          ? clientPairs(difference).flatMap((sides) =>
              describeAttributeChanges(sides, users, [...uses, ...needs.map(useOfNeed)]),
            )
          : []),
      ]
      const known = found.length > 0 ? [...new Set(found)] : causes
      return [
        ...(known.length > 0 ? known : [UNKNOWN_CAUSE]),
        ...(isPartial ? [PARTIAL_GRANT] : []),
      ]
    }
  }
}
