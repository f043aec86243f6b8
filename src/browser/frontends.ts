import type { FastifyInstance } from 'fastify'

/**
 * Lets the listed origins call with credentials. @fastify/cors can be registered only once in a scope, and that once is
 * the host's; this works with it or without it, and changes nothing for other origins.
 */
export function allowFrontends(app: FastifyInstance, origins: readonly string[]): void {
  app.addHook('onRequest', ({ method, headers }, reply, done) => {
    const wanted = headers['access-control-request-method']
    if (method !== 'OPTIONS' || wanted === undefined || !origins.includes(headers.origin ?? '')) return done()
    reply
      .code(204)
      .headers({ 'access-control-allow-methods': wanted, 'access-control-allow-headers': headers['access-control-request-headers'] ?? '' })
      .send()
  })
  app.addHook('onSend', ({ headers: { origin = '' } }, reply, payload, done) => {
    const append = (name: string, value: string): void => void reply.header(name, [reply.getHeader(name) ?? [], value].flat().join(', '))
    append('vary', 'Origin')
    if (origins.includes(origin)) {
      reply.headers({ 'access-control-allow-origin': origin, 'access-control-allow-credentials': 'true' })
      append('access-control-expose-headers', 'WWW-Authenticate, Retry-After')
    }
    done(null, payload)
  })
}
