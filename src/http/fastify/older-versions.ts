// Fastify before 5.12.10 has three bugs that let a request skip a hook. These patches stay only while
// the newest NestJS 11 or 12 pins such a version.
import { STATUS_CODES, type IncomingMessage, type ServerResponse } from 'node:http'
import type { FastifyInstance, FastifyReply } from 'fastify'
import { isObject } from '../../lib/json.js'
import { assertInternal } from './self-test.js'
import { privateField } from './internals.js'

/**
 * The supported Fastify versions. This must match `peerDependencies` in package.json. The minimum
 * is 5.10 because the logging of the standalone API (`realmgate serve`) needs that version.
 */
export const FASTIFY_VERSIONS = '^5.10.0'

/**
 * Whether the app's Fastify is older than 5.12.`patch`, or is a prerelease. Fastify also loads the
 * plugin on a prerelease of its next major version, which may have been branched off before the fix.
 */
function mayLackFix({ version }: FastifyInstance, patch: number): boolean {
  const [, minor = 0, ownPatch = 0] = /^5\.(\d+)\.(\d+)$/.exec(version)?.map(Number) ?? []
  return minor < 12 || (minor === 12 && ownPatch < patch)
}

export function patchOlderFastify(app: FastifyInstance): void {
  if (mayLackFix(app, 10)) patchReplyThen(app)
  if (mayLackFix(app, 8)) {
    patchCallNotFound(app)
    patchBadUrlHandling(app)
  }
}

/** Returns Fastify's own implementation of a reply method. Stops the boot if it is not found. */
function replyMethod<Name extends 'then' | 'callNotFound'>(
  app: FastifyInstance,
  name: Name,
): FastifyReply[Name] {
  const method = (privateField(app, 'fastify.Reply') as { prototype?: FastifyReply } | undefined)
    ?.prototype?.[name]
  assertInternal(app, typeof method === 'function', `reply.${name}`)
  return method as FastifyReply[Name]
}

/**
 * Whether a request stores its route context under the private symbol that `patchCallNotFound`
 * reads. It finds out by constructing a dummy request.
 */
function canReadRouteContext(app: FastifyInstance): boolean {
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

/**
 * Patches GHSA-xf8g-mcp2-r5vm. If a hook catches an access error and returns `reply`, and the
 * client then disconnects, Fastify treats the hook as finished and runs the handler. With the
 * patch, `reply` resolves only if a response was sent.
 */
function patchReplyThen(app: FastifyInstance): void {
  const then = replyMethod(app, 'then')
  app.decorateReply(
    'then',
    function (this: FastifyReply, fulfilled: () => void, rejected: (error: Error) => void) {
      then.call(this, () => this.sent && fulfilled(), rejected)
    },
  )
}

/**
 * Patches GHSA-gm8r-x7h4-fm5r. Each route has a copy of its not-found handler's context. The copy
 * may have been made before that handler got its hooks, so `reply.callNotFound()` would skip them.
 * The patch updates the copy's preHandlers before each such call.
 */
function patchCallNotFound(app: FastifyInstance): void {
  const callNotFound = replyMethod(app, 'callNotFound')
  assertInternal(app, canReadRouteContext(app), "a request's route")
  app.addHook('onReady', async () => {
    const handler = privateField(app, 'fastify.404ContextKey')
    assertInternal(app, isObject(handler), 'the not-found handler')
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

/**
 * Responds with an error to a malformed URL. Suppose that a request's URL cannot be decoded, and
 * that no route uses its method. Without this patch, the request reaches a not-found handler, and
 * no hook runs.
 */
function patchBadUrlHandling(app: FastifyInstance): void {
  const respondWith =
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
  assertInternal(app, 'onBadUrl' in router, 'the router of unmatched URLs')
  Object.assign(router, {
    onBadUrl: respondWith(400, 'FST_ERR_BAD_URL'),
    onMaxParamLength: respondWith(414, 'FST_ERR_MAX_PARAM_LENGTH'),
  })
}
