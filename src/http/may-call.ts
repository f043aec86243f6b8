// `request.realmgate.mayCall`: decides another route's access for the caller of this request.
import { isDeepStrictEqual } from 'node:util'
import type { FastifyRequest, FastifySchema } from 'fastify'
import type { HTTPMethod } from 'find-my-way'
import { assuming } from '../access/assume.js'
import { createPolicy, type Policy } from '../access/policy.js'
import type { Requirement } from '../access/requirement.js'
import { isObject } from '../lib/json.js'
import { show } from '../lib/show.js'
import { isUnavailable, refusalOf, throwIfRefused, type Refusal } from '../refusal.js'
import type { Authorizer } from './authorizer.js'
import { hooksOf, REQUEST_HOOKS } from './fastify/internals.js'
import {
  createRouteFinder,
  routedUrlOf,
  type RouteFinder,
  type RouteMatch,
} from './fastify/router.js'
import { guardsAmong } from './find-guards.js'
import type { RequestState } from './request-state.js'
import type { RouteEntry, RouteTable } from './route-table.js'

export interface RouteDeciderDeps {
  readonly authorizer: Authorizer
  readonly routeTable: RouteTable
}

type Validator = ReturnType<FastifyRequest['getValidationFunction']>

/** What is needed to decide one route. It is built at the route's first use. */
interface Target {
  readonly policy: Policy
  /** The guards that run before validation, and so also see the values as they were sent. */
  readonly earlyGuards: readonly Requirement[]
  /** The validators of the route's parameters and query, by Fastify's names for those parts. */
  readonly validators: ReadonlyMap<string, Validator>
}

/** The real call may have a body, a newer sign-in or a proof, none of which is known yet. */
const ASSUMED_FIELDS = ['check', 'acr', 'maxAgeSeconds', 'dpop'] as const

export class RouteDecider {
  readonly #deps: RouteDeciderDeps
  readonly #targets = new WeakMap<RouteEntry, Target>()
  #findRoutes: RouteFinder<RouteEntry> | undefined

  constructor(deps: RouteDeciderDeps) {
    this.#deps = deps
  }

  /** `endedAccess` is set if the caller's token is known to be refused by now. */
  async decide(
    state: RequestState,
    route: unknown,
    endedAccess: Refusal | undefined,
  ): Promise<void> {
    const [, method, path] =
      (typeof route === 'string' && /^([a-z-]+) +(\/\S*)$/i.exec(route)) || []
    if (method === undefined || path === undefined) {
      throw new TypeError(
        `realmgate: mayCall takes a method and a path, such as 'DELETE /orders/7', but got ${show(route)}`,
      )
    }
    const url = routedUrlOf(state.request, method.toUpperCase(), path)
    const matches = this.#match(state.request, method.toUpperCase(), url)
    const refusals = await Promise.all(
      matches.map((match) => refusalOf(this.#decideOne(state, match, url, endedAccess))),
    )
    if (!refusals.some(isUnavailable) && new Set(refusals.map(Boolean)).size > 1) {
      throw new Error(
        `realmgate: mayCall cannot tell which route serves ${show(route)}, because that depends on a custom constraint`,
      )
    }
    throwIfRefused(refusals.find(isUnavailable) ?? refusals[0])
  }

  /** The other route is taken to be called with this request's host and version. */
  #match(
    { server, headers }: FastifyRequest,
    method: string,
    url: string,
  ): Array<RouteMatch<RouteEntry>> {
    const { routeTable } = this.#deps
    this.#findRoutes ??= createRouteFinder(
      server,
      routeTable.setup.caseSensitive,
      routeTable.entries(),
    )
    const host = (headers.host ?? headers[':authority']) as string | undefined
    const matches = this.#findRoutes(method as HTTPMethod, url, {
      host,
      version: headers['accept-version'] as string | undefined,
    })
    // Fastify's own router also has the routes outside the plugin's scope, and may prefer one.
    // Its result has the query as the app's own parser reads it.
    const confirmed = matches.flatMap((match) => {
      if (match.hasCustomConstraint) return match
      const real = server.findRoute({ method, url, constraints: match.constraints })
      return real && isDeepStrictEqual({ ...real.params }, { ...match.params })
        ? { ...match, query: real.searchParams }
        : []
    })
    if (confirmed.length > 0) return confirmed
    throw new Error(
      `realmgate: mayCall: ${show(`${method} ${url}`)} matches no route in the plugin's scope`,
    )
  }

  async #decideOne(
    state: RequestState,
    { route, params, query }: RouteMatch<RouteEntry>,
    url: string,
    endedAccess: Refusal | undefined,
  ): Promise<void> {
    const { authorizer } = this.#deps
    const { policy, earlyGuards, validators } = this.#targetOf(route)
    if (policy.mode === 'public' && policy.scopeGuards.length === 0) return
    throwIfRefused(endedAccess)
    const { method, path, options } = route
    const routeOptions = {
      ...state.request.routeOptions,
      method,
      url: path,
      schema: options.schema,
      config: { ...options.config, method, url: path },
    }
    // Functions that read an organization's alias or a resource's name get a stand-in.
    const target = state.copy(policy).copyWithStandIn({
      method: { value: method },
      url: { value: url },
      routeOptions: { value: routeOptions },
      params: { value: params, writable: true },
      query: { value: query, writable: true },
      body: { value: undefined },
    })
    await authorizer.admit(target)
    if (earlyGuards.length > 0) await authorizer.enforce(target, earlyGuards)
    target.request.params = await convert(params, validators.get('params'))
    target.request.query = await convert(query, validators.get('querystring'))
    if (policy.deferred.size > 0) await authorizer.enforce(target, [...policy.deferred.keys()])
  }

  #targetOf(route: RouteEntry): Target {
    let target = this.#targets.get(route)
    if (!target) {
      const { sources, scopeGuards } = route.policy
      const assume = (requirement: Requirement): Requirement =>
        assuming(requirement, () => ASSUMED_FIELDS)
      const policy = createPolicy(
        sources.map((source) =>
          typeof source.access === 'string' ? source : { ...source, access: assume(source.access) },
        ),
        scopeGuards.map(assume),
      )
      const earlyGuards = REQUEST_HOOKS.filter((name) => name !== 'preHandler')
        .flatMap((name) => [
          ...guardsAmong(hooksOf(route.scope, name)),
          ...guardsAmong(route.options[name]),
        ])
        .map(assume)
      target = { policy, earlyGuards, validators: compileValidators(route) }
      this.#targets.set(route, target)
    }
    return target
  }
}

/**
 * Returns the values as the route's requirements would see them. Fastify's default validator
 * converts them in place, and others return `{ value }`.
 */
async function convert(values: object, validate: Validator): Promise<unknown> {
  try {
    const result: unknown = await Promise.resolve(validate?.(values))
    return (result !== values && isObject(result) && !result.error && result.value) || values
  } catch {
    // The real call may add what this URL lacks.
    return values
  }
}

/** Fastify shows a route's validators only to its own requests, so they are compiled again. */
function compileValidators({ options, scope, method, path }: RouteEntry): Target['validators'] {
  const schemas: FastifySchema & { query?: unknown } = options.schema ?? {}
  const compile = options.validatorCompiler ?? scope.validatorCompiler
  const parts = { params: schemas.params, querystring: schemas.querystring ?? schemas.query }
  return new Map(
    Object.entries(parts).flatMap(([httpPart, schema]) =>
      schema && compile
        ? [[httpPart, compile({ schema, method, url: path, httpPart }) as Validator]]
        : [],
    ),
  )
}
