// @fastify/cors can be set to run in a hook that comes after ours. A refusal would then keep it from answering a
// preflight, which carries no credentials, and from adding the headers that let a page read the refusal.
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { hooksOf, parentOf } from './fastify-internals.js'

const LATE_HOOKS = ['preParsing', 'preValidation', 'preHandler', 'preSerialization'] as const

type CorsRequest = FastifyRequest & { corsPreflightEnabled?: boolean }

export const hasCors = (scope: FastifyInstance | undefined): boolean =>
  scope?.hasRequestDecorator('corsPreflightEnabled') === true

/** Whether this is the `OPTIONS *` that @fastify/cors declares in its own scope, whose handler only sends the reply. */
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

/** Gives a late @fastify/cors, and no other hook, its turn now. `refuse` is called unless that answers a preflight. */
export function corsBeforeRefusal(
  request: CorsRequest,
  reply: FastifyReply,
  refuse: () => void,
): void {
  const { server, headers } = request
  if (headers.origin === undefined) return refuse()
  // With `preflightContinue`, it leaves the sending to its own route.
  const next = (): void =>
    request.corsPreflightEnabled && isCorsRoute(server, request.routeOptions)
      ? void reply.send()
      : refuse()
  const hook = LATE_HOOKS.flatMap((name) => hooksOf(server, name)).find(
    ({ name }) => name === 'handleCors',
  )
  if (!hook) return next()
  try {
    // Two of those hooks get a payload before their callback.
    Reflect.apply(
      hook,
      server,
      hook.length === 4 ? [request, reply, undefined, next] : [request, reply, next],
    )
  } catch {
    // Its options may come from data that another hook would have loaded.
    refuse()
  }
}
