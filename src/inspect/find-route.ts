import createRouter, { type HTTPMethod } from 'find-my-way'
import type { Policy } from '../access/policy.js'
import type { Registration } from '../registration.js'
import { InputError } from '../text-file.js'
import { show } from '../values.js'

export interface FoundRoute {
  readonly registration: Registration
  readonly method: string
  readonly path: string
  readonly policy: Policy
}

export const routesOf = (registration: Registration): FoundRoute[] =>
  registration.gate.table.entries().map((entry) => ({ registration, ...entry }))

/** The route that serves `"GET /orders/7"`, by Fastify's own router. A pattern or a whole URL will do too. */
export function findRoute(registrations: readonly [Registration, ...Registration[]], request: string): FoundRoute {
  const [, given = 'GET', target] = /^\s*(?:([a-z-]+)\s+)?(?:https?:\/\/[^/\s]+)?(\/\S*)\s*$/i.exec(request) ?? []
  if (target === undefined) throw new InputError('--route takes a method and a path, such as "GET /admin/something"')
  const method = given.toUpperCase() as HTTPMethod
  const routes = registrations.flatMap(routesOf).filter((route) => route.method === method)
  const exact = routes.find(({ path }) => path === target)
  if (exact) return exact

  // `findRoute` tells that a route matches, but not which, and sending a request would run the app's own code.
  const { app } = registrations[0]
  const { routerOptions, ...older } = app.initialConfig
  const isOn = (name: 'ignoreTrailingSlash' | 'ignoreDuplicateSlashes'): boolean => routerOptions?.[name] === true || older[name] === true
  const { caseSensitive } = registrations[0].gate.table.setup
  const router = createRouter({ caseSensitive, ignoreTrailingSlash: isOn('ignoreTrailingSlash'), ignoreDuplicateSlashes: isOn('ignoreDuplicateSlashes'), allowUnsafeRegex: true })
  for (const route of routes) if (!router.hasRoute(method, route.path)) router.on(method, route.path, () => undefined, route)
  const found = router.find(method, target)?.store as FoundRoute | undefined
  if (found) return found
  const unlisted = app.findRoute({ method, url: target }) !== null
  throw new InputError(
    `${show(`${method} ${target.split('?')[0]}`)} ${unlisted ? "is declared before the plugin or outside its scope, so its access is not known" : 'matches no route. "realmgate routes" lists them'}`,
  )
}
