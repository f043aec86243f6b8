import type { FastifyReply, FastifyRequest } from 'fastify'
import type { HTTPMethod } from 'find-my-way'
import { addFirstHook, hooksOf, rootOf, scopesWithin } from '../../http/compat/fastify-internals.js'
import { routerFor } from '../../http/compat/router.js'
import type { Registration } from '../../registration.js'

/**
 * Lets the listed origins call with credentials. @fastify/cors can be registered only once in a scope, and that once is
 * the host's; this works with it or without it, and changes nothing for other origins.
 */
export function allowFrontends({ app, table }: Registration, origins: readonly string[]): void {
  const isListed = ({ headers }: FastifyRequest): boolean => origins.includes(headers.origin ?? '')
  const allow = ({ request }: FastifyReply): object => ({
    'access-control-allow-origin': request.headers.origin,
    'access-control-allow-credentials': 'true',
  })

  // A preflight matches no route, so only the root's hooks see it. From there we answer for this scope's routes alone.
  const root = rootOf(app)
  let router: ReturnType<typeof routerFor> | undefined
  const isOurs = (method: string, url: string): boolean =>
    root === app ||
    (router ??= routerFor(app, table.setup.caseSensitive, table.entries())).find(
      method as HTTPMethod,
      url,
    ) !== null
  function preflight(request: FastifyRequest, reply: FastifyReply, done: () => void): void {
    const { method, headers, url } = request
    const wanted = headers['access-control-request-method']
    if (method !== 'OPTIONS' || wanted === undefined || !isListed(request) || !isOurs(wanted, url))
      return done()
    const asked = {
      'access-control-allow-methods': wanted,
      'access-control-allow-headers': headers['access-control-request-headers'] ?? '',
    }
    reply
      .code(204)
      .headers({ ...allow(reply), ...asked })
      .send()
  }
  addFirstHook(root, 'onRequest', preflight)
  // The host's `OPTIONS *` may lie in any scope, this one included.
  for (const scope of scopesWithin(root).slice(1))
    if (!hooksOf(scope, 'onRequest').includes(preflight))
      addFirstHook(scope, 'onRequest', preflight)

  app.addHook('onSend', (request, reply, payload, done) => {
    const append = (name: string, value: string): void =>
      void reply.header(name, [reply.getHeader(name) ?? [], value].flat().join(', '))
    append('vary', 'Origin')
    if (isListed(request)) {
      reply.headers(allow(reply))
      append('access-control-expose-headers', 'WWW-Authenticate, Retry-After')
    }
    done(null, payload)
  })
}
