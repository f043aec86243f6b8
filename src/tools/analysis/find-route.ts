// Lists and looks up the routes of the app that a CLI command inspects.
import { isDeepStrictEqual } from 'node:util'
import type { HTTPMethod } from 'find-my-way'
import { describeAccess, describeConstraints } from '../../access/describe.js'
import { effectiveAccess, withScopeGuards, type Policy } from '../../access/policy.js'
import { buildRouter } from '../../http/fastify/router.js'
import { show } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import type { PluginRegistration } from '../../registration.js'
import { createHookFinder } from './route-hooks.js'

/** Names the route without constraints, among routes of the same path. */
const NO_CONSTRAINTS = 'no constraints'

/** Paths that differ only in the names of their parameters serve the same URLs. */
export const shapeOf = (path: string): string => path.replace(/:\w+/g, ':')

const servesHost = ({ constraints }: InspectedRoute, host: string | undefined): boolean =>
  host !== undefined &&
  (constraints?.host instanceof RegExp ? constraints.host.test(host) : constraints?.host === host)

export interface InspectedPolicy extends Policy {
  /** The source of each hook of the app that may refuse a caller, as by calling a guard. */
  readonly hooks?: readonly string[]
}

export const hasHooks = ({ hooks }: InspectedPolicy): boolean => hooks !== undefined

export interface InspectedRoute {
  /** The components of the plugin instance that protects the route. An app can have several. */
  readonly registration: PluginRegistration
  readonly method: string
  readonly path: string
  readonly constraints: Readonly<Record<string, unknown>> | undefined
  /** The path, followed by the constraints if another route has the same method and path. */
  readonly pathLabel: string
  /** All the access checks of the route, combined. */
  readonly policy: InspectedPolicy
  /**
   * The values parsed from the URL. Set only if the route was looked up by a URL, not a pattern.
   */
  readonly request?: { readonly params: unknown; readonly query: unknown }
}

/**
 * Lists the routes of a registration. An app can add guards to a Fastify scope with `addHook`.
 * Those guards are merged into the policy of each route in that scope, as if they were declared on
 * the route.
 */
export function listRoutes(registration: PluginRegistration): InspectedRoute[] {
  const hooksOfRoute = createHookFinder(registration)
  const entries = registration.routeTable.entries()
  const counts = new Map<string, number>()
  for (const { method, path } of entries) {
    counts.set(method + shapeOf(path), (counts.get(method + shapeOf(path)) ?? 0) + 1)
  }
  return entries.map((entry) => {
    const { method, path, constraints, policy } = entry
    // Realmgate itself adds some routes, as it does for back-channel logout.
    const hooks = policy.sources[0]?.from === 'plugin' ? [] : hooksOfRoute(entry)
    return {
      registration,
      method,
      path,
      constraints,
      pathLabel:
        constraints && counts.get(method + shapeOf(path)) !== 1
          ? `${path} (${describeConstraints(constraints)})`
          : path,
      policy: { ...withScopeGuards(policy), ...(hooks.length > 0 && { hooks }) },
    }
  })
}

export const describePolicy = (policy: Policy): string => describeAccess(effectiveAccess(policy))

/**
 * Leaves out each HEAD route that has the same access as its GET route, as those that Fastify adds
 * do.
 */
export function withoutAutomaticHead(routes: readonly InspectedRoute[]): InspectedRoute[] {
  const keyOf = ({ pathLabel, policy }: InspectedRoute): string =>
    [pathLabel, describePolicy(policy), policy.hooks].join('\n')
  const getRoutes = new Set(routes.filter(({ method }) => method === 'GET').map(keyOf))
  return routes.filter((route) => route.method !== 'HEAD' || !getRoutes.has(keyOf(route)))
}

/**
 * Finds the route that serves a request such as `"GET /orders/7"`, using Fastify's own router. A
 * route pattern or a full URL is also accepted.
 */
