// A hook may redirect a caller before access is checked, as to HTTPS or to a login page. But a cache
// may also replay the redirect of a guarded route, whose `Location` is as secret as a body.
import type { FastifyRequest } from 'fastify'
import { withScopeGuards } from '../../access/policy.js'
import { toList } from '../../lib/list.js'
import { withoutTrailingSlash } from '../../lib/url.js'
import { listedRouteOf, type RouteTable } from '../route-table.js'
import { storedRoutesOf } from './fastify-internals.js'
import { createRouteFinder, type RouteFinder } from './router.js'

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
  const addsNothing =
    [own.search, ''].includes(target.search) && !target.hash && !target.username && !target.password
  if (addsNothing && withoutTrailingSlash(target.pathname) === withoutTrailingSlash(own.pathname)) {
    return true
  }
  if (target.hostname !== own.hostname) return false
  const findRoutes = findersByTable.get(routeTable) ?? createFinder(request, routeTable)
  findersByTable.set(routeTable, findRoutes)
  const matches = findRoutes('GET', target.pathname, { host: target.host })
  return matches.length > 0 && matches.every(({ route }) => route.isOpen)
}

function createFinder({ server }: FastifyRequest, { setup }: RouteTable): RouteFinder<Target> {
  const targets = storedRoutesOf(server)
    .filter(({ options }) => toList(options.method).includes('GET'))
    .map(({ options: { url, constraints }, config, scope }) => {
      const policy = listedRouteOf(config)?.policies.get('GET')
      const isOpen = policy
        ? ['public', 'optional'].includes(withScopeGuards(policy).mode)
        : !scope.hasDecorator('realmgate')
      return { method: 'GET', path: url, constraints, isOpen }
    })
  return createRouteFinder(server, setup.caseSensitive, targets)
}
