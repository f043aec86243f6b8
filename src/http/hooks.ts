// Connects the gate and the route table to Fastify's lifecycle hooks.
import type { FastifyInstance, RouteOptions } from 'fastify'
import { addFirstHook, hooksOf, trackWrappedHooks } from './compat/fastify-internals.js'
import type { Gate } from './gate.js'
import { GUARD_RUNNER } from './guards.js'
import { copyHooks, type RouteHooks } from './find-guards.js'
import type { RouteTable } from './route-table.js'

/**
 * The function name of the gate's preHandler, used to find it among a scope's hooks. It must match
 * the function in `addHooks`.
 */
export const GATE_PRE_HANDLER = 'realmgatePreHandler'

export function addHooks(app: FastifyInstance, gate: Gate, routeTable: RouteTable): void {
  app.decorate(GUARD_RUNNER, gate)
  trackWrappedHooks(app)
  // The first `onRoute` hook sees a route's guards before a tracer wraps them.
  const declaredHooks = new WeakMap<RouteOptions, RouteHooks>()
  addFirstHook(app, 'onRoute', (route) => {
    declaredHooks.set(route, copyHooks(route))
  })
  app.addHook('onRoute', function (route) {
    routeTable.add(route, this, declaredHooks.get(route) ?? copyHooks(route))
  })
  // Access is checked in preParsing. onRequest is too early, because CORS and rate limiting must
  // run first whatever the order of registration. preHandler is too late, because the body would be
  // read first.
  app.addHook('preParsing', (request, reply, _payload, done) =>
    gate.preParsing(request, reply, done),
  )
  if (hooksOf(app, 'preHandler').length > 0) {
    addFirstHook(app, 'preHandler', (request, reply, done) => {
      gate.afterValidation(request, reply)
      done()
    })
  }
  app.addHook('preHandler', function realmgatePreHandler(request, reply, done) {
    gate.preHandler(request, reply, done)
  })
  app.addHook('onSend', (request, reply, payload, done) =>
    gate.onSend(request, reply, payload, done),
  )
  app.addHook('onError', (request, reply, error, done) => {
    gate.onError(request, reply, error)
    done()
  })
}
