// Compiles and stores each route's policies.
import type { FastifyInstance, FastifyRequest, RouteOptions } from 'fastify'
import {
  compileRoute,
  type AccessSetup,
  type CompiledRoute,
  type RouteFacts,
} from '../access/compile.js'
import { isStatic, coverageOf, toSegments } from '../access/pattern.js'
import {
  effectiveAccess,
  misconfiguredPolicy,
  createPolicy,
  withScopeGuards,
  type AccessSource,
  type EffectiveAccess,
  type Policy,
} from '../access/policy.js'
import type { Access } from '../access/requirement.js'
import type { ParsedRule } from '../access/rules.js'
import type { Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import { hasCors } from './fastify/cors.js'
import type { StoredRoute } from './fastify/internals.js'
import { findMisplacedAccess } from './boot-checks/misplaced-access.js'
import { copyHooks, guardsOfRoute, guardsOfScope, type RouteHooks } from './find-guards.js'

/** One method of one route, with the access that is enforced on it. */
export interface RouteAccess {
  method: string
  path: string
  /** The route's constraints, such as `version` or `host`. Absent if it has none. */
  constraints?: Readonly<Record<string, unknown>>
  /** An access keyword, or a list of requirements that must all be met. */
  access: EffectiveAccess
  sources: readonly AccessSource[]
}

/** One method and path of a listed route. */
export interface RouteEntry extends Pick<RouteAccess, 'method' | 'path' | 'constraints'> {
  readonly policy: Policy
  readonly scope: FastifyInstance
  readonly options: RouteOptions
}

export const constraintsOf = ({ constraints = {} }: RouteOptions): RouteAccess['constraints'] =>
  Object.keys(constraints).length > 0 ? constraints : undefined

/** A route in the plugin's scope. */
export interface ListedRoute {
  /** Fastify's live options object, which later `onRoute` hooks may still change. */
  readonly options: RouteOptions
  /** The Fastify scope that the route was declared in. */
  readonly scope: FastifyInstance
  /** The route's `url` when the plugin's `onRoute` hook ran. */
  readonly declaredPath: string
  /** The route's hooks before any `onRoute` hook changed them. */
  readonly declaredHooks: RouteHooks
  /** Whether the path is `*` in a scope with @fastify/cors, as for its preflight route. */
  readonly isCorsScopeWildcard: boolean
  readonly routeTable: RouteTable
  /** The policy for each HTTP method. The map is empty until the table is compiled. */
  readonly policies: Map<string, Policy>
  /** The methods for which the route has a `config.access`, or a rule for exactly its path. */
  readonly statedMethods: Set<string>
}

/** The property of a route's config that holds its `ListedRoute`. */
const LISTED = Symbol('realmgate.route')
/** The property of a route's config that marks one of Realmgate's own routes. */
const OWN = Symbol('realmgate.own')

/** Stands in for the method of a not-found handler, which has one policy for all methods. */
const ANY_METHOD = ''

/** The `config` of Realmgate's own routes. They must stay reachable, so no rule applies to them. */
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

/** Returns the route that has this config, whichever registration of the plugin has listed it. */
export const listedRouteOf = (config: object): ListedRoute | undefined => (config as Config)[LISTED]

const METHOD_CHANGED_POLICY = misconfiguredPolicy(
  'the method of the request was changed after it was routed',
)

const UNLISTED_POLICY = misconfiguredPolicy("the route was not among the app's routes at the boot")

/**
 * Holds the compiled policy of every route. A request's policy is looked up through the route that
 * Fastify matched, never through the request's URL.
 */
export class RouteTable {
  readonly setup: AccessSetup
  readonly #routes: ListedRoute[] = []
  /**
   * The routes without a parameter, wildcard or constraint. Each is stored as the JSON of `[method,
   * segments, endsInSlash]`.
   */
  readonly #staticRoutes = new Set<string>()
  /** The policies of not-found handlers, by their config objects. */
  readonly #notFoundPolicies = new WeakMap<object, Policy>()
  #compiled = false

  constructor(setup: Omit<AccessSetup, 'hasStaticRoute'>) {
    this.setup = {
      ...setup,
      hasStaticRoute: (...route) => this.#staticRoutes.has(JSON.stringify(route)),
    }
  }

  get listedRoutes(): readonly ListedRoute[] {
    return this.#routes
  }

  /** Lists a route that the plugin's `onRoute` hook has seen. */
  add(options: RouteOptions, scope: FastifyInstance, declaredHooks: RouteHooks): ListedRoute {
    const route: ListedRoute = {
      options,
      scope,
      declaredPath: options.url,
      declaredHooks,
      isCorsScopeWildcard: options.url === `${scope.prefix}*` && hasCors(scope),
      routeTable: this,
      policies: new Map(),
      statedMethods: new Set(),
    }
    // Routes may share one config object, so it is copied.
    const config = { ...options.config, [LISTED]: route }
    options.config = config
    this.#routes.push(route)
    return route
  }

  /** Lists a route that was declared before the plugin had loaded. */
  addStored({ options, scope, config }: StoredRoute): void {
    Object.assign(config, { [LISTED]: this.add(options, scope, copyHooks(options)) })
  }

  /** Compiles the policies of all listed routes and of these handlers, and returns the mistakes. */
  compile(notFoundHandlers: readonly StoredRoute[]): string[] {
    for (const route of this.#routes) {
      const { options } = route
      const segments = toSegments(options.url, this.setup.caseSensitive)
      if (!isStatic(segments) || constraintsOf(options)) continue
      for (const path of pathsOf(route).filter((candidate) => !candidate.includes('//'))) {
        for (const method of toList(options.method)) {
          this.#staticRoutes.add(JSON.stringify([method, segments, path.endsWith('/')]))
        }
      }
    }
    const mistakes = new Map<string, string>()
    const unmatchedRules = new Set(this.setup.rules)
    // A `public` or `optional` rule has no effect on a route that has restrictive access of its
    // own. This maps each such rule to the first route on which it has no effect.
    const ineffectiveRules = new Map<ParsedRule, string>()
    const effectiveRules = new Set<ParsedRule>()
    for (const route of this.#routes) {
      for (const facts of factsOf(route)) {
        if (isOwnRoute(route)) {
          route.policies.set(
            facts.method,
            createPolicy([{ from: 'plugin', access: facts.config.access as Access }]),
          )
          continue
        }
        const compiled = compileRoute(facts, this.setup)
        const routeLabel = `${facts.method} ${facts.path}`
        route.policies.set(facts.method, compiled.policy)
        if (compiled.statesAccess) route.statedMethods.add(facts.method)
        const misplaced = findMisplacedAccess(route.options as unknown as Json, compiled)
        // Report a mistake only once if several methods of a path share it, as GET and HEAD do.
        for (const mistake of [...compiled.mistakes, ...misplaced]) {
          if (!mistakes.has(facts.path + mistake)) {
            mistakes.set(facts.path + mistake, `${routeLabel}: ${mistake}`)
          }
        }
        for (const rule of compiled.matchedRules) {
          unmatchedRules.delete(rule)
          if (!compiled.ineffectiveRules.includes(rule)) effectiveRules.add(rule)
          else if (!ineffectiveRules.has(rule)) ineffectiveRules.set(rule, routeLabel)
        }
      }
    }
    this.#compiled = true
    return [
      ...mistakes.values(),
      ...notFoundHandlers.flatMap(({ config, scope, options }) => {
        const compiled = this.#compileNotFound(config, scope)
        return [
          ...compiled.mistakes,
          ...findMisplacedAccess(options as unknown as Json, compiled),
        ].map((mistake) => `the not-found handler: ${mistake}`)
      }),
      // A rule without `methods` is not a mistake if it is effective for another method or route.
      ...[...ineffectiveRules]
        .filter(([rule]) => rule.methods !== undefined || !effectiveRules.has(rule))
        .map(
          ([{ label }, routeLabel]) =>
            `${routeLabel}: ${label} opens it, but its own guard or config.access protects it. Remove one of the two.`,
        ),
      ...[...unmatchedRules].map(
        (rule) => `${rule.label} matches no route. ${this.#fixForUnmatched(rule)}`,
      ),
    ]
  }

  /** Lists every method and path with its policy. Throws if the table is not compiled yet. */
  entries(): RouteEntry[] {
    if (!this.#compiled) {
      throw new Error(
        'realmgate: routes() is available only once all routes are declared: call it after app.ready()',
      )
    }
    return this.#routes.flatMap((route) => {
      const { scope, options } = route
      const constraints = constraintsOf(options)
      return [...route.policies].flatMap(([method, policy]) =>
        pathsOf(route).map((path) => ({ method, path, constraints, policy, scope, options })),
      )
    })
  }

  routes(): RouteAccess[] {
    return this.entries().map(({ method, path, constraints, policy }) => {
      const whole = withScopeGuards(policy)
      return {
        method,
        path,
        ...(constraints && { constraints: { ...constraints } }),
        access: effectiveAccess(whole),
        sources: whole.sources.map((source) => ({ ...source })),
      }
    })
  }

  policyFor(request: FastifyRequest): Policy {
    const config = request.routeOptions.config as Config
    // Prefer the route's method. A hook can rewrite `request.method`, but that does not change
    // which handler runs.
    const method = typeof config.method === 'string' ? config.method : request.method
    const route = config[LISTED]
    if (route?.routeTable === this) return route.policies.get(method) ?? METHOD_CHANGED_POLICY
    // Only the config of a not-found handler has no `url`.
    if (config.url !== undefined) return UNLISTED_POLICY
    return (
      this.#notFoundPolicies.get(config) ?? this.#compileNotFound(config, request.server).policy
    )
  }

  #compileNotFound(config: Config, scope: FastifyInstance): CompiledRoute {
    const compiled = compileRoute(
      {
        method: ANY_METHOD,
        path: undefined,
        config,
        guards: [],
        scopeGuards: guardsOfScope(scope),
      },
      this.setup,
    )
    this.#notFoundPolicies.set(config, compiled.policy)
    return compiled
  }

  /** Returns the advice for a rule that matches no route. */
  #fixForUnmatched({ segments, declared, methods }: ParsedRule): string {
    const paths = this.#routes.map(({ options }) =>
      toSegments(options.url, this.setup.caseSensitive),
    )
    const matchesAnyRoute = (rule: typeof segments): boolean =>
      paths.some((path) => coverageOf(rule, path) === 'all')
    if (methods && matchesAnyRoute(segments)) return 'The path matches, but not with those methods.'
    // The rule's path without a final `/`, `*` or `/*`.
    const stem = declared.path.replace(/\/?\*?\/?$/, '')
    if (matchesAnyRoute(toSegments(`${stem}/**`, this.setup.caseSensitive))) {
      return `To match the routes under it, write '${stem}/**'.`
    }
    return "A rule is matched against the full pattern of a route, including its prefix. Only routes in the plugin's scope count. Correct the path, or remove the rule. Files of @fastify/static have routes of their own only with wildcard: false."
  }
}

/**
 * Returns the paths that a route serves. Fastify serves `/` under a prefix both with and without
 * the trailing slash, but calls `onRoute` only once for the pair.
 */
function pathsOf({ options: { url }, declaredPath }: ListedRoute): string[] {
  return url === `${declaredPath}/` ? [declaredPath, url] : [url]
}

/** Returns the input for `compileRoute`, once for each method of the route. */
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
    isPreflight: method === 'OPTIONS' && route.isCorsScopeWildcard,
  }))
}
