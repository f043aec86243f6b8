// Warns about Express-style middleware that bypasses access control. Middleware is not a Fastify
// route, so no entry of the `rules` option matches it, and by default it runs before access is
// checked. In this file, a "scope" is a Fastify encapsulation context.
import type { FastifyInstance } from 'fastify'
import { describeAccess } from '../../access/describe.js'
import { coverageOf, toSegments, type Segments } from '../../access/pattern.js'
import { isRestrictiveAccess } from '../../access/requirement.js'
import { toList } from '../../lib/list.js'
import type { SetupWarning } from '../../warnings.js'
import { hooksOf, privateField, scopesWithin } from '../compat/fastify-internals.js'
import { GATE_PRE_HANDLER } from '../hooks.js'
import { guardsAmong } from '../find-guards.js'
import type { RouteTable } from '../route-table.js'

/**
 * The plugins that run middleware. `option` selects the Fastify hook that the plugin uses, and
 * `hookName` is the name of its hook function. `listSymbol` is the description of the private
 * symbol under which it stores the arguments of each `use()` call.
 */
const MIDDLEWARE_PLUGINS = [
  {
    name: '@fastify/express',
    option: 'expressHook',
    hookName: 'runConnect',
    listSymbol: 'fastify-express-middlewares',
  },
  {
    name: '@fastify/middie',
    option: 'hook',
    hookName: 'runMiddie',
    listSymbol: 'fastify-middie-middlewares',
  },
]

const WARNING_CODE = 'REALMGATE_MIDDLEWARE_UNGUARDED'

/** The arguments of one `use(middleware)` or `use(path, middleware)` call. */
type UseArguments = [pathOrMiddleware: unknown, middleware: unknown]

const explicitPaths = ([path]: UseArguments): string[] =>
  toList(path).filter((item) => typeof item === 'string')

const pathsOf = (use: UseArguments): string[] =>
  explicitPaths(use).length > 0 ? explicitPaths(use) : ['/']

/**
 * Whether the middleware is an Express router or app. Both are functions with a `handle` method.
 */
const isRouter = (use: UseArguments): boolean =>
  use.flat().some((argument) => typeof argument === 'function' && 'handle' in argument)

export function* middlewareWarnings(
  app: FastifyInstance,
  routeTable: RouteTable,
): Generator<SetupWarning> {
  for (const { name, option, hookName, listSymbol } of MIDDLEWARE_PLUGINS) {
    const inherited = new Set<unknown>()
    for (const scope of scopesWithin(app).filter((candidate) => candidate.hasPlugin(name))) {
      const useCalls = (privateField(scope, listSymbol) ?? []) as UseArguments[]
      // A child scope has a copy of its parent's list, so skip the entries already seen.
      const addedInScope = useCalls.filter(
        ([path, middleware]) => !inherited.has(middleware ?? path),
      )
      for (const [path, middleware] of addedInScope) inherited.add(middleware ?? path)
      // These hooks run after the plugin's first access check, which is in `preParsing`.
      const lateHooks = [...hooksOf(scope, 'preValidation'), ...hooksOf(scope, 'preHandler')]
      const position = lateHooks.findIndex((hook) => hook.name === hookName)
      const runsAfterAccessCheck = position >= 0
      if (runsAfterAccessCheck) {
        yield* unmatchedRouterWarnings(
          addedInScope.filter(isRouter).flatMap(pathsOf),
          scope,
          routeTable,
        )
        const mounted = useCalls.filter((use) => isRouter(use) || explicitPaths(use).length > 0)
        yield* hookOrderWarnings(
          mounted.flatMap(pathsOf),
          scope,
          lateHooks.slice(0, position),
          routeTable,
        )
      } else if (addedInScope.length > 0) {
        yield {
          code: WARNING_CODE,
          message: `The middleware of ${name} at ${[...new Set(addedInScope.flatMap(pathsOf))].join(', ')} runs for anyone, before access is checked`,
          fix: `If the middleware serves or changes anything that is not public, register ${name} with { ${option}: 'preHandler' }.`,
        }
      }
    }
  }
}

/**
 * Warns if a restrictive rule (one that is not `public` or `optional`) appears to match the path of
 * an Express router. A request for the router matches no Fastify route, so it gets only the
 * `defaultAccess` option, unless the router's scope declares a wildcard route for the same path.
 */
function* unmatchedRouterWarnings(
  paths: readonly string[],
  scope: FastifyInstance,
  { listedRoutes: routes, setup }: RouteTable,
): Generator<SetupWarning> {
  for (const path of paths) {
    const wildcard = `${path.replace(/\/$/, '')}/*`
    const routerSegments = toSegments(wildcard, setup.caseSensitive)
    const rule = setup.rules.find(
      ({ declared, segments }) =>
        isRestrictiveAccess(declared.access) && coverageOf(segments, routerSegments) !== 'none',
    )
    if (!rule || routes.some((route) => route.scope === scope && route.options.url === wildcard)) {
      continue
    }
    yield {
      code: WARNING_CODE,
      message: `The router at ${path} is not matched by ${rule.label}, since rules apply only to Fastify routes`,
      fix: `Mount the router in a Fastify scope of its own, with the router's path as the prefix. In that scope, declare the route '/*' for all methods.`,
    }
  }
}

/**
 * Warns about middleware that runs before a route's guard (a `requireRole` or `requireAccess` hook)
 * or custom `check` function. The plugin would withhold the middleware's response, but the
 * middleware's side effects would already have happened. `earlierHooks` are the preValidation and
 * preHandler hooks that run before the middleware.
 */
function* hookOrderWarnings(
  paths: readonly string[],
  scope: FastifyInstance,
  earlierHooks: ReadonlyArray<{ name: string }>,
  { listedRoutes: routes, setup }: RouteTable,
): Generator<SetupWarning> {
  const segmentsOf = (path: string): Segments => toSegments(path, setup.caseSensitive)
  const earlierGuards = guardsAmong([
    ...hooksOf(scope, 'onRequest'),
    ...hooksOf(scope, 'preParsing'),
    ...earlierHooks,
  ])
  const isPluginPreHandlerEarlier = earlierHooks.some(({ name }) => name === GATE_PRE_HANDLER)
  for (const { options, policies } of routes.filter((route) => route.scope === scope)) {
    const path = paths.find(
      (mountPath) =>
        coverageOf([...segmentsOf(mountPath), '**'], segmentsOf(options.url)) !== 'none',
    )
    // `policies` holds the route's access checks for each method. `deferred` lists the requirements
    // that are evaluated after `preParsing`. Some of those are `gateChecks`, which the plugin's own
    // preHandler evaluates.
    const [lateRequirement] = [...policies.values()].flatMap(({ deferred, gateChecks }) =>
      deferred.filter(
        (requirement) =>
          !earlierGuards.includes(requirement) &&
          !(isPluginPreHandlerEarlier && gateChecks.includes(requirement)),
      ),
    )
    if (path === undefined || !lateRequirement) continue
    yield {
      code: WARNING_CODE,
      message: `${options.url}: the middleware at ${path} runs before ${describeAccess(lateRequirement)} is evaluated, even for a caller who is then refused`,
      fix: "Put the requirement in the route's config.access, and register the middleware's plugin after Realmgate.",
    }
  }
}
