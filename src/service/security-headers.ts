import { IncomingMessage, ServerResponse, type OutgoingHttpHeaders } from 'node:http'
import { Socket } from 'node:net'
import helmet from 'helmet'

/**
 * Computes Helmet's headers once. They never vary, and @fastify/helmet would rebuild them for each
 * request.
 */
export function securityHeaders(issuer: string): OutgoingHttpHeaders {
  const setHeaders = helmet({
    // Swagger UI needs two exceptions. It fetches its token from Keycloak (`connectSrc`). It also
    // opens a login window, which passes the authorization code back (`crossOriginOpenerPolicy`).
    contentSecurityPolicy: {
      directives: { connectSrc: ["'self'", new URL(issuer).origin], upgradeInsecureRequests: null },
    },
    crossOriginOpenerPolicy: false,
  })
  const response = new ServerResponse(new IncomingMessage(new Socket()))
  setHeaders(response.req, response, () => undefined)
  return { ...response.getHeaders() }
}
