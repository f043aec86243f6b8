// A hook may redirect a caller before access is checked, as to HTTPS or to a login page. But a cache
// may also replay the redirect of a guarded route, whose `Location` is as secret as a body.
import type { FastifyRequest } from 'fastify'
import { withScopeGuards } from '../../access/policy.js'
import { isOpenAccess, type Access } from '../../access/requirement.js'
import { toList } from '../../lib/list.js'
import { withoutTrailingSlash } from '../../lib/url.js'
import { listedRouteOf, type RouteTable } from '../route-table.js'
import { notFoundHandlersOf, storedRoutesOf } from '../fastify/internals.js'
import { createRouteFinder, type RouteFinder } from '../fastify/router.js'

interface Target {
  readonly method: string
  readonly path: string
  readonly isOpen: boolean
}

const findersByTable = new WeakMap<RouteTable, RouteFinder<Target>>()

/** Whether the redirect leads to the request's own path, or to a route that a visitor may call. */
export function isHarmlessRedirect(
  request: FastifyRequest,
  location: unknown,
  routeTable: RouteTable,
): boolean {
  const requestUrl = `http://${request.host || 'localhost'}${request.originalUrl}`
  if (typeof location !== 'string' || !URL.canParse(location, requestUrl)) return false
  const [own, target] = [new URL(requestUrl), new URL(location, requestUrl)]
  // A query or fragment that the request lacks could be a signature for another host.
  const hasNoFragmentOrUser = !target.hash && !target.username && !target.password
  const isSamePath = withoutTrailingSlash(target.pathname) === withoutTrailingSlash(own.pathname)
  if (isSamePath && hasNoFragmentOrUser && [own.search, ''].includes(target.search)) return true
  if (target.hostname !== own.hostname) return false
  const findRoutes = findersByTable.get(routeTable) ?? createFinder(request, routeTable)
  findersByTable.set(routeTable, findRoutes)
  const routes = findRoutes('GET', target.pathname, { host: target.host }).map(({ route }) => route)
  if (routes.length === 0 || !routes.every(({ isOpen }) => isOpen)) return false
  if (new URL(location, 'http://relative.invalid').hostname === 'relative.invalid') return true
  // The caller chooses the Host header, so an absolute URL may still be another host's. It must
  // tell them nothing but a route's fixed path and their own URL.
  return (
    hasNoFragmentOrUser &&
    routes.every(({ path }) => !/[:*]/.test(path)) &&
    [...target.searchParams.values()].every((value) => value.endsWith(request.originalUrl))
  )
}

function createFinder({ server }: FastifyRequest, { setup }: RouteTable): RouteFinder<Target> {
  const routes = storedRoutesOf(server)
    .filter(({ options }) => toList(options.method).includes('GET'))
    .map(({ options: { url, constraints }, config, scope }) => {
      const policy = listedRouteOf(config)?.policies.get('GET')
      const isOpen = policy
        ? isOpenAccess(withScopeGuards(policy).mode)
        : !scope.hasDecorator('realmgate')
      return { method: 'GET', path: url, constraints, isOpen }
    })
  // A single-page app serves its login page from such a handler.
  const notFoundHandlers = notFoundHandlersOf(server).map(({ config, scope }) => ({
    method: 'GET',
    path: `${withoutTrailingSlash(scope.prefix)}/*`,
    isOpen: isOpenAccess((config as { access: Access }).access),
  }))
  return createRouteFinder(server, setup.caseSensitive, [...routes, ...notFoundHandlers])
}
