// CORS preflights carry no credentials, and @fastify/cors can be set to answer them in a hook that comes after ours.
import type { FastifyInstance, FastifyRequest, preHandlerHookHandler } from 'fastify'
import { hooksOf, parentOf } from './scopes.js'

const HOOK_AFTER_CORS = Symbol('realmgate.hookAfterCors')

export const hasCors = (scope: FastifyInstance | undefined): boolean => scope?.hasRequestDecorator('corsPreflightEnabled') === true

const hasEarlyCors = (scope: FastifyInstance): boolean => hooksOf(scope, 'onRequest').some(({ name }) => name === 'handleCors')

/** Whether @fastify/cors has put its answer to a preflight on the reply. */
export const corsHasAnswered = (request: FastifyRequest & { corsPreflightEnabled?: boolean }): boolean =>
  request.corsPreflightEnabled === true

/** Whether this is a preflight that @fastify/cors has yet to see. */
export function awaitsCors(request: FastifyRequest): boolean {
  const { method, headers, server } = request
  if (method !== 'OPTIONS' || headers.origin === undefined || headers['access-control-request-method'] === undefined) return false
  const hasBody = headers['transfer-encoding'] !== undefined || (headers['content-length'] ?? '0') !== '0'
  return !hasBody && headers.authorization === undefined && hasCors(server) && !hasEarlyCors(server) && !corsHasAnswered(request)
}

/** Whether this is the `OPTIONS *` that @fastify/cors declares in its own scope, whose handler only sends the reply. */
export function isCorsRoute(scope: FastifyInstance, { method, url }: { method: unknown; url: string | undefined }): boolean {
  return method === 'OPTIONS' && url === `${scope.prefix}*` && hasCors(scope) && !hasCors(parentOf(scope))
}

/** For a @fastify/cors that is being registered after us. */
export function addHookAfterCors(scope: FastifyInstance, hook: preHandlerHookHandler): void {
  scope.after(() => {
    if (!hasEarlyCors(scope) && !hasHookAfterCors(scope)) scope.addHook('preHandler', hook).decorate(HOOK_AFTER_CORS, true)
  })
}

export const hasHookAfterCors = (scope: FastifyInstance): boolean => scope.hasDecorator(HOOK_AFTER_CORS)
