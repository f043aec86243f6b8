import { IncomingMessage, ServerResponse, type OutgoingHttpHeaders } from 'node:http'
import { Socket } from 'node:net'
import helmet from 'helmet'

/** Helmet's headers, worked out once. They never vary, and @fastify/helmet would build them anew for each request. */
export function securityHeaders(issuer: string): OutgoingHttpHeaders {
  const setHeaders = helmet({
    // Swagger UI fetches its token from Keycloak, and gets the code from a window that it opened.
    contentSecurityPolicy: {
      directives: { connectSrc: ["'self'", new URL(issuer).origin], upgradeInsecureRequests: null },
    },
    crossOriginOpenerPolicy: false,
  })
  const response = new ServerResponse(new IncomingMessage(new Socket()))
  setHeaders(response.req, response, () => undefined)
  return { ...response.getHeaders() }
}
