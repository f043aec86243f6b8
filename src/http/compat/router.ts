import type { FastifyInstance } from 'fastify'
import createRouter, { type HTTPMethod, type HTTPVersion, type Instance } from 'find-my-way'

/**
 * Builds a find-my-way router, the kind that Fastify uses, to look up which of `routes` a URL
 * matches. Fastify's `findRoute` only reports that some route matches.
 */
export function buildRouter(
  app: FastifyInstance,
  caseSensitive: boolean,
  routes: ReadonlyArray<{ method: string; path: string }>,
): Instance<HTTPVersion.V1> {
  const { routerOptions, ...topLevelOptions } = app.initialConfig
  const isEnabled = (name: 'ignoreTrailingSlash' | 'ignoreDuplicateSlashes'): boolean =>
    routerOptions?.[name] === true || topLevelOptions[name] === true
  const router = createRouter({
    caseSensitive,
    ignoreTrailingSlash: isEnabled('ignoreTrailingSlash'),
    ignoreDuplicateSlashes: isEnabled('ignoreDuplicateSlashes'),
    maxParamLength: Math.max(
      routerOptions?.maxParamLength ?? 100,
      topLevelOptions.maxParamLength ?? 100,
    ),
    allowUnsafeRegex: true,
  })
  for (const route of routes) {
    const method = route.method as HTTPMethod
    if (!router.hasRoute(method, route.path)) router.on(method, route.path, () => undefined, route)
  }
  return router
}
