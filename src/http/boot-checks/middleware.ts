// Express-style middleware is no route, so no rule reaches it, and by default it answers before access is judged.
import type { FastifyInstance } from 'fastify'
import { describeAccess } from '../../access/describe.js'
import { coverageOf, toSegments, type Segments } from '../../access/pattern.js'
import { isRestrictiveAccess } from '../../access/requirement.js'
import { toList } from '../../lib/list.js'
import type { SetupWarning } from '../../warnings.js'
import { hooksOf, privateField, scopesWithin } from '../compat/fastify-internals.js'
import { GATE_PRE_HANDLER } from '../hooks.js'
import { guardsAmong } from '../route-guards.js'
import type { RouteTable } from '../route-table.js'

/** Each plugin with its option that picks the hook, its hook's name, and its list of what `use` was given. */
const PLUGINS = [
  {
    name: '@fastify/express',
    option: 'expressHook',
    hookName: 'runConnect',
    list: 'fastify-express-middlewares',
  },
  {
    name: '@fastify/middie',
    option: 'hook',
    hookName: 'runMiddie',
    list: 'fastify-middie-middlewares',
  },
]

const code = 'REALMGATE_MIDDLEWARE_UNGUARDED'

type Use = [pathOrMiddleware: unknown, middleware: unknown]

const givenPaths = ([path]: Use): string[] =>
  toList(path).filter((each) => typeof each === 'string')

const pathsOf = (use: Use): string[] => (givenPaths(use).length > 0 ? givenPaths(use) : ['/'])

const isRouter = (use: Use): boolean =>
  use.flat().some((each) => typeof each === 'function' && 'handle' in each)

export function* middlewareWarnings(
  app: FastifyInstance,
  table: RouteTable,
): Generator<SetupWarning> {
  for (const { name, option, hookName, list } of PLUGINS) {
    const inherited = new Set<unknown>()
    for (const scope of scopesWithin(app).filter((each) => each.hasPlugin(name))) {
      const uses = (privateField(scope, list) ?? []) as Use[]
      // Child scopes have a copy of their parent's list.
      const own = uses.filter(([path, middleware]) => !inherited.has(middleware ?? path))
      for (const [path, middleware] of own) inherited.add(middleware ?? path)
      const lateHooks = [...hooksOf(scope, 'preValidation'), ...hooksOf(scope, 'preHandler')]
      const position = lateHooks.findIndex((hook) => hook.name === hookName)
      if (position >= 0) {
        yield* unreachedByRules(own.filter(isRouter).flatMap(pathsOf), scope, table)
        const mounted = uses.filter((use) => isRouter(use) || givenPaths(use).length > 0)
        yield* aheadOfChecks(mounted.flatMap(pathsOf), scope, lateHooks.slice(0, position), table)
      } else if (own.length > 0) {
        yield {
          code,
          message: `The middleware of ${name} at ${[...new Set(own.flatMap(pathsOf))].join(', ')} runs for anyone, before access is judged`,
          fix: `If it answers or changes anything that is not public, register ${name} with { ${option}: 'preHandler' }.`,
        }
      }
    }
  }
}

/** A router that runs late has `defaultAccess`, unless a wildcard route of its scope stands for it. */
function* unreachedByRules(
  paths: readonly string[],
  scope: FastifyInstance,
  { listed, setup }: RouteTable,
): Generator<SetupWarning> {
  for (const path of paths) {
    const wildcard = `${path.replace(/\/$/, '')}/*`
    const served = toSegments(wildcard, setup.caseSensitive)
    const rule = setup.rules.find(
      ({ given, segments }) =>
        isRestrictiveAccess(given.access) && coverageOf(segments, served) !== 'none',
    )
    if (!rule || listed.some((route) => route.scope === scope && route.options.url === wildcard))
      continue
    yield {
      code,
      message: `The router at ${path} is not reached by ${rule.label}, since rules reach only Fastify's routes`,
      fix: `Mount it in a scope of its own with that prefix, and declare the route '/*' there for all methods.`,
    }
  }
}

/** Its answer would be held back, but by then it has done its work. `before` are the hooks that run ahead of it, once the body is read. */
function* aheadOfChecks(
  paths: readonly string[],
  scope: FastifyInstance,
  before: ReadonlyArray<{ name: string }>,
  { listed, setup }: RouteTable,
): Generator<SetupWarning> {
  const segmentsOf = (path: string): Segments => toSegments(path, setup.caseSensitive)
  const guardsAhead = guardsAmong([
    ...hooksOf(scope, 'onRequest'),
    ...hooksOf(scope, 'preParsing'),
    ...before,
  ])
  const isGateAhead = before.some(({ name }) => name === GATE_PRE_HANDLER)
  for (const { options, policies } of listed.filter((route) => route.scope === scope)) {
    const path = paths.find(
      (each) => coverageOf([...segmentsOf(each), '**'], segmentsOf(options.url)) !== 'none',
    )
    const [behind] = [...policies.values()].flatMap(({ deferred, gateChecks }) =>
      deferred.filter(
        (each) => !guardsAhead.includes(each) && !(isGateAhead && gateChecks.includes(each)),
      ),
    )
    if (path === undefined || !behind) continue
    yield {
      code,
      message: `${options.url}: the middleware at ${path} runs before ${describeAccess(behind)} is judged, also for a caller who is then refused`,
      fix: "State it in the route's config.access, and register the middleware's plugin after Realmgate.",
    }
  }
}
