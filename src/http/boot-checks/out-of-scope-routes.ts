// Detects routes that declare access but are outside every Fastify scope (encapsulation context)
// that the plugin is registered in. Nothing would enforce their access. Access is "restrictive"
// unless it is `public` or `optional`.
import type { FastifyInstance, FastifyReply, FastifyRequest, RouteOptions } from 'fastify'
import type { AccessSetup } from '../../access/compile.js'
import { isStatic, coverageOf, toSegments } from '../../access/pattern.js'
import { isRestrictiveAccess } from '../../access/requirement.js'
import { toList } from '../../lib/list.js'
import { Refusal } from '../../refusal.js'
import type { Warnings } from '../../warnings.js'
import { REQUEST_HOOKS, rootOf, scopesWithin } from '../compat/fastify-internals.js'
import { throwIfMistakes } from './mistakes.js'
import type { Done } from '../request-state.js'
import { guardsAmong } from '../find-guards.js'

interface DeclaredRoute {
  readonly options: RouteOptions
  readonly scope: FastifyInstance
}

const OUT_OF_SCOPE_FIX =
  'Register Realmgate in a Fastify scope that contains the route. If a plugin of yours registers Realmgate, wrap your plugin in fastify-plugin.'

const routesByRoot = new WeakMap<FastifyInstance, DeclaredRoute[]>()

/**
 * Whether the plugin is registered in this scope or a parent. It looks for the public decorator, so
 * that another copy of this package also counts.
 */
const isGuarded = (scope: FastifyInstance): boolean => scope.hasDecorator('realmgate')

/**
 * Whether the `access` field of a route's config or options is restrictive, or holds a guard (a
 * `requireRole` or `requireAccess` hook).
 */
function declaresRestriction(container: object | undefined): boolean {
  const { access } = (container ?? {}) as { access?: unknown }
  return isRestrictiveAccess(access) || guardsAmong(access).length > 0
}

/**
 * Adds the hooks that detect outside routes, which can exist only if the plugin is registered in a
 * child scope. An outside route with restrictive access stops the boot if it is declared after the
 * plugin. A route that was declared earlier cannot be seen at boot, so it refuses every request
 * instead.
 */
export function checkOutOfScopeRoutes(
  app: FastifyInstance,
  setup: AccessSetup,
  warnings: Warnings,
): void {
  const root = rootOf(app)
  if (root === app) return
  const routes = routesByRoot.get(root) ?? addRootHooks(root, warnings)
  app.addHook('onReady', async () => {
    // HEAD routes are skipped, because Fastify adds one for each GET route.
    const outside = routes.filter(
      ({ options, scope }) => !isGuarded(scope) && options.method !== 'HEAD',
    )
    const restricted = outside.filter(
      ({ options }) => declaresRestriction(options.config) || declaresRestriction(options),
    )
    throwIfMistakes(
      restricted.map(
        ({ options }) =>
          `${describeRoute(options)}: it declares access, but is outside the plugin's scope. ${OUT_OF_SCOPE_FIX}`,
      ),
    )
    for (const { options } of outside) warnIfMeantToBeGuarded(options, setup, warnings)
  })
}

const describeRoute = ({ method, url }: RouteOptions): string =>
  `${toList(method).join(', ')} ${url}`

/** Adds the app-wide hooks, once per app. Returns the array that collects the declared routes. */
function addRootHooks(root: FastifyInstance, warnings: Warnings): DeclaredRoute[] {
  const routes: DeclaredRoute[] = []
  routesByRoot.set(root, routes)
  // Unlike request hooks, an `onRoute` hook is not passed down to child scopes that already exist.
  for (const scope of scopesWithin(root)) {
    scope.addHook('onRoute', function (options) {
      routes.push({ options, scope: this })
    })
  }
  const refuseIfOutOfScope = (request: FastifyRequest, _reply: FastifyReply, done: Done): void => {
    if (isGuarded(request.server) || !declaresRestriction(request.routeOptions.config)) {
      return done()
    }
    const route = request.routeOptions.url ?? 'The not-found handler'
    const message = `${route} has config.access, but is outside the plugin's scope, so every request to it is refused`
    warnings.add({ code: 'REALMGATE_ACCESS_MISTAKE', message, fix: OUT_OF_SCOPE_FIX })
    done(new Refusal('access_denied', { actual: message, hint: OUT_OF_SCOPE_FIX }))
  }
  root.addHook('preParsing', (request, reply, _payload, done) =>
    refuseIfOutOfScope(request, reply, done),
  )
  // `reply.callNotFound()` skips `preParsing`.
  root.addHook('preHandler', refuseIfOutOfScope)
  return routes
}

/**
 * Warns if a guard, `config.access` or an entry of the `rules` option suggests that an outside
 * route should be guarded.
 */
function warnIfMeantToBeGuarded(
  options: RouteOptions,
  { rules, caseSensitive }: AccessSetup,
  warnings: Warnings,
): void {
  if (REQUEST_HOOKS.some((hook) => guardsAmong(options[hook]).length > 0)) {
    const message = `${describeRoute(options)} has a guard, but is outside the plugin's scope, so every request to it fails`
    return warnings.add({ code: 'REALMGATE_ACCESS_MISTAKE', message, fix: OUT_OF_SCOPE_FIX })
  }
  const access = options.config?.access
  if (access === 'public') return
  if (access !== undefined) {
    const message = `${describeRoute(options)}: config.access is ignored, since the route is outside the plugin's scope`
    return warnings.add({ code: 'REALMGATE_ACCESS_IGNORED', message, fix: OUT_OF_SCOPE_FIX })
  }
  const segments = toSegments(options.url, caseSensitive)
  // Skip rules without a literal first segment, such as `/**`. They are clearly meant only for the
  // plugin's own scope.
  const rule = rules.find(
    (candidate) =>
      isRestrictiveAccess(candidate.declared.access) &&
      isStatic(candidate.segments.slice(0, 1)) &&
      toList(options.method).some((method) => candidate.methods?.has(method) ?? true) &&
      coverageOf(candidate.segments, segments) === 'all',
  )
  if (!rule) return
  warnings.add({
    code: 'REALMGATE_RULE_TOO_NARROW',
    message: `${describeRoute(options)}: ${rule.label} matches it, but it is outside the plugin's scope`,
    fix: `${OUT_OF_SCOPE_FIX} If the route is meant to be open, give it config: { access: 'public' }.`,
  })
}
