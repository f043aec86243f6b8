import type { FastifyReply, FastifyRequest } from 'fastify'
import type { HTTPMethod } from 'find-my-way'
import { addFirstHook, hooksOf, rootOf, scopesWithin } from '../../http/compat/fastify-internals.js'
import { buildRouter } from '../../http/compat/router.js'
import type { PluginRegistration } from '../../registration.js'

/**
 * Enables CORS with credentials for `origins`. This does not use @fastify/cors, because that plugin
 * can be registered only once in a Fastify scope, and the application may need it for itself.
 * These hooks work with or without @fastify/cors, and change nothing for other origins.
 */
export function allowFrontends(
  { app, routeTable }: PluginRegistration,
  origins: readonly string[],
): void {
  const isAllowedOrigin = ({ headers }: FastifyRequest): boolean =>
    origins.includes(headers.origin ?? '')
  const corsHeadersFor = ({ request }: FastifyReply): object => ({
    'access-control-allow-origin': request.headers.origin,
    'access-control-allow-credentials': 'true',
  })

  // A preflight request matches no route, so only the root scope's hooks see it. The hook is added
  // there, but responds only for routes in the plugin's Fastify scope, which `routeTable` lists.
  const root = rootOf(app)
  // The router is built at the first preflight, when all routes have been registered.
  let router: ReturnType<typeof buildRouter> | undefined
  const isRouteInScope = (method: string, url: string): boolean =>
    root === app ||
    (router ??= buildRouter(app, routeTable.setup.caseSensitive, routeTable.entries())).find(
      method as HTTPMethod,
      url,
    ) !== null
  function handlePreflight(request: FastifyRequest, reply: FastifyReply, done: () => void): void {
    const { method, headers, url } = request
    const requestedMethod = headers['access-control-request-method']
    if (
      method !== 'OPTIONS' ||
      requestedMethod === undefined ||
      !isAllowedOrigin(request) ||
      !isRouteInScope(requestedMethod, url)
    ) {
      return done()
    }
    const preflightHeaders = {
      'access-control-allow-methods': requestedMethod,
      'access-control-allow-headers': headers['access-control-request-headers'] ?? '',
    }
    reply
      .code(204)
      .headers({ ...corsHeadersFor(reply), ...preflightHeaders })
      .send()
  }
  addFirstHook(root, 'onRequest', handlePreflight)
  // If the application has an `OPTIONS *` route, a preflight runs the hooks of that route's scope.
  // That can be any scope, including the plugin's.
  const scopesBelowRoot = scopesWithin(root).slice(1)
  for (const scope of scopesBelowRoot) {
    if (!hooksOf(scope, 'onRequest').includes(handlePreflight)) {
      addFirstHook(scope, 'onRequest', handlePreflight)
    }
  }

  app.addHook('onSend', (request, reply, payload, done) => {
    const appendHeader = (name: string, value: string): void => {
      reply.header(name, [reply.getHeader(name) ?? [], value].flat().join(', '))
    }
    appendHeader('vary', 'Origin')
    if (isAllowedOrigin(request)) {
      reply.headers(corsHeadersFor(reply))
      appendHeader('access-control-expose-headers', 'WWW-Authenticate, Retry-After')
    }
    done(null, payload)
  })
}
