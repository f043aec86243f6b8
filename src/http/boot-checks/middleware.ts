// Warns about Express-style middleware that bypasses access control. Middleware is not a Fastify
// route, so no rule matches it, and by default it runs before access is checked.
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
const PLUGINS = [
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

type UseArguments = [pathOrMiddleware: unknown, middleware: unknown]

const explicitPaths = ([path]: UseArguments): string[] =>
  toList(path).filter((item) => typeof item === 'string')

const pathsOf = (use: UseArguments): string[] =>
  explicitPaths(use).length > 0 ? explicitPaths(use) : ['/']

const isRouter = (use: UseArguments): boolean =>
  use.flat().some((argument) => typeof argument === 'function' && 'handle' in argument)

export function* middlewareWarnings(
  app: FastifyInstance,
  routeTable: RouteTable,
): Generator<SetupWarning> {
  for (const { name, option, hookName, listSymbol } of PLUGINS) {
    const inherited = new Set<unknown>()
    for (const scope of scopesWithin(app).filter((candidate) => candidate.hasPlugin(name))) {
      const uses = (privateField(scope, listSymbol) ?? []) as UseArguments[]
      // A child scope has a copy of its parent's list, so skip the entries already seen.
      const addedInScope = uses.filter(([path, middleware]) => !inherited.has(middleware ?? path))
      for (const [path, middleware] of addedInScope) inherited.add(middleware ?? path)
      const lateHooks = [...hooksOf(scope, 'preValidation'), ...hooksOf(scope, 'preHandler')]
      const position = lateHooks.findIndex((hook) => hook.name === hookName)
      if (position >= 0) {
        yield* unmatchedRouterWarnings(
          addedInScope.filter(isRouter).flatMap(pathsOf),
          scope,
          routeTable,
        )
        const mounted = uses.filter((use) => isRouter(use) || explicitPaths(use).length > 0)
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
          fix: `If it serves or changes anything that is not public, register ${name} with { ${option}: 'preHandler' }.`,
        }
      }
    }
  }
}

/**
 * Warns about an Express router whose path a restrictive rule appears to match. A router that runs
 * after the gate gets only `defaultAccess`, unless its scope declares a wildcard route for the same
 * path.
 */
function* unmatchedRouterWarnings(
  paths: readonly string[],
  scope: FastifyInstance,
  { listed, setup }: RouteTable,
): Generator<SetupWarning> {
  for (const path of paths) {
    const wildcard = `${path.replace(/\/$/, '')}/*`
    const routerSegments = toSegments(wildcard, setup.caseSensitive)
    const rule = setup.rules.find(
      ({ declared, segments }) =>
        isRestrictiveAccess(declared.access) && coverageOf(segments, routerSegments) !== 'none',
    )
    if (!rule || listed.some((route) => route.scope === scope && route.options.url === wildcard)) {
      continue
    }
    yield {
      code: WARNING_CODE,
      message: `The router at ${path} is not matched by ${rule.label}, since rules apply only to Fastify routes`,
      fix: `Mount it in a scope of its own with that prefix, and declare the route '/*' there for all methods.`,
    }
  }
}

/**
 * Warns about middleware that runs before a route's guard or check. The gate would withhold the
 * middleware's response, but its side effects would already have happened. `earlierHooks` are the
 * preValidation and preHandler hooks that run before the middleware.
 */
function* hookOrderWarnings(
  paths: readonly string[],
  scope: FastifyInstance,
  earlierHooks: ReadonlyArray<{ name: string }>,
  { listed, setup }: RouteTable,
): Generator<SetupWarning> {
  const segmentsOf = (path: string): Segments => toSegments(path, setup.caseSensitive)
  const earlierGuards = guardsAmong([
    ...hooksOf(scope, 'onRequest'),
    ...hooksOf(scope, 'preParsing'),
    ...earlierHooks,
  ])
  const isGateEarlier = earlierHooks.some(({ name }) => name === GATE_PRE_HANDLER)
  for (const { options, policies } of listed.filter((route) => route.scope === scope)) {
    const path = paths.find(
      (mountPath) =>
        coverageOf([...segmentsOf(mountPath), '**'], segmentsOf(options.url)) !== 'none',
    )
    const [lateRequirement] = [...policies.values()].flatMap(({ deferred, gateChecks }) =>
      deferred.filter(
        (requirement) =>
          !earlierGuards.includes(requirement) &&
          !(isGateEarlier && gateChecks.includes(requirement)),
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
