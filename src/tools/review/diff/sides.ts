// One side of a comparison: an app's routes, and a realm's callers.
import type { HTTPMethod } from 'find-my-way'
import { describeConstraints } from '../../../access/describe.js'
import { effectiveAccess } from '../../../access/policy.js'
import { buildRouter } from '../../../http/fastify/router.js'
import { once } from '../../../lib/once.js'
import type { RealmModel } from '../../../realm/model/model.js'
import { defaultRoleOf } from '../../../realm/model/roles.js'
import type { PluginRegistration } from '../../../registration.js'
import { groupIntoColumns } from '../../analysis/access-matrix.js'
import {
  accountsOf,
  ANY_USER,
  CallerEvaluator,
  groupMembersOf,
  madeUpUser,
  roleHoldersOf,
  type Caller,
} from '../../analysis/callers.js'
import {
  listRoutes,
  shapeOf,
  withoutAutomaticHead,
  type InspectedPolicy,
  type InspectedRoute,
} from '../../analysis/find-route.js'
import type { Simulation } from '../../analysis/simulation.js'
import { Chains } from '../needs.js'

export interface Target {
  readonly registrations: readonly [PluginRegistration, ...PluginRegistration[]]
  readonly simulations: readonly [Simulation, ...Simulation[]]
}

export interface SideRoute {
  readonly label: string
  readonly route: InspectedRoute
  readonly policy: InspectedPolicy
  /** `undefined` if the route's instance of the plugin does not trust the realm. */
  readonly evaluator: CallerEvaluator | undefined
  /** The index of the route's policy in the evaluator. */
  readonly column: number
}

export interface Side extends Target {
  readonly realm: RealmModel
  readonly chains: Chains
  readonly movedGroups: ReadonlyMap<string, string>
  /** Keyed by what identifies a route across versions of the app. */
  readonly routes: ReadonlyMap<string, SideRoute>
  /** Returns the route that serves the URLs of a route that this side lacks, such as a wildcard. */
  readonly routeServing: (missing: InspectedRoute) => SideRoute | undefined
  /** Keyed by what identifies a caller across versions of the realm. */
  readonly callers: ReadonlyMap<string, Caller>
}

/** The name of the made-up caller who has what a new user gets. */
export const NEW_USERS = 'the default roles and groups'

const keyOfRoute = ({ method, path, constraints }: InspectedRoute): string =>
  `${method} ${shapeOf(path)} ${describeConstraints(constraints ?? {})}`

/** Disabling a user must not make them another caller. */
const keyOfCaller = ({ kind, name }: Caller, movedGroups: ReadonlyMap<string, string>): string =>
  `${kind === 'disabled user' ? 'user' : kind} ${(kind === 'group' && movedGroups.get(name)) || name}`

/** Like JSON, with the source of each function. */
export const toText = (value: unknown): string =>
  JSON.stringify(value, (_name, each: unknown) =>
    typeof each === 'function' ? String(each) : each,
  )

export const signatureOf = (policy: InspectedPolicy): string =>
  toText([effectiveAccess(policy), policy.hooks])

/**
 * Finds the groups that were moved or renamed: by their ids, or else by a name that only one vanished
 * group and one new group have. Returns each new path, by the old one.
 */
export function findMovedGroups(before: RealmModel, after: RealmModel): Map<string, string> {
  const [gone, added] = [
    [...before.groups].filter(([path]) => !after.groups.has(path)),
    [...after.groups].filter(([path]) => !before.groups.has(path)),
  ]
  return new Map(
    gone.flatMap(([path, { json }]) => {
      const namesakes = (list: typeof gone): typeof gone =>
        list.filter(([, group]) => group.json.name === json.name)
      const [newPath] =
        added.find(([, group]) => json.id !== undefined && group.json.id === json.id) ??
        (namesakes(gone).length === 1 && namesakes(added).length === 1
          ? namesakes(added)[0]
          : undefined) ??
        []
      return newPath === undefined ? [] : [[path, newPath] as const]
    }),
  )
}

/** `movedGroups` is for the old side, whose groups are then known by their new paths. */
export function createSide(
  { registrations, simulations }: Target,
  includesUsers: boolean,
  movedGroups: ReadonlyMap<string, string> = new Map(),
): Side {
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
          route,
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
  const [{ app, routeTable }] = registrations
  const router = once(() =>
    buildRouter(
      app,
      routeTable.setup.caseSensitive,
      [...routes.values()].map(({ route }) => route),
    ),
  )
  return {
    routeServing({ method, path }) {
      const match = router().find(method as HTTPMethod, path.replace(/:\w+(\(.*?\))?\??|\*/g, '0'))
      return match ? routes.get(keyOfRoute(match.store as InspectedRoute)) : undefined
    },
    registrations,
    simulations,
    movedGroups,
    realm,
    chains: new Chains(realm),
    routes,
    callers: new Map(callers.map((caller) => [keyOfCaller(caller, movedGroups), caller])),
  }
}
