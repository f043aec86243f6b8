// @fastify/cors can be configured to run in a hook that comes after Realmgate's access check. A
// refusal would skip that hook. Preflight requests, which carry no credentials, would then fail,
// and refusals would lack the CORS headers that a page needs to read them.
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { hooksOf, parentOf } from './internals.js'

const LATE_HOOKS = ['preParsing', 'preValidation', 'preHandler', 'preSerialization'] as const

type CorsRequest = FastifyRequest & { corsPreflightEnabled?: boolean }

/** Whether @fastify/cors is registered in this Fastify scope or a parent. */
export const hasCors = (scope: FastifyInstance | undefined): boolean =>
  scope?.hasRequestDecorator('corsPreflightEnabled') === true

/**
 * Whether this is the `OPTIONS *` route that @fastify/cors declares in its scope. The handler of
 * that route only sends the reply.
 */
export function isCorsRoute(
  scope: FastifyInstance,
  { method, url }: { method: unknown; url: string | undefined },
): boolean {
  return (
    method === 'OPTIONS' &&
    url === `${scope.prefix}*` &&
    hasCors(scope) &&
    !hasCors(parentOf(scope))
  )
}

/**
 * Runs the hook of @fastify/cors immediately if it is configured to run after `onRequest`. No other
 * hook is run. Then calls `refuse`, unless the request was a preflight that got its response.
 */
export function runCorsBeforeRefusal(
  request: CorsRequest,
  reply: FastifyReply,
  refuse: () => void,
): void {
  const { server, headers } = request
  if (headers.origin === undefined) return refuse()
  // With the `preflightContinue` option of @fastify/cors, its hook does not send the reply, but
  // leaves that to the `OPTIONS *` route.
  const next = (): void => {
    if (request.corsPreflightEnabled && isCorsRoute(server, request.routeOptions)) reply.send()
    else refuse()
  }
  // `handleCors` is the function name that @fastify/cors gives its hook.
  const hook = LATE_HOOKS.flatMap((name) => hooksOf(server, name)).find(
    ({ name }) => name === 'handleCors',
  )
  if (!hook) return next()
  try {
    // preParsing and preSerialization hooks take a payload before their callback.
    const takesPayload = hook.length === 4
    Reflect.apply(
      hook,
      server,
      takesPayload ? [request, reply, undefined, next] : [request, reply, next],
    )
  } catch {
    // The CORS options may depend on data that a skipped hook would have loaded.
    refuse()
  }
}
