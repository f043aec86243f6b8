// Connects Fastify's lifecycle hooks to the gate and the route table. The route table holds the
// access checks of each route, and the gate runs them for each request.
import type { FastifyInstance, RouteOptions } from 'fastify'
import {
  addFirstHook,
  beforeHooksOfRoutes,
  beforeNotFoundHandlers,
  hooksOf,
  trackWrappedHooks,
} from './fastify/internals.js'
import type { Gate } from './gate.js'
import { GUARD_RUNNER, requirementOf } from './guards.js'
import { copyHooks, type RouteHooks } from './find-guards.js'
import type { RouteTable } from './route-table.js'

/**
 * The function name of the gate's preHandler, used to find it among the hooks of a Fastify scope.
 * It must match the function in `addHooks`.
 */
export const GATE_PRE_HANDLER = 'realmgatePreHandler'

/** Only a hook that is not ours can respond early, so a route without one is spared that work. */
const mayRespondEarly = (hook: { name: string }): boolean =>
  !requirementOf(hook) && !/^(bound )?realmgatePre(Parsing|Handler)$/.test(hook.name)

export function addHooks(app: FastifyInstance, gate: Gate, routeTable: RouteTable): void {
  // A guard (a `requireRole` or `requireAccess` hook) finds the gate through this decorator.
  app.decorate(GUARD_RUNNER, gate)
  trackWrappedHooks(app)
  // A tracer such as @fastify/otel wraps a route's hooks in its own `onRoute` hook, which hides the
  // guards among them. So the route's hooks are copied before any other `onRoute` hook runs.
  const declaredHooks = new WeakMap<RouteOptions, RouteHooks>()
  addFirstHook(app, 'onRoute', (route) => {
    declaredHooks.set(route, copyHooks(route))
  })
  app.addHook('onRoute', function (route) {
    routeTable.add(route, this, declaredHooks.get(route) ?? copyHooks(route))
  })
  // Access is checked in preParsing. onRequest is too early, because CORS and rate limiting must
  // run before the access checks, whatever the order of registration. preHandler is too late,
  // because the body has been read by then.
  app.addHook('preParsing', function realmgatePreParsing(request, reply, _payload, done) {
    gate.preParsing(request, reply, done)
  })
  // The app's earlier preHandlers run before the gate's, and may run a guard or send a response.
  // The gate must already know by then that Fastify has validated the request.
  if (hooksOf(app, 'preHandler').length > 0) {
    addFirstHook(app, 'preHandler', (request, reply, done) => {
      gate.afterValidation(request, reply)
      done()
    })
  }
  app.addHook('preHandler', function realmgatePreHandler(request, reply, done) {
    gate.preHandler(request, reply, done)
  })
  app.addHook('onReady', async () => {
    beforeNotFoundHandlers(app, (request) => gate.beforeNotFoundHandler(request))
    beforeHooksOfRoutes(app, mayRespondEarly, (request, reply, done) => {
      gate.onRequest(request, reply)
      done()
    })
  })
  app.addHook('onSend', (request, reply, payload, done) =>
    gate.onSend(request, reply, payload, done),
  )
  app.addHook('onError', (request, reply, error, done) => {
    gate.onError(request, reply, error)
    done()
  })
}
