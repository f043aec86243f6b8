import type { FastifyInstance } from 'fastify'
import createRouter, { type HTTPMethod, type HTTPVersion, type Instance } from 'find-my-way'

/** A router of Fastify's own kind, which says which of these routes a URL matches. `findRoute` says only that some route does. */
export function routerFor(
  app: FastifyInstance,
  caseSensitive: boolean,
  routes: ReadonlyArray<{ method: string; path: string }>,
): Instance<HTTPVersion.V1> {
  const { routerOptions, ...older } = app.initialConfig
  const isOn = (name: 'ignoreTrailingSlash' | 'ignoreDuplicateSlashes'): boolean =>
    routerOptions?.[name] === true || older[name] === true
  const router = createRouter({
    caseSensitive,
    ignoreTrailingSlash: isOn('ignoreTrailingSlash'),
    ignoreDuplicateSlashes: isOn('ignoreDuplicateSlashes'),
    maxParamLength: Math.max(routerOptions?.maxParamLength ?? 100, older.maxParamLength ?? 100),
    allowUnsafeRegex: true,
  })
  for (const route of routes) {
    const method = route.method as HTTPMethod
    if (!router.hasRoute(method, route.path)) router.on(method, route.path, () => undefined, route)
  }
  return router
}
