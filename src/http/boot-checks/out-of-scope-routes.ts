// Finds routes that seem meant to be guarded, but are outside the Fastify scope that the plugin is
// registered in. Nothing would enforce their access.
import type { FastifyInstance, RouteOptions } from 'fastify'
import { isRestrictiveRule, type AccessSetup } from '../../access/compile.js'
import { coverageOf, toSegments } from '../../access/pattern.js'
import type { ParsedRule } from '../../access/rules.js'
import { toList } from '../../lib/list.js'
import { isCorsRoute } from '../fastify/cors.js'
import { REQUEST_HOOKS, type StoredRoute } from '../fastify/internals.js'
import { guardsAmong, guardsOfScope } from '../find-guards.js'
import { isOwnRoute, listedRouteOf, type RouteTable } from '../route-table.js'

const SCOPE_FIX =
  'Register Realmgate in a Fastify scope that contains the route. If a plugin of yours registers Realmgate, wrap your plugin in fastify-plugin.'
const OPEN_FIX =
  "If the route is meant to be open, give it config: { access: 'public' }, with an onRoute hook if another plugin declares it."

/**
 * Whether the plugin is registered in this scope or a parent. It looks for the public decorator, so
 * that another copy of this package also counts.
 */
const isGuarded = (scope: FastifyInstance): boolean => scope.hasDecorator('realmgate')

/** `outside` has the routes and not-found handlers that are not in the plugin's scope. */
export function findOutOfScopeMistakes(
  outside: readonly StoredRoute[],
  { listedRoutes, setup }: RouteTable,
): string[] {
  const guardsNoRoute = listedRoutes.every(
    (route) => isOwnRoute(route) || isCorsRoute(route.scope, route.options),
  )
  function findMistake({ scope, options, config }: StoredRoute): string | undefined {
    const { access } = config as { access?: unknown }
    const hasGuard =
      REQUEST_HOOKS.some((name) => guardsAmong(options[name]).length > 0) ||
      guardsOfScope(scope).length > 0
    if (hasGuard || (access !== undefined && access !== 'public')) {
      return isGuarded(scope)
        ? undefined
        : `it declares access, but is outside the plugin's scope. ${SCOPE_FIX}`
    }
    const isNotFoundHandler = (options.url as string | undefined) === undefined
    if (access === 'public' || isNotFoundHandler || isCorsRoute(scope, options)) return undefined
    if (guardsNoRoute && !isGuarded(scope)) {
      return `it is outside the plugin's scope, like all of the app's routes. ${SCOPE_FIX} ${OPEN_FIX}`
    }
    // Another registration of the plugin may have a rule of its own for the route.
    const otherSetup = listedRouteOf(config)?.routeTable.setup
    if (otherSetup && rulesFor(options, otherSetup).length > 0) return undefined
    const rule = rulesFor(options, setup).find(isRestrictiveRule)
    return (
      rule &&
      `${rule.label} matches it, but it is outside the plugin's scope. ${SCOPE_FIX} ${OPEN_FIX}`
    )
  }
  const getPaths = new Set(
    outside.filter(({ options }) => options.method === 'GET').map(({ options }) => options.url),
  )
  // Fastify adds a HEAD route for each GET route.
  return outside
    .filter(({ options }) => options.method !== 'HEAD' || !getPaths.has(options.url))
    .flatMap((route) => {
      const mistake = findMistake(route)
      return mistake === undefined ? [] : `${labelOf(route.options)}: ${mistake}`
    })
}

const labelOf = ({ method, url }: Partial<RouteOptions>): string =>
  url === undefined ? 'the not-found handler' : `${toList(method).join(', ')} ${url}`

/** A rule that has only wildcards, such as `/**`, is clearly meant only for the plugin's own scope. */
const rulesFor = ({ method, url }: RouteOptions, setup: AccessSetup): ParsedRule[] =>
  setup.rules.filter(
    ({ segments, methods }) =>
      !segments.every((segment) => segment === '*' || segment === '**') &&
      toList(method).some((name) => methods?.has(name) ?? true) &&
      coverageOf(segments, toSegments(url, setup.caseSensitive)) === 'all',
  )
