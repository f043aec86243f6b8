// Without users, a caller who is still refused may stand for real users who have the rest of what a
// route needs. So whatever their token has gained towards it is a possible gain.
import { memoize } from '../../../lib/memoize.js'
import { ANY_USER, type Caller, type Outcome } from '../../analysis/callers.js'
import type { Status } from '../../analysis/statuses.js'
import { conditionNeedsOf, isInToken, needsOf } from '../needs.js'
import { matchClients, outcomesOn, statusOf, type Difference } from './differences.js'
import type { RoutePair } from './route-pairs.js'
import type { Side, SideRoute } from './sides.js'

const isRefused = (status: Status | undefined): boolean => status === 401 || status === 403

export function createPartialGainFinder(
  after: Side,
  pairs: readonly RoutePair[],
): (old: Caller, current: Caller) => Difference[] {
  // A token that is refused still shows what it carries.
  const principalOf = memoize(
    (outcome: Outcome | undefined) => outcome?.createTokens().broadest().facts?.principal,
  )
  const needsOfRoute = memoize(({ policy }: SideRoute) => [
    ...needsOf(policy),
    ...Object.values(conditionNeedsOf(after.realm, policy)).flat(),
  ])
  /** The clients through which someone with every role and group gets in. */
  const openClientsOf = memoize((route: SideRoute) => {
    const user = route.evaluator?.simulation.userWithAllAccess ?? ANY_USER.user
    const admitted = outcomesOn(route, { ...ANY_USER, user }).filter(
      (outcome) => !isRefused(statusOf(outcome, route)),
    )
    return new Set(admitted.flatMap(({ clients }) => clients.map(({ id }) => id)))
  })

  return (old, current) =>
    pairs.flatMap((pair) => {
      const route = pair.after
      if (!route?.evaluator) return []
      return matchClients(outcomesOn(pair.before, old), outcomesOn(route, current)).flatMap(
        (match): Difference[] => {
          const [from, status] = [statusOf(match.before, pair.before), statusOf(match.after, route)]
          if (!match.before || !isRefused(status)) return []
          const needs = needsOfRoute(route).filter(
            (need) =>
              isInToken(need, principalOf(match.after)) &&
              !isInToken(need, principalOf(match.before)),
          )
          const isOfToken = from === 401 && status === 403
          const clients =
            needs.length > 0 || isOfToken
              ? match.clients.filter((id) => openClientsOf(route).has(id))
              : []
          return clients.length > 0
            ? [
                {
                  type: 'unknown',
                  status,
                  pair,
                  clients,
                  needs,
                  causes: [],
                  isOfToken,
                  isPartial: true,
                },
              ]
            : []
        },
      )
    })
}
