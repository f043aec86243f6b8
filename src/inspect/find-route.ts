// Lists and looks up the routes of the app that a CLI command inspects.
import { isDeepStrictEqual } from 'node:util'
import type { HTTPMethod } from 'find-my-way'
import { createPolicy, type AccessSource, type Policy } from '../access/policy.js'
import { hooksOf, REQUEST_HOOKS } from '../http/compat/fastify-internals.js'
import { requirementOf } from '../http/guards.js'
import { buildRouter } from '../http/compat/router.js'
import { show } from '../lib/show.js'
import { InputError } from '../lib/text-file.js'
import type { PluginRegistration } from '../registration.js'

export interface InspectedRoute {
  /** The components of the plugin instance that protects the route. An app can have several. */
  readonly registration: PluginRegistration
  readonly method: string
  readonly path: string
  /** All the access checks of the route, combined. */
  readonly policy: Policy
  /**
   * Whether the route's Fastify scope has hooks of its own. Such a hook could call a guard, which
   * is a preHandler made by `requireRole` or `requireAccess`. That guard would be missing from
   * `policy`.
   */
  readonly hasHooks: boolean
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
  const inheritedHooks = new Set(REQUEST_HOOKS.flatMap((name) => hooksOf(registration.app, name)))
  return registration.routeTable.entries().map(({ method, path, policy, scope }) => {
    const guardSources = policy.scopeGuards.map((access): AccessSource => ({
      from: 'guard',
      access,
    }))
    // Count only the hooks that were added below the plugin's scope, and that are not guards.
    const hasHooks = REQUEST_HOOKS.flatMap((name) => hooksOf(scope, name)).some(
      (hook) => !inheritedHooks.has(hook) && !requirementOf(hook),
    )
    // Whether Realmgate itself added the route, as it does for back-channel logout.
    const isPluginRoute = policy.sources[0]?.from === 'plugin'
    return {
      registration,
      method,
      path,
      policy: guardSources.length > 0 ? createPolicy([...policy.sources, ...guardSources]) : policy,
      hasHooks: hasHooks && !isPluginRoute,
    }
  })
}

/**
 * Finds the route that serves a request such as `"GET /orders/7"`, using Fastify's own router. A
 * route pattern or a full URL is also accepted.
 */
export function findRoute(
  registrations: readonly [PluginRegistration, ...PluginRegistration[]],
  request: string,
): InspectedRoute {
  // Matches an optional method, an optional origin (which is ignored), and a path with its query.
  const [, methodName = 'GET', pathAndQuery] =
    /^\s*(?:([a-z-]+)\s+)?(?:https?:\/\/[^/\s]+)?(\/\S*)\s*$/i.exec(request) ?? []
  if (pathAndQuery === undefined) {
    throw new InputError('--route takes a method and a path, such as "GET /admin/something"')
  }
  const method = methodName.toUpperCase() as HTTPMethod
  const routes = registrations.flatMap(listRoutes).filter((route) => route.method === method)
  const { app } = registrations[0]
  const router = buildRouter(app, registrations[0].routeTable.setup.caseSensitive, routes)
  const [path = ''] = pathAndQuery.split('?')
  const exactRoute = routes.find((route) => route.path === path)
  const match = router.find(method, pathAndQuery)
  // `routes` lacks any route that is declared before the plugin or outside its scope. If such a
  // route has exactly this path, Fastify prefers it to a parametric route, so discard `match`.
  const matchedRoute =
    exactRoute ??
    (app.hasRoute({ method, url: path }) ? undefined : (match?.store as InspectedRoute | undefined))
  if (
    matchedRoute &&
    routes.some(
      (route) =>
        route.path === matchedRoute.path && !isDeepStrictEqual(route.policy, matchedRoute.policy),
    )
  ) {
    throw new InputError(
      `${show(`${method} ${matchedRoute.path}`)} has several routes that differ in their constraints and their access. Run "realmgate routes" to list them`,
    )
  }
  const isPattern = exactRoute !== undefined && /[:*]/.test(path)
  if (matchedRoute) {
    return isPattern || !match
      ? matchedRoute
      : { ...matchedRoute, request: { params: match.params, query: match.searchParams } }
  }
  const isHiddenFromPlugin =
    app.hasRoute({ method, url: path }) || app.findRoute({ method, url: pathAndQuery }) !== null
  throw new InputError(
    `${show(`${method} ${path}`)} ${isHiddenFromPlugin ? 'is declared before the plugin or outside its scope, so its access is not known' : 'matches no route. Run "realmgate routes" to list the routes'}`,
  )
}
