// What the docs' fragments take for granted.
import type {} from '@fastify/websocket'
import type * as fastify from 'fastify'
import type * as main from 'fastify-realmgate'
import type * as testing from 'fastify-realmgate/testing'

declare global {
  type FastifyRequest<Route extends fastify.RouteGenericInterface> = fastify.FastifyRequest<Route>
  const Fastify: typeof fastify.default
  const app: fastify.FastifyInstance
  const handler: () => Promise<string>
  const realmgate: typeof main.default
  const browser: typeof import('fastify-realmgate/browser').default
  const isRefusal: typeof main.isRefusal,
    requireAccess: typeof main.requireAccess,
    requireRole: typeof main.requireRole
  const startTestIssuer: typeof testing.startTestIssuer
  const startKeycloak: typeof testing.startKeycloak
  const testIssuer: testing.TestIssuer
  const client: ReturnType<typeof import('redis').createClient>
  const isCustomer: (name: string) => Promise<boolean>
  const issuer: string,
    staff: string,
    customers: string,
    audience: string,
    token: string,
    url: string,
    appUrl: string
  const clientId: string, clientSecret: string, secret: string, key: string, cert: string
  const logoutClients: string[], cookieSecrets: string[]
}
