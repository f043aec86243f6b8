import type { FastifyReply, FastifyRequest } from 'fastify'
import type { HTTPMethod } from 'find-my-way'
import onHeaders from 'on-headers'
import { addFirstHook, hooksOf, rootOf, scopesWithin } from '../../http/fastify/internals.js'
import { buildRouter } from '../../http/fastify/router.js'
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
  const corsHeadersFor = ({ request }: FastifyReply): Record<string, string> => ({
    'access-control-allow-origin': request.headers.origin ?? '',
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

  // The headers are added just before they are sent, so that they also reach a hijacked reply or an
  // event stream, which skip `onSend`.
  const repliesWithListener = new WeakSet<FastifyReply>()
  function addCorsHeaders(reply: FastifyReply): void {
    if (repliesWithListener.has(reply)) return
    repliesWithListener.add(reply)
    const { raw, request } = reply
    const appendHeader = (name: string, value: string): void => {
      raw.setHeader(name, [raw.getHeader(name) ?? [], value].flat().join(', '))
    }
    onHeaders(raw, () => {
      appendHeader('vary', 'Origin')
      if (!isAllowedOrigin(request)) return
      for (const [name, value] of Object.entries(corsHeadersFor(reply))) raw.setHeader(name, value)
      appendHeader('access-control-expose-headers', 'WWW-Authenticate, Retry-After')
    })
  }
  app.addHook('onRequest', (_request, reply, done) => {
    addCorsHeaders(reply)
    done()
  })
  // An earlier `onRequest` hook, such as a rate limiter's, may have sent the response.
  app.addHook('onSend', (_request, reply, payload, done) => {
    addCorsHeaders(reply)
    done(null, payload)
  })
}
