import type { FastifyInstance } from 'fastify'
import createRouter, { type HTTPMethod, type HTTPVersion, type Instance } from 'find-my-way'

/** Fastify's default for its `maxParamLength` option. */
const DEFAULT_MAX_PARAM_LENGTH = 100

/**
 * Builds a find-my-way router, the kind that Fastify uses, to look up which of `routes` a URL
 * matches. A match has that route as its `store`. Fastify's `findRoute` only reports that some
 * route matches.
 */
export function buildRouter(
  app: FastifyInstance,
  caseSensitive: boolean,
  routes: ReadonlyArray<{ method: string; path: string }>,
): Instance<HTTPVersion.V1> {
  // Fastify accepts its router's options both under `routerOptions` and at the top level.
  const { routerOptions, ...topLevelOptions } = app.initialConfig
  const isEnabled = (name: 'ignoreTrailingSlash' | 'ignoreDuplicateSlashes'): boolean =>
    routerOptions?.[name] === true || topLevelOptions[name] === true
  const router = createRouter({
    caseSensitive,
    ignoreTrailingSlash: isEnabled('ignoreTrailingSlash'),
    ignoreDuplicateSlashes: isEnabled('ignoreDuplicateSlashes'),
    maxParamLength: Math.max(
      routerOptions?.maxParamLength ?? DEFAULT_MAX_PARAM_LENGTH,
      topLevelOptions.maxParamLength ?? DEFAULT_MAX_PARAM_LENGTH,
    ),
    // Fastify has already accepted these routes, so their expressions are not checked again.
    allowUnsafeRegex: true,
  })
  for (const route of routes) {
    const method = route.method as HTTPMethod
    if (!router.hasRoute(method, route.path)) router.on(method, route.path, () => undefined, route)
  }
  return router
}
