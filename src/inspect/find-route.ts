import { isDeepStrictEqual } from 'node:util'
import type { HTTPMethod } from 'find-my-way'
import { policyOf, type AccessSource, type Policy } from '../access/policy.js'
import { hooksOf, REQUEST_HOOKS } from '../http/compat/fastify-internals.js'
import { requirementOf } from '../http/guards.js'
import { routerFor } from '../http/compat/router.js'
import { show } from '../lib/show.js'
import { InputError } from '../lib/text-file.js'
import type { Registration } from '../registration.js'

export interface FoundRoute {
  readonly registration: Registration
  readonly method: string
  readonly path: string
  readonly policy: Policy
  /** Whether its scope has hooks of its own, in which a guard could be hidden. */
  readonly hasHooks: boolean
  /** What the URL tells, if one was given and not a pattern. */
  readonly request?: { readonly params: unknown; readonly query: unknown }
}

/** With the guards that `addHook` gave to each route's scope, as if they were its own. */
export function routesOf(registration: Registration): FoundRoute[] {
  const hooksAround = new Set(REQUEST_HOOKS.flatMap((name) => hooksOf(registration.app, name)))
  return registration.table.entries().map(({ method, path, policy, scope }) => {
    const hooked = policy.scopeGuards.map((access): AccessSource => ({ from: 'guard', access }))
    const hasHooks = REQUEST_HOOKS.flatMap((name) => hooksOf(scope, name)).some(
      (hook) => !hooksAround.has(hook) && !requirementOf(hook),
    )
    const isOwn = policy.sources[0]?.from === 'plugin'
    return {
      registration,
      method,
      path,
      policy: hooked.length > 0 ? policyOf([...policy.sources, ...hooked]) : policy,
      hasHooks: hasHooks && !isOwn,
    }
  })
}

/** The route that serves `"GET /orders/7"`, by Fastify's own router. A pattern or a whole URL will do too. */
export function findRoute(
  registrations: readonly [Registration, ...Registration[]],
  request: string,
): FoundRoute {
  const [, given = 'GET', target] =
    /^\s*(?:([a-z-]+)\s+)?(?:https?:\/\/[^/\s]+)?(\/\S*)\s*$/i.exec(request) ?? []
  if (target === undefined)
    throw new InputError('--route takes a method and a path, such as "GET /admin/something"')
  const method = given.toUpperCase() as HTTPMethod
  const routes = registrations.flatMap(routesOf).filter((route) => route.method === method)
  const { app } = registrations[0]
  const router = routerFor(app, registrations[0].table.setup.caseSensitive, routes)
  const [path = ''] = target.split('?')
  const exact = routes.find((route) => route.path === path)
  // A route that we cannot see may take this very URL from a parameter route that we can.
  const match = router.find(method, target)
  const found =
    exact ??
    (app.hasRoute({ method, url: path }) ? undefined : (match?.store as FoundRoute | undefined))
  if (
    found &&
    routes.some(
      (other) => other.path === found.path && !isDeepStrictEqual(other.policy, found.policy),
    )
  ) {
    throw new InputError(
      `${show(`${method} ${found.path}`)} has several routes with different access, which their constraints tell apart. "realmgate routes" lists them`,
    )
  }
  const isPattern = exact !== undefined && /[:*]/.test(path)
  if (found)
    return isPattern || !match
      ? found
      : { ...found, request: { params: match.params, query: match.searchParams } }
  const unlisted =
    app.hasRoute({ method, url: path }) || app.findRoute({ method, url: target }) !== null
  throw new InputError(
    `${show(`${method} ${path}`)} ${unlisted ? 'is declared before the plugin or outside its scope, so its access is not known' : 'matches no route. "realmgate routes" lists them'}`,
  )
}
