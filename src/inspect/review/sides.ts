// One side of a comparison: an app's routes, and a realm's callers.
import { describeConstraints } from '../../access/describe.js'
import { effectiveAccess, type Policy } from '../../access/policy.js'
import type { RealmModel } from '../../realm-file/model.js'
import { defaultRoleOf } from '../../realm-file/roles.js'
import type { PluginRegistration } from '../../registration.js'
import { groupIntoColumns } from '../access-matrix.js'
import {
  accountsOf,
  ANY_USER,
  CallerEvaluator,
  groupMembersOf,
  madeUpUser,
  roleHoldersOf,
  type Caller,
} from '../callers.js'
import { listRoutes, shapeOf, withoutAutomaticHead, type InspectedRoute } from '../find-route.js'
import type { Simulation } from '../simulation.js'
import { Chains } from './needs.js'

export interface Target {
  readonly registrations: readonly PluginRegistration[]
  readonly simulations: readonly [Simulation, ...Simulation[]]
}

export interface SideRoute {
  readonly label: string
  readonly policy: Policy
  /** `undefined` if the route's instance of the plugin does not trust the realm. */
  readonly evaluator: CallerEvaluator | undefined
  /** The index of the route's policy in the evaluator. */
  readonly column: number
}

export interface Side {
  readonly realm: RealmModel
  readonly chains: Chains
  /** Keyed by what identifies a route across versions of the app. */
  readonly routes: ReadonlyMap<string, SideRoute>
  /** Keyed by what identifies a caller across versions of the realm. */
  readonly callers: ReadonlyMap<string, Caller>
}

/** The row for what a user gets by registering. */
export const NEW_USERS = 'the default roles and groups'

const keyOfRoute = ({ method, path, constraints }: InspectedRoute): string =>
  `${method} ${shapeOf(path)} ${describeConstraints(constraints ?? {})}`

/** Disabling a user must not make them another caller. */
const keyOfCaller = ({ kind, name }: Caller): string =>
  `${kind === 'disabled user' ? 'user' : kind} ${name}`

/** Text that differs whenever the access does, even only in the source of a function. */
export const signatureOf = (policy: Policy): string =>
  JSON.stringify(effectiveAccess(policy), (_name, value: unknown) =>
    typeof value === 'function' ? String(value) : value,
  )

export function createSide({ registrations, simulations }: Target, includesUsers: boolean): Side {
  const { realmModel: realm } = simulations[0]
  const routes = new Map<string, SideRoute>()
  for (const registration of registrations) {
    const simulation = simulations.find((each) => each.registration === registration)
    const columns = groupIntoColumns(withoutAutomaticHead(listRoutes(registration)))
    const evaluator =
      simulation &&
      new CallerEvaluator(
        simulation,
        columns.map(({ policy }) => policy),
      )
    for (const [column, { routes: ofColumn }] of columns.entries()) {
      for (const route of ofColumn) {
        routes.set(keyOfRoute(route), {
          label: `${route.method} ${route.pathLabel}`,
          policy: route.policy,
          evaluator,
          column,
        })
      }
    }
  }
  const policies = [...routes.values()].map(({ policy }) => policy)
  const callers: Caller[] = [
    ANY_USER,
    ...accountsOf(realm).filter(({ kind }) => includesUsers || kind === 'service account'),
    // The default role is named after its realm, and the two realms' names may differ.
    { kind: 'role', name: NEW_USERS, user: madeUpUser(realm.newUserDefaults) },
    ...roleHoldersOf(realm, policies).filter(({ name }) => name !== defaultRoleOf(realm.json)),
    ...groupMembersOf(realm),
  ]
  return {
    realm,
    chains: new Chains(realm),
    routes,
    callers: new Map(callers.map((caller) => [keyOfCaller(caller), caller])),
  }
}
