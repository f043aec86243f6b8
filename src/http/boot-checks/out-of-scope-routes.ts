// Routes that state their access where no registration of the plugin reaches them.
import type { FastifyInstance, FastifyReply, FastifyRequest, RouteOptions } from 'fastify'
import type { AccessSetup } from '../../access/compile.js'
import { isStatic, coverageOf, toSegments } from '../../access/pattern.js'
import { isRestrictiveAccess } from '../../access/requirement.js'
import { toList } from '../../lib/list.js'
import { Refusal } from '../../refusal.js'
import type { Warnings } from '../../warnings.js'
import { REQUEST_HOOKS, rootOf, scopesWithin } from '../compat/fastify-internals.js'
import { throwIfAny } from './mistakes.js'
import type { Done } from '../request-state.js'
import { guardsAmong } from '../route-guards.js'

interface DeclaredRoute {
  readonly options: RouteOptions
  readonly scope: FastifyInstance
}

const FIX =
  'Register the plugin in a scope that holds the route. If a plugin of yours registers it, wrap that in fastify-plugin.'

const routesByRoot = new WeakMap<FastifyInstance, DeclaredRoute[]>()

/** By the public name, so that a scope with another copy of this package counts too. */
const isGuarded = (scope: FastifyInstance): boolean => scope.hasDecorator('realmgate')

function statesProtection(holder: object | undefined): boolean {
  const { access } = (holder ?? {}) as { access?: unknown }
  return isRestrictiveAccess(access) || guardsAmong(access).length > 0
}

/** For a registration in a child scope. A route that is declared later stops the boot; an earlier one refuses every request. */
export function watchOutsideRoutes(
  app: FastifyInstance,
  setup: AccessSetup,
  warnings: Warnings,
): void {
  const root = rootOf(app)
  if (root === app) return
  const routes = routesByRoot.get(root) ?? watchRoot(root, warnings)
  app.addHook('onReady', async () => {
    const outside = routes.filter(
      ({ options, scope }) => !isGuarded(scope) && options.method !== 'HEAD',
    )
    const stated = outside.filter(
      ({ options }) => statesProtection(options.config) || statesProtection(options),
    )
    throwIfAny(
      stated.map(
        ({ options }) =>
          `${nameOf(options)}: it states its access, but lies outside the plugin's scope. ${FIX}`,
      ),
    )
    for (const { options } of outside) warnIfMeant(options, setup, warnings)
  })
}

const nameOf = ({ method, url }: RouteOptions): string => `${toList(method).join(', ')} ${url}`

function watchRoot(root: FastifyInstance, warnings: Warnings): DeclaredRoute[] {
  const routes: DeclaredRoute[] = []
  routesByRoot.set(root, routes)
  // Unlike request hooks, this kind is not passed down to scopes that exist already.
  for (const scope of scopesWithin(root)) {
    scope.addHook('onRoute', function (options) {
      routes.push({ options, scope: this })
    })
  }
  const refuse = (request: FastifyRequest, _reply: FastifyReply, done: Done): void => {
    if (isGuarded(request.server) || !statesProtection(request.routeOptions.config)) return done()
    const route = request.routeOptions.url ?? 'The not-found handler'
    const message = `${route} has config.access, but lies outside the plugin's scope, so every request to it is refused`
    warnings.add({ code: 'REALMGATE_ACCESS_MISTAKE', message, fix: FIX })
    done(new Refusal('access_denied', { actual: message, hint: FIX }))
  }
  root.addHook('preParsing', (request, reply, _payload, done) => refuse(request, reply, done))
  // `reply.callNotFound()` skips `preParsing`.
  root.addHook('preHandler', refuse)
  return routes
}

function warnIfMeant(
  options: RouteOptions,
  { rules, caseSensitive }: AccessSetup,
  warnings: Warnings,
): void {
  if (REQUEST_HOOKS.some((hook) => guardsAmong(options[hook]).length > 0)) {
    const message = `${nameOf(options)} has a guard, but lies outside the plugin's scope, so every request to it fails`
    return warnings.add({ code: 'REALMGATE_ACCESS_MISTAKE', message, fix: FIX })
  }
  const access = options.config?.access
  if (access === 'public') return
  if (access !== undefined) {
    const message = `${nameOf(options)}: config.access is ignored, since the route lies outside the plugin's scope`
    return warnings.add({ code: 'REALMGATE_ACCESS_IGNORED', message, fix: FIX })
  }
  const segments = toSegments(options.url, caseSensitive)
  // A rule such as `/**` plainly means its own scope.
  const rule = rules.find(
    (each) =>
      isRestrictiveAccess(each.given.access) &&
      isStatic(each.segments.slice(0, 1)) &&
      toList(options.method).some((method) => each.methods?.has(method) ?? true) &&
      coverageOf(each.segments, segments) === 'all',
  )
  if (!rule) return
  warnings.add({
    code: 'REALMGATE_RULE_TOO_NARROW',
    message: `${nameOf(options)}: ${rule.label} fits it, but it lies outside the plugin's scope`,
    fix: `${FIX} If it is meant to be open, give it config: { access: 'public' }.`,
  })
}