export function findRoute(
  registrations: readonly [PluginRegistration, ...PluginRegistration[]],
  request: string,
  flagName = '--route',
): InspectedRoute {
  // Matches an optional method, an optional origin, a path with its query, and optional
  // constraints.
  const [, methodName = 'GET', host, pathAndQuery, constraintsText] =
    /^\s*(?:([a-z-]+)\s+)?(?:https?:\/\/([^/\s]+))?(\/\S*)(?:\s+\((.+)\))?\s*$/i.exec(request) ?? []
  if (pathAndQuery === undefined) {
    throw new InputError(`${flagName} takes a method and a path, such as "GET /admin/something"`)
  }
  const method = methodName.toUpperCase() as HTTPMethod
  const routesOfMethod = registrations
    .flatMap(listRoutes)
    .filter((route) => route.method === method)
  // A route for another host does not serve the URL, and does not hide a route that does.
  const routes = routesOfMethod.filter(
    (route) =>
      host === undefined || route.constraints?.host === undefined || servesHost(route, host),
  )
  const { app } = registrations[0]
  const { caseSensitive } = registrations[0].routeTable.setup
  const router = buildRouter(app, caseSensitive, routes)
  const [path = ''] = pathAndQuery.split('?')
  const exactRoute = routes.find((route) => route.path === path)
  const match = router.find(method, pathAndQuery)
  // `routes` lacks any route that is outside the plugin's scope. If such a
  // route has exactly this path, Fastify prefers it to a parametric route, so discard `match`.
  const matchedPath = (
    exactRoute ??
    (app.hasRoute({ method, url: path }) ? undefined : (match?.store as InspectedRoute | undefined))
  )?.path
  const variants = routes.filter(
    (route) => matchedPath !== undefined && shapeOf(route.path) === shapeOf(matchedPath),
  )
  const matchedRoute =
    variants.length > 0 ? pickVariant(variants, constraintsText, host) : undefined
  const paramsOf = (route: InspectedRoute): unknown =>
    buildRouter(app, caseSensitive, [route]).find(method, pathAndQuery)?.params
  const isPattern = exactRoute !== undefined && /[:*]/.test(path)
  if (matchedRoute) {
    return isPattern || !match
      ? matchedRoute
      : { ...matchedRoute, request: { params: paramsOf(matchedRoute), query: match.searchParams } }
  }
  const isHiddenFromPlugin =
    app.hasRoute({ method, url: path }) || app.findRoute({ method, url: pathAndQuery }) !== null
  throw new InputError(
    `${show(`${method} ${path}`)} ${isHiddenFromPlugin ? "is outside the plugin's scope, so its access is not known" : 'matches no route. Run "realmgate routes" to list the routes'}`,
  )
}

/**
 * Picks one of the routes of a path, by the constraints that `routes` prints or by a URL's host.
 */
function pickVariant(
  variants: readonly InspectedRoute[],
  constraintsText: string | undefined,
  host: string | undefined,
): InspectedRoute {
  const textOf = ({ constraints }: InspectedRoute): string =>
    constraints ? describeConstraints(constraints) : NO_CONSTRAINTS
  const ofHost = variants.filter((route) => servesHost(route, host))
  const candidates =
    constraintsText !== undefined
      ? variants.filter((route) => textOf(route) === constraintsText)
      : ofHost.length > 0
        ? ofHost
        : variants
  const [first] = candidates
  if (first && candidates.every(({ policy }) => isDeepStrictEqual(policy, first.policy))) {
    return first
  }
  const choices = variants.map((route) => show(`${route.method} ${route.path} (${textOf(route)})`))
  const problem = first
    ? 'has several routes that differ in their constraints and their access'
    : 'has no route with those constraints'
  throw new InputError(
    `${show(`${variants[0]?.method} ${variants[0]?.path}`)} ${problem}. Name one of ${choices.join(', ')}`,
  )
}
