// Connects Fastify's hooks to the route table and the gate.
import type { FastifyInstance, RouteOptions } from 'fastify'
import { Refusal, RefusalWithHint } from '../refusal.js'
import { setChallenge } from './challenge.js'
import { holdEarlyResponses, type HookDeps } from './early-responses/index.js'
import { addFirstHook, hooksOf, trackWrappedHooks } from './fastify/internals.js'
import { GUARD_RUNNER } from './guards.js'
import { copyHooks, type RouteHooks } from './find-guards.js'

/**
 * The function name of the gate's preHandler, used to find it among the hooks of a Fastify scope.
 * It must match the function in `addHooks`.
 */
export const GATE_PRE_HANDLER = 'realmgatePreHandler'

export function addHooks(app: FastifyInstance, deps: HookDeps): void {
  const { gate, routeTable, challengeSetup } = deps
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
      gate.markValidated(request, reply)
      done()
    })
  }
  app.addHook('preHandler', function realmgatePreHandler(request, reply, done) {
    gate.preHandler(request, reply, done)
  })
  // The status and the challenge are set before the app's error handler runs, so that a custom one
  // keeps them. Whatever that handler sends, even with 200, is not held back, except after
  // Fastify's `handlerTimeout`: a hook is then still running, and may respond first.
  app.addHook('onError', (request, reply, error, done) => {
    if (error.code !== 'FST_ERR_HANDLER_TIMEOUT') gate.markExempt(gate.stateOf(request, reply))
    if (error instanceof RefusalWithHint) error.removeHint()
    if (error instanceof Refusal) setChallenge(reply, error, challengeSetup)
    done()
  })
  holdEarlyResponses(app, deps)
}
