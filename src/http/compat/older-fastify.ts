// NestJS pins a Fastify that still has three ways to skip a hook. In the plugin's scope, each is closed as Fastify has closed it since.
import { STATUS_CODES, type IncomingMessage, type ServerResponse } from 'node:http'
import type { FastifyInstance, FastifyReply } from 'fastify'
import { isObject } from '../../lib/json.js'
import { requireInternal } from '../boot-checks/fastify-self-test.js'
import { privateField } from './fastify-internals.js'

/** The same as in package.json. The service's log needs 5.10. */
export const FASTIFY_VERSIONS = '^5.10.0'

/** Fastify loads us on a prerelease of its next major version, which may have branched off before a fix. */
const mayLackFix = ({ version }: FastifyInstance, fixedIn: string): boolean =>
  !/^\d+\.\d+\.\d+$/.test(version) || version.localeCompare(fixedIn, 'en', { numeric: true }) < 0

export function patchOlderFastify(app: FastifyInstance): void {
  if (mayLackFix(app, '5.12.10')) stopAtDisconnect(app)
  if (mayLackFix(app, '5.12.8')) {
    keepNotFoundHooks(app)
    refuseBadUrls(app)
  }
}

function replyMethod<Name extends 'then' | 'callNotFound'>(
  app: FastifyInstance,
  name: Name,
): FastifyReply[Name] {
  const method = (privateField(app, 'fastify.Reply') as { prototype?: FastifyReply } | undefined)
    ?.prototype?.[name]
  requireInternal(app, typeof method === 'function', `reply.${name}`)
  return method as FastifyReply[Name]
}

/** Whether a request holds its route's context under the name that we know. */
function findsRouteContext(app: FastifyInstance): boolean {
  const Request = privateField(app, 'fastify.Request')
  const context = {}
  return (
    typeof Request === 'function' &&
    privateField(
      Reflect.construct(Request, ['', {}, {}, {}, app.log, context]),
      'fastify.context',
    ) === context
  )
}

/** GHSA-xf8g-mcp2-r5vm: a hook catches a guard's refusal and returns `reply`, the client hangs up, and the handler runs. */
function stopAtDisconnect(app: FastifyInstance): void {
  const then = replyMethod(app, 'then')
  app.decorateReply(
    'then',
    function (this: FastifyReply, fulfilled: () => void, rejected: (error: Error) => void) {
      then.call(this, () => this.sent && fulfilled(), rejected)
    },
  )
}

/** GHSA-gm8r-x7h4-fm5r: each route has a copy of its not-found handler, which may be from before that had its hooks. */
function keepNotFoundHooks(app: FastifyInstance): void {
  const callNotFound = replyMethod(app, 'callNotFound')
  requireInternal(app, findsRouteContext(app), "a request's route")
  app.addHook('onReady', async () => {
    const handler = privateField(app, 'fastify.404ContextKey')
    requireInternal(app, isObject(handler), 'the not-found handler')
  })
  app.decorateReply('callNotFound', function (this: FastifyReply) {
    const copy = privateField(
      privateField(this.request, 'fastify.context'),
      'fastify.404ContextKey',
    )
    const original = privateField(this.server, 'fastify.404ContextKey')
    if (isObject(copy) && isObject(original)) copy.preHandler = original.preHandler
    return callNotFound.call(this)
  })
}

/** A URL that cannot be decoded, sent with a method that has no route, goes to a not-found handler with no hook before it. */
function refuseBadUrls(app: FastifyInstance): void {
  const answer =
    (statusCode: number, code: string) =>
    (_path: string, _request: IncomingMessage, response: ServerResponse) => {
      const body = JSON.stringify({
        error: STATUS_CODES[statusCode],
        code,
        message: 'The URL is not valid',
        statusCode,
      })
      response.writeHead(statusCode, { 'content-type': 'application/json' }).end(body)
    }
  const { router = {} } = (privateField(app, 'fastify.404') ?? {}) as { router?: object }
  requireInternal(app, 'onBadUrl' in router, 'the router of unmatched URLs')
  Object.assign(router, {
    onBadUrl: answer(400, 'FST_ERR_BAD_URL'),
    onMaxParamLength: answer(414, 'FST_ERR_MAX_PARAM_LENGTH'),
  })
}
