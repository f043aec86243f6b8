// Ties the gate and the route table to Fastify's lifecycle.
import type { FastifyInstance, RouteOptions } from 'fastify'
import type { Gate } from './gate.js'
import { addHookAfterCors, isCorsRoute } from './preflight.js'
import { copyHooks, type RouteHooks } from './route-guards.js'
import { addFirstHook } from './scopes.js'

export function addHooks(app: FastifyInstance, gate: Gate): void {
  const declaredHooks = new WeakMap<RouteOptions, RouteHooks>()
  addFirstHook(app, 'onRoute', (route) => void declaredHooks.set(route, copyHooks(route)))
  app.addHook('onRoute', function (route) {
    gate.table.add(route, this, declaredHooks.get(route) ?? copyHooks(route))
    if (isCorsRoute(this, route)) addHookAfterCors(this, (request, reply, done) => gate.endPreflight(request, reply, done))
  })
  // Not onRequest: CORS and rate limiting must come first in any order of registration. Not preHandler: the body would be read first.
  app.addHook('preParsing', (request, reply, _payload, done) => gate.admit(request, reply, done))
  app.addHook('preHandler', (request, reply, done) => gate.finish(request, reply, done))
  app.addHook('onSend', (request, reply, payload, done) => gate.release(request, reply, payload, done))
  app.addHook('onError', (request, reply, error, done) => {
    gate.fail(request, reply, error)
    done()
  })
}
