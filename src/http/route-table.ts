import type { FastifyInstance, FastifyRequest, RouteOptions } from 'fastify'
import {
  compileRoute,
  fixForTooNarrow,
  type AccessSetup,
  type Compiled,
  type RouteFacts,
} from '../access/compile.js'
import { describeAccess } from '../access/describe.js'
import { isStatic, coverageOf, toSegments } from '../access/pattern.js'
import {
  effectiveAccess,
  misconfiguredPolicy,
  policyOf,
  type AccessSource,
  type EffectiveAccess,
  type Policy,
} from '../access/policy.js'
import type { Access } from '../access/requirement.js'
import type { ParsedRule } from '../access/rules.js'
import type { Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import type { Log } from '../lib/log.js'
import type { Warnings } from '../warnings.js'
import { hasCors } from './compat/cors.js'
import { misplacedInRoute } from './boot-checks/misplaced-access.js'
import { throwIfAny } from './boot-checks/mistakes.js'
import { guardsOfRoute, guardsOfScope, type RouteHooks } from './route-guards.js'

/** One method on one route, with the access that is enforced on it. */
export interface RouteAccess {
  method: string
  path: string
  /** A keyword, or the requirements that must all hold. */
  access: EffectiveAccess
  sources: readonly AccessSource[]
}

export interface ListedRoute {
  /** Fastify's own object, which later `onRoute` hooks may still change. */
  readonly options: RouteOptions
  readonly scope: FastifyInstance
  readonly declaredPath: string
  readonly declaredHooks: RouteHooks
  readonly isWildcardUnderCors: boolean
  readonly table: RouteTable
  readonly policies: Map<string, Policy>
}

const LISTED = Symbol('realmgate.route')
const OWN = Symbol('realmgate.own')

/** The `config` of Realmgate's own routes. They must stay reachable, so no rule touches them. */
export const OWN_ROUTE = { access: 'public', [OWN]: true } as const

type Config = {
  access?: unknown
  url?: string
  method?: string | string[]
  [LISTED]?: ListedRoute
  [OWN]?: true
}

export const isOwnRoute = ({ options }: ListedRoute): boolean =>
  (options.config as Config)[OWN] === true

export const UNLISTED = {
  code: 'REALMGATE_ROUTE_UNLISTED',
  fix: 'Await the plugin before you declare routes.',
} as const

const OTHER_METHOD = misconfiguredPolicy(
  'the method of the request was changed after it was routed',
)

/** The compiled access of every route. A request finds its own through the route that matched, never through its URL. */
export class RouteTable {
  readonly setup: AccessSetup
  readonly #log: Log
  readonly #warnings: Warnings
  readonly #routes: ListedRoute[] = []
  readonly #staticRoutes = new Set<string>()
  readonly #unlisted = new WeakMap<object, Map<string, Policy>>()
  #compiled = false

  constructor(setup: Omit<AccessSetup, 'hasStaticRoute'>, log: Log, warnings: Warnings) {
    this.setup = {
      ...setup,
      hasStaticRoute: (...route) => this.#staticRoutes.has(JSON.stringify(route)),
    }
    this.#log = log
    this.#warnings = warnings
  }

  get listed(): readonly ListedRoute[] {
    return this.#routes
  }

  add(
    options: RouteOptions & { routePath: string },
    scope: FastifyInstance,
    declaredHooks: RouteHooks,
  ): void {
    const isWildcardUnderCors = options.routePath === '*' && hasCors(scope)
    const route: ListedRoute = {
      options,
      scope,
      declaredPath: options.url,
      declaredHooks,
      isWildcardUnderCors,
      table: this,
      policies: new Map(),
    }
    // Routes may share one config object, so it is copied.
    const config = { ...options.config, [LISTED]: route }
    options.config = config
    this.#routes.push(route)
  }

  /** Throws one error that lists every mistake. */
  compile(): void {
    for (const route of this.#routes) {
      const { options } = route
      const segments = toSegments(options.url, this.setup.caseSensitive)
      if (!isStatic(segments) || Object.keys(options.constraints ?? {}).length > 0) continue
      for (const path of pathsOf(route).filter((each) => !each.includes('//'))) {
        for (const method of toList(options.method))
          this.#staticRoutes.add(JSON.stringify([method, segments, path.endsWith('/')]))
      }
    }
    const mistakes = new Map<string, string>()
    const unmatched = new Set(this.setup.rules)
    const voided = new Map<ParsedRule, string>()
    const working = new Set<ParsedRule>()
    for (const route of this.#routes) {
      for (const facts of factsOf(route)) {
        if (isOwnRoute(route)) {
          route.policies.set(
            facts.method,
            policyOf([{ from: 'plugin', access: facts.config.access as Access }]),
          )
          continue
        }
        const compiled = compileRoute(facts, this.setup)
        const name = `${facts.method} ${facts.path}`
        route.policies.set(facts.method, compiled.policy)
        const misplaced = misplacedInRoute(route.options as unknown as Json, compiled.policy)
        const leftOpen = misplaced
          .filter(({ leavesOpen }) => leavesOpen)
          .map(({ problem, fix }) => `${problem}. ${fix}`)
        // A mistake that several methods of one path share, as GET and HEAD do, is told once.
        for (const mistake of [...compiled.mistakes, ...leftOpen])
          if (!mistakes.has(facts.path + mistake))
            mistakes.set(facts.path + mistake, `${name}: ${mistake}`)
        for (const { problem, fix } of misplaced.filter(({ leavesOpen }) => !leavesOpen))
          this.#warnings.add({
            code: 'REALMGATE_ACCESS_IGNORED',
            message: `${facts.path}: ${problem}`,
            fix,
          })
        this.#warnIfTooNarrow(facts.path, compiled)
        for (const rule of compiled.matched) {
          unmatched.delete(rule)
          if (!compiled.voided.includes(rule)) working.add(rule)
          else if (!voided.has(rule)) voided.set(rule, name)
        }
      }
    }
    throwIfAny([
      ...mistakes.values(),
      ...[...voided]
        .filter(([rule]) => rule.methods !== undefined || !working.has(rule))
        .map(
          ([{ label }, name]) =>
            `${name}: ${label} opens it, but its own guard or config.access protects it. Remove one of the two.`,
        ),
      ...[...unmatched].map(
        (rule) => `${rule.label} matches no route. ${this.#fixForUnmatched(rule)}`,
      ),
    ])
    this.#compiled = true
  }

  entries(): Array<{ method: string; path: string; policy: Policy; scope: FastifyInstance }> {
    if (!this.#compiled)
      throw new Error(
        'realmgate: routes() is known once all routes are declared: call it after app.ready()',
      )
    return this.#routes.flatMap((route) =>
      [...route.policies].flatMap(([method, policy]) =>
        pathsOf(route).map((path) => ({ method, path, policy, scope: route.scope })),
      ),
    )
  }

  routes(): RouteAccess[] {
    return this.entries().map(({ method, path, policy }) => ({
      method,
      path,
      access: effectiveAccess(policy),
      sources: policy.sources.map((source) => ({ ...source })),
    }))
  }

  policyFor(request: FastifyRequest): Policy {
    const config = request.routeOptions.config as Config
    // A hook can rewrite the request's method, but not which handler runs.
    const method = typeof config.method === 'string' ? config.method : request.method
    const route = config[LISTED]
    if (route?.table === this) return route.policies.get(method) ?? OTHER_METHOD
    if (config.url === undefined) return this.#unlistedPolicy(config, '', request.server)
    return toList(config.method).includes(method)
      ? this.#unlistedPolicy(config, method, request.server)
      : OTHER_METHOD
  }

  #warnIfTooNarrow(path: string, { tooNarrow, policy }: Compiled): void {
    for (const rule of tooNarrow) {
      const message = `${path} is not reached by ${rule.label}, so it is ${describeAccess(effectiveAccess(policy))}`
      this.#warnings.add({ code: 'REALMGATE_RULE_TOO_NARROW', message, fix: fixForTooNarrow(rule) })
    }
  }

  /** For not-found handlers, and for routes declared before the plugin: `onRoute` shows neither. */
  #unlistedPolicy(config: Config, method: string, scope: FastifyInstance): Policy {
    const policies = this.#unlisted.get(config) ?? new Map<string, Policy>()
    let policy = policies.get(method)
    if (policy) return policy
    const isPreflight = method === 'OPTIONS' && config.url === '*' && hasCors(scope)
    const compiled = compileRoute(
      {
        method,
        path: config.url,
        config,
        guards: [],
        scopeGuards: guardsOfScope(scope),
        isPreflight,
      },
      this.setup,
    )
    const { mistakes } = compiled
    const route = config.url === undefined ? 'the not-found handler' : `${method} ${config.url}`
    if (mistakes.length > 0) {
      this.#log.error(
        { route, mistakes },
        'realmgate: the access of this route has a mistake, so every request to it is refused',
      )
      const message = `The access of ${route} has a mistake, so every request to it is refused`
      this.#warnings.add({ code: 'REALMGATE_ACCESS_MISTAKE', message, fix: mistakes.join(' ') })
    }
    this.#warnIfTooNarrow(config.url ?? '', compiled)
    if (config.url !== undefined && !isPreflight) {
      this.#log.warn(
        { route },
        'realmgate: this route was declared before the plugin, so it is guarded but not listed. Await the plugin first.',
      )
      const message = `${config.url} is declared before the plugin, so a mistake in its options cannot be seen`
      if (config.access === undefined) this.#warnings.add({ ...UNLISTED, message })
    }
    policy = mistakes.length > 0 ? misconfiguredPolicy(mistakes.join(' ')) : compiled.policy
    this.#unlisted.set(config, policies.set(method, policy))
    return policy
  }

  #fixForUnmatched({ segments, given, methods }: ParsedRule): string {
    const paths = this.#routes.map(({ options }) =>
      toSegments(options.url, this.setup.caseSensitive),
    )
    const some = (rule: typeof segments): boolean =>
      paths.some((path) => coverageOf(rule, path) === 'all')
    if (methods && some(segments)) return 'The path fits, but not with those methods.'
    const stem = given.path.replace(/\/?\*?\/?$/, '')
    if (some(toSegments(`${stem}/**`, this.setup.caseSensitive)))
      return `To reach the routes beneath it, write '${stem}/**'.`
    return 'Rules are matched against the patterns of routes, prefixes included, that are declared after the plugin and in its scope. Correct the path, remove the rule, or register the plugin before the routes. Files of @fastify/static have routes of their own only with wildcard: false.'
  }
}

/** Fastify serves `/` under a prefix with and without the slash, and tells `onRoute` of the first alone. */
function pathsOf({ options: { url }, declaredPath }: ListedRoute): string[] {
  return url === `${declaredPath}/` ? [declaredPath, url] : [url]
}

function factsOf(route: ListedRoute): Array<RouteFacts & { path: string }> {
  const { options } = route
  const guards = guardsOfRoute(options, route.declaredHooks)
  const scopeGuards = guardsOfScope(route.scope)
  return toList(options.method).map((method) => ({
    method,
    path: pathsOf(route)[0] ?? options.url,
    config: options.config ?? {},
    guards,
    scopeGuards,
    isPreflight: method === 'OPTIONS' && route.isWildcardUnderCors,
  }))
}
