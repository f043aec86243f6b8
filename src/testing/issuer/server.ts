// The test issuer's HTTP server. Whoever reaches it can sign in as anyone, so it serves only
// programs and pages on this machine.
import Fastify, { type FastifyInstance, type FastifyReply, type FastifyRequest } from 'fastify'
import { messageOf, show } from '../../lib/show.js'
import { isLoopback } from '../../lib/url.js'
import { clientRoutes } from './client-routes.js'
import { eventRoutes } from './event-routes.js'
import { OAuthError } from './oauth-error.js'
import { pageRoutes } from './page-routes.js'
import { sendMessagePage } from './pages.js'
import type { IssuerState, StateOf } from './state.js'

/** `states` has the realms by name. Each has its URL, so they are added once the server listens. */
export function createServer(states: ReadonlyMap<string, IssuerState>): FastifyInstance {
  const stateOf: StateOf = ({ params }) => {
    const state = states.get((params as { realm: string }).realm)
    if (state) return state
    throw new OAuthError(
      404,
      'Realm does not exist',
      `The test issuer has only the realms ${show([...states.keys()])}`,
    )
  }
  const app = Fastify({ forceCloseConnections: true, routerOptions: { maxParamLength: 1000 } })
  app.addContentTypeParser(
    'application/x-www-form-urlencoded',
    { parseAs: 'string' },
    (_request, body, done) => done(null, new URLSearchParams(body as string)),
  )
  app.addHook('onRequest', async (request, reply) => {
    reply.headers({ 'cache-control': 'no-store', 'x-content-type-options': 'nosniff' })
    admitOnlyLoopback(request, reply)
    return request.method === 'OPTIONS' ? reply.code(204).send() : undefined
  })
  app.setErrorHandler(sendError)
  app.setNotFoundHandler(async ({ method, url }) => {
    throw new OAuthError(
      404,
      'not_supported',
      `The test issuer has no ${method} ${show(url.split('?')[0])}. It stands in only for the calls that Realmgate makes. For anything else, use startKeycloak or "realmgate dev --keycloak"`,
    )
  })
  for (const [prefix, declare] of [
    ['/realms/:realm', clientRoutes],
    ['/realms/:realm', pageRoutes],
    ['/admin/realms/:realm', eventRoutes],
  ] as const) {
    app.register(async (scope) => declare(scope, stateOf), { prefix })
  }
  return app
}

const isLoopbackUrl = (url: string): boolean => URL.canParse(url) && isLoopback(url)

/**
 * A site can point its own host name at 127.0.0.1 (DNS rebinding), which only `Host` shows. A page
 * on this machine, such as Swagger UI or a single-page app, gets CORS.
 */
function admitOnlyLoopback({ headers }: FastifyRequest, reply: FastifyReply): void {
  const { host = '', origin } = headers
  if (/[@/\\]/.test(host) || !isLoopbackUrl(`http://${host}`)) {
    throw new OAuthError(
      403,
      'access_denied',
      'The test issuer must be called as localhost or 127.0.0.1',
    )
  }
  if (origin === undefined) return
  if (!isLoopbackUrl(origin)) {
    throw new OAuthError(
      403,
      'access_denied',
      'The test issuer serves only pages on localhost or 127.0.0.1',
    )
  }
  reply.headers({
    'access-control-allow-origin': origin,
    'access-control-allow-credentials': 'true',
    'access-control-allow-headers': 'authorization, content-type, x-requested-with',
  })
}

function sendError(error: unknown, { headers }: FastifyRequest, reply: FastifyReply): FastifyReply {
  const { statusCode = 500 } = error as { statusCode?: number }
  const description = messageOf(error)
  reply.code(statusCode)
  if (headers.accept?.includes('text/html')) {
    return sendMessagePage(reply, 'This request was refused', description)
  }
  const fallback = statusCode < 500 ? 'invalid_request' : 'server_error'
  const code = error instanceof OAuthError ? error.error : fallback
  return reply.send({ error: code, error_description: description })
}
