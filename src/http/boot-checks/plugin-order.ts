// What can be wrong with the place of a registration among the app's other plugins.
import type { FastifyInstance } from 'fastify'
import { enforces } from '../../access/policy.js'
import type { Warnings } from '../../warnings.js'
import { isCorsRoute } from '../compat/cors.js'
import { parentOf } from '../compat/fastify-internals.js'
import { middlewareWarnings } from './middleware.js'
import { accessInPluginOptions } from './misplaced-access.js'
import { watchOutsideRoutes } from './out-of-scope-routes.js'
import { isOwnRoute, UNLISTED, type RouteTable } from '../route-table.js'

/** What `printRoutes` gives for no route, or for that of @fastify/cors alone. */
const NO_ROUTES_OF_THE_APP = /^(\(empty tree\)|└── (\(empty root node\)\s+└── )?\* \(OPTIONS\))\s*$/

/** Call it after the hook that compiles the table has been added. */
export function checkSetup(app: FastifyInstance, table: RouteTable, warnings: Warnings): void {
  // At the root, every route that exists already is ours to guard.
  const guardsEarlierRoutes =
    parentOf(app) === undefined && !NO_ROUTES_OF_THE_APP.test(app.printRoutes())
  // Only a request shows which they are, and whether they state their access. The route table warns then.
  if (guardsEarlierRoutes)
    warnings.list({
      ...UNLISTED,
      message: 'Routes are declared before the plugin, so their access cannot be checked or listed',
    })
  const statedForScopes = new Map<FastifyInstance, unknown[]>()
  app.addHook('onRegister', (scope, options) => {
    const stated = accessInPluginOptions(options)
    if (stated.length > 0) statedForScopes.set(scope, stated)
  })
  watchOutsideRoutes(app, table.setup, warnings)

  app.addHook('onReady', async () => {
    const routes = table.listed.filter(
      (route) => !isOwnRoute(route) && !isCorsRoute(route.scope, route.options),
    )
    if (routes.length === 0 && !guardsEarlierRoutes) {
      warnings.add({
        code: 'REALMGATE_NO_ROUTES',
        message: `No route is declared after the plugin in its scope${app.prefix && ` (${app.prefix})`}, and it guards no route outside that scope`,
        fix: 'Await it before you declare routes. If a plugin of yours registers it, wrap that in fastify-plugin.',
      })
    }
    for (const [scope, stated] of statedForScopes) {
      const inside = routes.filter(
        (route) => route.scope === scope || Object.prototype.isPrototypeOf.call(scope, route.scope),
      )
      const policies = inside.flatMap((route) => [...route.policies.values()])
      if (
        !inside[0] ||
        stated.every((access) => policies.some((policy) => enforces(policy, access)))
      )
        continue
      warnings.add({
        code: 'REALMGATE_ACCESS_IGNORED',
        message: `${inside[0].options.url}: its plugin was registered with access or a guard among the options, which Fastify does not apply to routes`,
        fix: 'Write a rule for its prefix, or add the guard with addHook inside the plugin.',
      })
    }
    for (const warning of middlewareWarnings(app, table)) warnings.add(warning)
  })
}
