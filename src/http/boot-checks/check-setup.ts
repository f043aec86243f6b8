// Boot checks for where and when the plugin is registered, relative to the app's routes and other
// plugins.
import type { FastifyInstance } from 'fastify'
import { enforces } from '../../access/policy.js'
import type { Warnings } from '../../warnings.js'
import { isCorsRoute } from '../compat/cors.js'
import { parentOf } from '../compat/fastify-internals.js'
import { middlewareWarnings } from './middleware.js'
import { accessInPluginOptions } from './misplaced-access.js'
import { checkOutOfScopeRoutes } from './out-of-scope-routes.js'
import { isOwnRoute, UNLISTED_ROUTE_WARNING, type RouteTable } from '../route-table.js'

/** Matches the output of `printRoutes` when there is no route, or only that of @fastify/cors. */
const NO_APP_ROUTES = /^(\(empty tree\)|└── (\(empty root node\)\s+└── )?\* \(OPTIONS\))\s*$/

/**
 * Adds the boot checks. Call this after adding the `onReady` hook that compiles the route table,
 * because the boot checks read the compiled policies. A policy holds the access checks for one
 * method of a route.
 */
export function checkSetup(app: FastifyInstance, routeTable: RouteTable, warnings: Warnings): void {
  // If the plugin is registered in the root Fastify scope, it also guards the routes that were
  // declared before it.
  const guardsEarlierRoutes = parentOf(app) === undefined && !NO_APP_ROUTES.test(app.printRoutes())
  // The plugin does not see an earlier route until that route's first request. The route table
  // emits the warning then, if the route declares no access. This silent entry is only for
  // `realmgate check` to report.
  if (guardsEarlierRoutes) {
    warnings.addSilently({
      ...UNLISTED_ROUTE_WARNING,
      message: 'Routes are declared before the plugin, so their access cannot be checked or listed',
    })
  }
  const ignoredAccessByScope = new Map<FastifyInstance, unknown[]>()
  app.addHook('onRegister', (scope, options) => {
    const ignoredAccess = accessInPluginOptions(options)
    if (ignoredAccess.length > 0) ignoredAccessByScope.set(scope, ignoredAccess)
  })
  checkOutOfScopeRoutes(app, routeTable.setup, warnings)

  app.addHook('onReady', async () => {
    // The app's own routes, among those that were declared after the plugin.
    const routes = routeTable.listedRoutes.filter(
      (route) => !isOwnRoute(route) && !isCorsRoute(route.scope, route.options),
    )
    if (routes.length === 0 && !guardsEarlierRoutes) {
      warnings.add({
        code: 'REALMGATE_NO_ROUTES',
        message: `No route is declared after the plugin in its scope${app.prefix && ` (${app.prefix})`}, and it guards no route outside that scope`,
        fix: 'Await the registration of Realmgate before you declare routes. If a plugin of yours registers Realmgate, wrap your plugin in fastify-plugin.',
      })
    }
    for (const [scope, ignoredAccess] of ignoredAccessByScope) {
      // A child scope has its parent scope as its prototype.
      const scopeRoutes = routes.filter(
        (route) => route.scope === scope || Object.prototype.isPrototypeOf.call(scope, route.scope),
      )
      const policies = scopeRoutes.flatMap((route) => [...route.policies.values()])
      if (
        !scopeRoutes[0] ||
        ignoredAccess.every((access) => policies.some((policy) => enforces(policy, access)))
      ) {
        continue
      }
      warnings.add({
        code: 'REALMGATE_ACCESS_IGNORED',
        message: `${scopeRoutes[0].options.url}: its plugin was registered with access or a guard among the options, which Fastify does not apply to routes`,
        fix: "Add an entry for that plugin's prefix to the rules option, or add the guard with addHook inside that plugin.",
      })
    }
    for (const warning of middlewareWarnings(app, routeTable)) warnings.add(warning)
  })
}
