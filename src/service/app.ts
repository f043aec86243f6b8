// The service is the standalone API behind `realmgate serve` and `realmgate dev`.
import cors from '@fastify/cors'
import type { FastifyInstance } from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import realmgate, { type RealmgateOptions, type RealmOptions } from '../index.js'
import { registerDocs } from './docs.js'
import { createProxyFetch } from './proxy.js'
import { routes } from './routes.js'
import { securityHeaders } from './security-headers.js'
import type { ServiceSettings } from './settings.js'

/** Fits a token at its limit of 32 KiB, plus 32 KiB for a DPoP proof and the other headers. */
export const MAX_HEADER_BYTES = 64 * 1024

export type Credential = Omit<NonNullable<RealmOptions['introspection']>, 'clientId'>

export interface ServiceOptions {
  settings: ServiceSettings
  /** The credential from the file that the settings name, if they name one. */
  fileCredential?: Credential
  /** The test issuer's users, under `realmgate dev` only. Swagger UI then names them. */
  demoUsers?: readonly string[]
  /** Extra options for the realmgate plugin, from the process that runs the service. */
  pluginOptions?: Partial<RealmgateOptions>
}

/** The service as a Fastify plugin. `server.ts` owns the process. */
export const service = fastifyPlugin(async (app: FastifyInstance, options: ServiceOptions) => {
  const { settings, fileCredential, demoUsers, pluginOptions } = options
  const headers = securityHeaders(settings.KEYCLOAK_ISSUER)
  app.addHook('onRequest', (_request, reply, done) => {
    reply.headers(headers)
    done()
  })
  if (settings.CORS_ORIGINS) {
    await app.register(cors, {
      origin: settings.CORS_ORIGINS,
      methods: ['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE'],
      exposedHeaders: ['WWW-Authenticate', 'Retry-After'],
    })
  }
  const { KEYCLOAK_CLIENT_SECRET: clientSecret } = settings
  if (clientSecret && settings.KEYCLOAK_CLIENT_SECRET_FILE) warnOfIgnoredFile(app)
  const credential = clientSecret ? { clientSecret } : fileCredential
  await app.register(realmgate, {
    issuer: settings.KEYCLOAK_ISSUER,
    audience: settings.KEYCLOAK_AUDIENCE,
    internalUrl: settings.KEYCLOAK_INTERNAL_URL,
    // The first audience is the API's own client. The list is never empty.
    introspection: credential && { clientId: settings.KEYCLOAK_AUDIENCE[0] ?? '', ...credential },
    fetch: pluginOptions?.fetch ?? (await createProxyFetch(settings.KEYCLOAK_PROXY_URL)),
    logoutClients: settings.KEYCLOAK_LOGOUT_CLIENTS,
    watch: settings.KEYCLOAK_WATCH,
    resourceUrl: settings.PUBLIC_URL,
    // Each rule sets the access for the routes that match its path. The routes that need a role
    // also have a `requireRole` preHandler. The rules protect a new route if that preHandler is
    // forgotten.
    rules: [
      { path: '/admin/**', access: { role: 'ADMIN' } },
      { path: '/super-admin/**', access: { role: 'SUPER_ADMIN' } },
      { path: '/docs/**', access: 'public' },
    ],
    ...pluginOptions,
  })
  // Fastify's default 404 handler logs the whole URL, and some clients put tokens in the query
  // string.
  app.setNotFoundHandler(async (_request, reply) =>
    reply
      .code(404)
      .send({ statusCode: 404, error: 'Not Found', message: 'There is no such route' }),
  )
  await registerDocs(app, settings.KEYCLOAK_ISSUER, demoUsers)
  await app.register(routes)
})

function warnOfIgnoredFile(app: FastifyInstance): void {
  const code = 'REALMGATE_SECRET_FILE_IGNORED'
  const message = 'KEYCLOAK_CLIENT_SECRET_FILE is ignored, because KEYCLOAK_CLIENT_SECRET is set'
  const hint = 'Unset one of them.'
  app.log.warn({ warning: code, hint }, `realmgate: ${message}`)
  process.emitWarning(`${message}. ${hint}`, { type: 'RealmgateWarning', code })
}
