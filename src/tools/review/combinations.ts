// Made-up callers with several roles or groups, for routes that no single one opens.
import type { Policy } from '../../access/policy.js'
import { toList } from '../../lib/list.js'
import type { RealmModel } from '../../realm/model/model.js'
import { roleOf } from '../../realm/model/roles.js'
import { madeUpUser, type Caller } from '../analysis/callers.js'
import type { Simulation } from '../analysis/simulation.js'
import { distinctNeeds, needsOf, roleNeed, type Need } from './needs.js'

/** Keycloak adds a client to the audience for anyone who has one of that client's roles. */
export function audienceRolesOf({ realmModel, trustedRealm }: Simulation): Need[] {
  const audiences = toList(trustedRealm.options.audience)
  return [...realmModel.roles.keys()].sort().flatMap((id) => {
    const role = roleOf(id)
    return typeof role !== 'string' && audiences.includes(role.client) ? roleNeed(id) : []
  })
}

/** Returns every role and group that the policies name, and a role that gives the audience. */
export function allNeedsOf(simulation: Simulation, policies: readonly Policy[]): Need[] {
  const named = policies.flatMap(needsOf).filter((need) => !('alias' in need))
  return distinctNeeds([...named, ...audienceRolesOf(simulation).slice(0, 1)])
}

/** The caller has those of the needs that exist in the realm. */
export function holderOf({ roles, groups }: RealmModel, needs: readonly Need[]): Caller {
  const paths = needs.flatMap((need) =>
    'group' in need
      ? [...groups]
          .filter(([path, { json }]) => [path, json.name].includes(need.group))
          .map(([path]) => path)
      : [],
  )
  return {
    kind: 'role',
    name: needs.map(({ label }) => label.replace(/^role /, '')).join(' and '),
    user: madeUpUser({
      roles: needs.flatMap((need) => ('role' in need && roles.has(need.role) ? need.role : [])),
      groups: paths,
    }),
  }
}
