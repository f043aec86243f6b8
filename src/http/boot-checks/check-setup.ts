// Compiles the route table once the app has declared its routes, and stops the boot if any access
// that the app has stated would not be enforced.
import type { FastifyInstance } from 'fastify'
import { enforces, declares } from '../../access/policy.js'
import { isCorsRoute } from '../fastify/cors.js'
import { isWithin, notFoundHandlersOf, storedRoutesOf } from '../fastify/internals.js'
import { isOwnRoute, listedRouteOf, type RouteTable } from '../route-table.js'
import { assertInternal } from '../fastify/self-test.js'
import { findMiddlewareMistakes } from './middleware.js'
import { accessInPluginOptions } from './misplaced-access.js'
import { throwIfMistakes } from './mistakes.js'
import { findOutOfScopeMistakes } from './out-of-scope-routes.js'

export function compileAtBoot(app: FastifyInstance, routeTable: RouteTable): void {
  const accessByScope = new Map<FastifyInstance, unknown[]>()
  app.addHook('onRegister', (scope, options) => {
    const access = accessInPluginOptions(options)
    if (access.length > 0) accessByScope.set(scope, access)
  })

  app.addHook('onReady', async () => {
    const routes = storedRoutesOf(app)
    const notFoundHandlers = notFoundHandlersOf(app)
    const hasRoutes = routes.length > 0 || app.printRoutes() === '(empty tree)'
    assertInternal(app, hasRoutes && notFoundHandlers.length > 0, 'its routes')
    for (const route of routes) {
      if (isWithin(route.scope, app) && !listedRouteOf(route.config)) routeTable.addStored(route)
    }
    throwIfMistakes([
      ...findOutOfScopeMistakes(
        [...routes, ...notFoundHandlers].filter(({ scope }) => !isWithin(scope, app)),
        routeTable,
      ),
      ...routeTable.compile(notFoundHandlers.filter(({ scope }) => isWithin(scope, app))),
      ...[...accessByScope].flatMap(([scope, access]) =>
        findIgnoredAccess(scope, access, routeTable),
      ),
      ...findMiddlewareMistakes(app, routeTable),
    ])
  })
}

/**
 * `access` was in the options of the `register` call that created `scope`. Some plugins, such as
 * @fastify/http-proxy, pass it on to their routes, but Fastify itself does not.
 */
function findIgnoredAccess(
  scope: FastifyInstance,
  access: readonly unknown[],
  { listedRoutes }: RouteTable,
): string[] {
  const routes = listedRoutes.filter(
    (route) =>
      isWithin(route.scope, scope) &&
      !isOwnRoute(route) &&
      !isCorsRoute(route.scope, route.options),
  )
  const isTakenUp = (each: unknown): boolean =>
    routes.some(
      ({ options, policies }) =>
        options.config?.access === each ||
        [...policies.values()].some((policy) => typeof each === 'object' && declares(policy, each)),
    )
  const ignored = access.filter((each) => !isTakenUp(each))
  const unstated = routes.find(({ policies, statedMethods }) =>
    [...policies].some(
      ([method, policy]) =>
        !statedMethods.has(method) && !ignored.every((each) => enforces(policy, each)),
    ),
  )
  if (!unstated) return []
  return [
    `${unstated.options.url}: its plugin was registered with access or a guard among the options, which Fastify does not apply to routes. Add a rule for that plugin's prefix, or add the guard with addHook inside that plugin. If the plugin reads the option itself, state each route's access with config.access.`,
  ]
}
