// Finds callers whose status is the same as before, but who now have a role or a group that may admit
// them in a way that the status does not show.
import { toList } from '../../../lib/list.js'
import { memoize } from '../../../lib/memoize.js'
import { namedByPolicies } from '../../../realm/model/authorization.js'
import type { RealmModel } from '../../../realm/model/model.js'
import type { Caller, Outcome } from '../../analysis/callers.js'
import type { Status } from '../../analysis/statuses.js'
import { describeChangedLinks } from './causes.js'
import { allNeedsOf, audienceRolesOf, holderOf } from '../combinations.js'
import { matchClients, type Difference } from './differences.js'
import { needsOf, roleNeed, type Need } from '../needs.js'
import type { RoutePair } from './route-pairs.js'
import type { Side, SideRoute } from './sides.js'

const outcomesOn = (route: SideRoute | undefined, caller: Caller): readonly Outcome[] =>
  toList(route?.evaluator?.outcomesOf(caller))
const statusOf = (outcome: Outcome | undefined, route: SideRoute | undefined): Status | undefined =>
  outcome?.verdicts[route?.column ?? -1]?.status
const isRefused = (status: Status | undefined): boolean => status === 401 || status === 403

function policyNeedsOf(realm: RealmModel): { needs: Need[]; hasNegative: boolean } {
  const { roles, groups, hasNegative } = namedByPolicies(realm.json, realm.roles)
  // A group policy may extend to subgroups.
  const paths = [...realm.groups.keys()].filter((path) =>
    groups.some((named) => `${path}/`.startsWith(`${named}/`)),
  )
  return {
    needs: [...roles.map(roleNeed), ...paths.map((group) => ({ label: `group ${group}`, group }))],
    hasNegative,
  }
}

export function createPossibleGainFinder(
  before: Side,
  after: Side,
  pairs: readonly RoutePair[],
  comparesUsers: boolean,
): (old: Caller, current: Caller) => Difference[] {
  const policies = policyNeedsOf(after.realm)
  const routeNeedsOf = memoize((route: SideRoute) => needsOf(route.policy))
  const audienceRoles = memoize(audienceRolesOf)
  const hasUnknownClient = memoize(({ evaluator }: SideRoute) =>
    after.realm.clients.some((client) => evaluator?.simulation.isBeyondModel(client)),
  )
  /** The clients through which a caller with everything that the route names gets in. */
  const openClientsOf = memoize((route: SideRoute) => {
    const needs = route.evaluator ? allNeedsOf(route.evaluator.simulation, [route.policy]) : []
    const admitted = outcomesOn(route, holderOf(after.realm, needs)).filter(
      (outcome) => !isRefused(statusOf(outcome, route)),
    )
    return new Set(admitted.flatMap(({ clients }) => clients.map(({ id }) => id)))
  })

  return (old, current) => {
    const holders = [
      { chains: before.chains, user: old.user },
      { chains: after.chains, user: current.user },
    ] as const
    const linksTo = (needs: readonly Need[], isGain = true): string[] => {
      const [lacking, having] = isGain ? holders : [holders[1], holders[0]]
      return needs
        .filter(
          (need) => having.chains.has(having.user, need) && !lacking.chains.has(lacking.user, need),
        )
        .flatMap((need) => describeChangedLinks(need, having, lacking, isGain))
    }
    // Without users, nothing else would show that a role now supplies one of several needs.
    const standsForUsers = !comparesUsers && (current.kind === 'role' || current.kind === 'group')

    return pairs.flatMap((pair) => {
      const route = pair.after
      if (!route?.evaluator) return []
      const ofRoute = standsForUsers || hasUnknownClient(route) ? linksTo(routeNeedsOf(route)) : []
      const ofAudience = standsForUsers ? linksTo(audienceRoles(route.evaluator.simulation)) : []
      const ofPolicies = route.policy.needsPermissions
        ? [
            ...linksTo(policies.needs),
            ...(policies.hasNegative ? linksTo(policies.needs, false) : []),
          ]
        : []
      if (ofRoute.length + ofAudience.length + ofPolicies.length === 0) return []

      return matchClients(outcomesOn(pair.before, old), outcomesOn(route, current)).flatMap(
        (match) => {
          const [from, status] = [statusOf(match.before, pair.before), statusOf(match.after, route)]
          const differenceFor = (
            links: readonly string[],
            doubt: string,
            clients = match.clients,
          ): Difference[] =>
            links.length > 0 && clients.length > 0
              ? [
                  {
                    type: 'unknown',
                    status,
                    pair,
                    clients,
                    needs: [],
                    causes: [...new Set(links), doubt],
                  },
                ]
              : []
          if (status === 'unknown' && from === 'unknown') {
            return differenceFor(
              [...ofRoute, ...ofPolicies],
              'the client has a mapper whose result Realmgate cannot work out',
            )
          }
          if (status === 'conditional' && from === 'conditional') {
            return differenceFor(ofPolicies, 'an Authorization policy names that')
          }
          if (!standsForUsers || !isRefused(status)) return []
          const links = [
            ...ofRoute,
            ...ofPolicies,
            ...(from === 401 && status === 403 ? ofAudience : []),
          ]
          return differenceFor(
            links,
            'they may have the rest of what the route needs',
            match.clients.filter((id) => openClientsOf(route).has(id)),
          )
        },
      )
    })
  }
}
