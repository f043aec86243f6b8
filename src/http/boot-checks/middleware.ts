// Finds Express-style middleware that bypasses access control. Middleware is not a Fastify route,
// so no entry of the `rules` option matches it, and by default it runs before access is checked.
import type { FastifyInstance } from 'fastify'
import { isRestrictiveRule } from '../../access/compile.js'
import { describeAccess } from '../../access/describe.js'
import { coverageOf, toSegments, type Coverage, type Segments } from '../../access/pattern.js'
import { withScopeGuards } from '../../access/policy.js'
import { applyOverrides, type ParsedRule } from '../../access/rules.js'
import { toList } from '../../lib/list.js'
import { hooksOf, privateField, scopesWithin } from '../fastify/internals.js'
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

const PASSING_FIX =
  ' If it only passes requests on, as helmet does, use it without a path in the scope of its routes.'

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

export function* findMiddlewareMistakes(
  app: FastifyInstance,
  routeTable: RouteTable,
): Generator<string> {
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
      // Any other middleware, such as a logger, is for all URLs. If it responds, the gate holds
      // that response back, as it does any hook's.
      const isMounted = (use: UseArguments): boolean =>
        isRouter(use) || explicitPaths(use).some((path) => wildcardUnder(path) !== '/*')
      const mounts = addedInScope.filter(isMounted)
      if (position >= 0) {
        yield* findUnmatchedMounts(mounts.flatMap(pathsOf), scope, routeTable)
        const paths = useCalls.filter(isMounted).flatMap(pathsOf)
        yield* findLateRequirements(paths, scope, lateHooks.slice(0, position), routeTable)
        continue
      }
      for (const use of mounts) {
        for (const path of pathsOf(use)) {
          const rule = restrictiveRuleUnder(path, routeTable)
          const isSound = isRouter(use) ? isPublicMount(path, routeTable) && !rule : !rule
          if (isSound) continue
          yield `the middleware at ${path} runs for anyone, before ${rule?.label ?? 'access'} is checked. Register ${name} with { ${option}: 'preHandler' }.${rule ? PASSING_FIX : ` If it is meant to be open, declare the route '${wildcardUnder(path)}' with config: { access: 'public' }.`}`
        }
      }
    }
  }
}

const wildcardUnder = (path: string): string => `${path.replace(/\/?\*?$/, '')}/*`

/**
 * Returns a rule that restricts some URL under a mount path, unless a more specific rule opens them
 * all. Letter case is ignored, as Express ignores it.
 */
function restrictiveRuleUnder(path: string, { setup }: RouteTable): ParsedRule | undefined {
  const segments = toSegments(wildcardUnder(path), false)
  const coverage = ({ declared }: ParsedRule): Coverage =>
    coverageOf(toSegments(declared.path, false), segments)
  return applyOverrides(
    setup.rules.filter((rule) =>
      isRestrictiveRule(rule) ? coverage(rule) !== 'none' : coverage(rule) === 'all',
    ),
  ).find(isRestrictiveRule)
}

function isPublicMount(path: string, { listedRoutes, setup }: RouteTable): boolean {
  const policies = listedRoutes
    .filter(({ options }) => options.url === wildcardUnder(path))
    .flatMap((route) => [...route.policies.values()])
  return policies.length > 0
    ? policies.every((policy) => withScopeGuards(policy).mode === 'public')
    : setup.defaultAccess === 'public'
}

/**
 * A request for mounted middleware matches no Fastify route, so it gets only the `defaultAccess`
 * option and no rule, unless the middleware's scope declares a wildcard route for the same path.
 */
function* findUnmatchedMounts(
  paths: readonly string[],
  scope: FastifyInstance,
  routeTable: RouteTable,
): Generator<string> {
  for (const path of paths) {
    const rule = restrictiveRuleUnder(path, routeTable)
    const hasRoute = routeTable.listedRoutes.some(
      (route) => route.scope === scope && route.options.url === wildcardUnder(path),
    )
    if (!rule || hasRoute) continue
    yield `the middleware at ${path} is not matched by ${rule.label}, since rules apply only to Fastify routes. Mount it in a Fastify scope of its own, with its path as the prefix. In that scope, declare the route '/*' for all methods.${PASSING_FIX}`
  }
}

/**
 * Finds middleware that runs before a route's guard or custom `check` function. The plugin would
 * withhold the middleware's response, but the middleware's side effects would already have
 * happened. `earlierHooks` are the preValidation and preHandler hooks that run before the
 * middleware.
 */
function* findLateRequirements(
  paths: readonly string[],
  scope: FastifyInstance,
  earlierHooks: ReadonlyArray<{ name: string }>,
  { listedRoutes: routes, setup }: RouteTable,
): Generator<string> {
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
    const [lateRequirement] =
      [...policies.values()]
        .flatMap(({ deferred }) => [...deferred])
        .find(([requirement, waitsFor]) =>
          waitsFor === 'guard' ? !earlierGuards.includes(requirement) : !isPluginPreHandlerEarlier,
        ) ?? []
    if (path === undefined || !lateRequirement) continue
    yield `${options.url}: the middleware at ${path} runs before ${describeAccess(lateRequirement)} is evaluated, even for a caller who is then refused. Put the requirement in the route's config.access, and register the middleware's plugin after Realmgate.`
  }
}
