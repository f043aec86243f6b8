// Finds callers whose status is the same as before, but who now have a role or a group that may admit
// them in a way that the status does not show.
import { toList } from '../../../lib/list.js'
import { memoize } from '../../../lib/memoize.js'
import { resourceServersOf } from '../../../realm/model/authorization.js'
import { mayCarry } from '../../../realm/model/clients.js'
import type { Caller } from '../../analysis/callers.js'
import type { Status } from '../../analysis/statuses.js'
import { describeChangedLinks } from './causes.js'
import {
  matchClients,
  outcomesOn,
  statusOf,
  UNKNOWN_MAPPER,
  type Difference,
} from './differences.js'
import { conditionNeedsOf, needsOf, type Need } from '../needs.js'
import type { RoutePair } from './route-pairs.js'
import type { Side, SideRoute } from './sides.js'

export function createPossibleGainFinder(
  before: Side,
  after: Side,
  pairs: readonly RoutePair[],
): (old: Caller, current: Caller) => Difference[] {
  const policies = resourceServersOf(after.realm.json).flatMap(({ authorizationSettings }) =>
    toList(authorizationSettings?.policies),
  )
  const hasNegative = policies.some(({ logic }) => logic === 'NEGATIVE')
  // A role policy with "Fetch Roles" on asks the realm, and any other reads the token.
  const roleLookups = new Set(
    policies
      .filter(({ type }) => type === 'role')
      .map(({ config }) => String(config?.fetchRoles) === 'true'),
  )
  const conditionNeeds = memoize((route: SideRoute) => conditionNeedsOf(after.realm, route.policy))
  const clientsOf = memoize(
    ({ realm }: Side) => new Map(realm.clients.map((client) => [client.id, client])),
  )
  const carries = (side: Side, id: string, need: Need): boolean => {
    const client = clientsOf(side).get(id)
    return client !== undefined && (!('role' in need) || mayCarry(client, need.role))
  }
  const routeNeedsOf = memoize((route: SideRoute) => needsOf(route.policy))
  const hasUnknownClient = memoize(({ evaluator }: SideRoute) =>
    after.realm.clients.some((client) => evaluator?.simulation.isBeyondModel(client)),
  )

  return (old, current) => {
    const holders = [
      { side: before, user: old.user },
      { side: after, user: current.user },
    ] as const
    const has = (index: 0 | 1, need: Need): boolean =>
      holders[index].side.chains.has(holders[index].user, need)

    /** Says how the caller came by these needs. If they count only in a token, the client must carry them. */
    function gainsOf(needs: readonly Need[], id: string, isInToken: boolean): string[] {
      return needs.flatMap((need) => {
        if (!has(1, need) || (isInToken && !carries(after, id, need))) return []
        if (!has(0, need)) return describeChangedLinks(need, ...holders, true)
        const isNewInScope = isInToken && clientsOf(before).has(id) && !carries(before, id, need)
        return isNewInScope ? `the scope of ${id} now has the ${need.label}` : []
      })
    }
    const lossesOf = (needs: readonly Need[]): string[] =>
      needs
        .filter((need) => has(0, need) && !has(1, need))
        .flatMap((need) => describeChangedLinks(need, ...holders, false))

    return pairs.flatMap((pair) => {
      const route = pair.after
      if (!route?.evaluator) return []
      const { ofCode, ofPolicies } = conditionNeeds(route)
      const ofRoute = hasUnknownClient(route) ? routeNeedsOf(route) : []
      const isOfInterest = [...ofCode, ...ofPolicies, ...ofRoute].some(
        (need) => has(0, need) || has(1, need),
      )
      if (!isOfInterest) return []

      function causesFor(
        id: string,
        from: Status | undefined,
        status: Status | undefined,
      ): string[] {
        const withDoubt = (links: readonly string[], doubt: string): string[] =>
          links.length > 0 ? [...new Set(links), doubt] : []
        const ofConditions = [
          ...withDoubt(
            [
              ...(roleLookups.has(true) ? gainsOf(ofPolicies, id, false) : []),
              ...(roleLookups.has(true) && !roleLookups.has(false)
                ? []
                : gainsOf(ofPolicies, id, true)),
              ...(hasNegative ? lossesOf(ofPolicies) : []),
            ],
            'an Authorization policy names that',
          ),
          ...withDoubt(gainsOf(ofCode, id, true), 'a function of the route names that'),
        ]
        if (status === 'unknown' && from === 'unknown') {
          return withDoubt(
            gainsOf([...ofRoute, ...ofCode, ...ofPolicies], id, false),
            UNKNOWN_MAPPER,
          )
        }
        return status === 'conditional' && from === 'conditional' ? ofConditions : []
      }
      return matchClients(outcomesOn(pair.before, old), outcomesOn(route, current)).flatMap(
        (match) => {
          const [from, status] = [statusOf(match.before, pair.before), statusOf(match.after, route)]
          return match.clients.flatMap((id): Difference[] => {
            const causes = causesFor(id, from, status)
            return causes.length > 0
              ? [{ type: 'unknown', status, pair, clients: [id], needs: [], causes }]
              : []
          })
        },
      )
    })
  }
}
