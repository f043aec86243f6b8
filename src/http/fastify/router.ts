import type { FastifyInstance, FastifyRequest, FastifyServerOptions } from 'fastify'
import createRouter, { type HTTPMethod, type HTTPVersion, type Instance } from 'find-my-way'
import { privateField, rootOf } from './internals.js'
import { assertInternal } from './self-test.js'

/** Fastify's default for its `maxParamLength` option. */
const DEFAULT_MAX_PARAM_LENGTH = 100

/** The values of a request that Fastify's built-in route constraints look at. */
export type RequestConstraints = { version?: string; host?: string }

interface Route {
  readonly method: string
  readonly path: string
  readonly constraints?: Readonly<Record<string, unknown>>
}

export interface RouteMatch<T> {
  readonly route: T
  readonly params: object
  readonly query: object
  /** The request's values under which the route has matched. */
  readonly constraints: RequestConstraints
  /**
   * Whether the route has a constraint of the app's own, and so only may be the one that serves.
   */
  readonly hasCustomConstraint: boolean
}

export type RouteFinder<T> = (
  method: HTTPMethod,
  url: string,
  constraints: RequestConstraints,
) => Array<RouteMatch<T>>

const hasCustomConstraint = ({ constraints = {} }: Route): boolean =>
  Object.keys(constraints).some((name) => name !== 'version' && name !== 'host')

/**
 * Returns a function that finds the routes that can serve a URL. There is at most one, unless some
 * have a custom constraint. If no route has the requested version, the version is ignored.
 */
export function createRouteFinder<T extends Route>(
  app: FastifyInstance,
  caseSensitive: boolean,
  routes: readonly T[],
): RouteFinder<T> {
  const router = createRouterLike(app, caseSensitive)
  for (const route of routes.filter((each) => !hasCustomConstraint(each))) {
    const { path, constraints = {} } = route
    const method = route.method as HTTPMethod
    if (!router.hasRoute(method, path, constraints)) {
      router.on(method, path, { constraints }, () => undefined, route)
    }
  }
  const routers = [
    router,
    ...routes.filter(hasCustomConstraint).map((route) => buildRouter(app, caseSensitive, [route])),
  ]
  return (method, url, requested) =>
    routers.flatMap((each) => {
      for (const constraints of [requested, { host: requested.host }]) {
        const match = each.find(method, url, constraints)
        if (!match) continue
        const route = match.store as T
        return {
          route,
          params: match.params,
          query: match.searchParams,
          constraints,
          hasCustomConstraint: hasCustomConstraint(route),
        }
      }
      return []
    })
}

/**
 * Builds a router to look up which of `routes` a URL matches, whatever their constraints. A match
 * has that route as its `store`. Fastify's `findRoute` only reports that some route matches.
 */
export function buildRouter(
  app: FastifyInstance,
  caseSensitive: boolean,
  routes: readonly Route[],
): Instance<HTTPVersion.V1> {
  const router = createRouterLike(app, caseSensitive)
  for (const route of routes) {
    const method = route.method as HTTPMethod
    if (!router.hasRoute(method, route.path)) router.on(method, route.path, () => undefined, route)
  }
  return router
}

/** Returns the URL that the router would get for another call with this request's headers. */
export function routedUrlOf({ server, raw }: FastifyRequest, method: string, url: string): string {
  const options = privateField(server, 'fastify.options') as FastifyServerOptions | undefined
  assertInternal(server, options !== undefined, 'its options')
  if (!options?.rewriteUrl) return url
  const standIn = Object.create(raw, { headers: { value: { ...raw.headers } } }) as typeof raw
  return options.rewriteUrl.call(
    rootOf(server),
    Object.assign(standIn, { method, url, originalUrl: url }),
  )
}

/** Creates a find-my-way router, the kind that Fastify uses, with the app's options. */
function createRouterLike(app: FastifyInstance, caseSensitive: boolean): Instance<HTTPVersion.V1> {
  // Fastify accepts its router's options both under `routerOptions` and at the top level.
  const { routerOptions, ...topLevelOptions } = app.initialConfig
  const isEnabled = (name: string): boolean =>
    [routerOptions, topLevelOptions].some(
      (options) => options && Reflect.get(options, name) === true,
    )
  // find-my-way's types lack this option.
  const semicolons = { useSemicolonDelimiter: isEnabled('useSemicolonDelimiter') }
  return createRouter({
    ...semicolons,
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
}
