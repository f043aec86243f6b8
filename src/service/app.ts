// The service is the standalone API behind `realmgate serve` and `realmgate dev`.
import cors from '@fastify/cors'
import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import realmgate, { type RealmgateOptions, type RealmOptions, type Rule } from '../index.js'
import demoRoutes, { rules as demoRules } from './demo-routes.js'
import { DOCS_PATH, registerDocs, type DevSignIn } from './docs.js'
import { PROBE_PATHS, probes } from './probes.js'
import { createProxyFetch } from './proxy.js'
import { securityHeaders } from './security-headers.js'
import type { ServiceSettings } from './settings.js'

/** Fits a token at its limit of 32 KiB, plus 32 KiB for a DPoP proof and the other headers. */
export const MAX_HEADER_BYTES = 64 * 1024

const PUBLIC_DOCS: Rule = { path: `${DOCS_PATH}/**`, access: 'public' }

export type Credential = Omit<NonNullable<RealmOptions['introspection']>, 'clientId'>

/** The exports of a module for `--routes`. */
export interface RoutesModule {
  default: FastifyPluginAsync
  rules: readonly Rule[]
}

export interface ServiceOptions {
  settings: ServiceSettings
  /** The credential from the file that the settings name, if they name one. */
  fileCredential?: Credential
  /** Default: the demo's routes. */
  routes?: RoutesModule
  /** Set only under `realmgate dev`. */
  dev?: DevSignIn
  /** Extra options for the realmgate plugin, from the process that runs the service. */
  pluginOptions?: Partial<RealmgateOptions>
}

/** The service as a Fastify plugin. `server.ts` owns the process. */
export const service = fastifyPlugin(async (app: FastifyInstance, options: ServiceOptions) => {
  const { settings, fileCredential, routes, dev, pluginOptions } = options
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
  const credential = clientSecret ? { clientSecret } : fileCredential
  await app.register(realmgate, {
    issuer: settings.KEYCLOAK_ISSUER,
    audience: settings.KEYCLOAK_AUDIENCE,
    authorizedParties: settings.KEYCLOAK_AUTHORIZED_PARTIES,
    internalUrl: settings.KEYCLOAK_INTERNAL_URL,
    // The first audience is the API's own client. The list is never empty.
    introspection: credential && { clientId: settings.KEYCLOAK_AUDIENCE[0] ?? '', ...credential },
    fetch: pluginOptions?.fetch ?? (await createProxyFetch(settings.KEYCLOAK_PROXY_URL)),
    logoutClients: settings.KEYCLOAK_LOGOUT_CLIENTS,
    watch: settings.KEYCLOAK_WATCH,
    resourceUrl: settings.PUBLIC_URL,
    rules: routes ? withServiceRules(routes.rules) : [...demoRules, PUBLIC_DOCS],
    ...pluginOptions,
  })
  await registerDocs(app, { issuer: settings.KEYCLOAK_ISSUER, isDemo: !routes, dev })
  // The routes have a scope of their own, so that their hooks never reach the probes or the docs.
  let routeCount = 0
  await app.register(async (scope) => {
    scope.addHook('onRoute', ({ url }) => {
      assertNotUnderDocs(url)
      routeCount++
    })
    await scope.register(routes?.default ?? demoRoutes)
  })
  if (routeCount === 0) {
    throw new Error(
      'it declares no route on the instance that it is given. A module that builds its own instance is for --app',
    )
  }
  await app.register(probes)
  setNotFoundHandlerUnlessSet(app)
})

/**
 * The probes and the docs stay public under a broad rule of the module, such as one for `/**`. Only
 * the module's own rule for exactly `/docs/**` replaces that of the service.
 */
const withServiceRules = (rules: readonly Rule[]): Rule[] => [
  ...rules,
  ...PROBE_PATHS.map((path): Rule => ({ path, access: 'public', override: true })),
  ...(rules.some((rule) => (rule as Rule | undefined)?.path === PUBLIC_DOCS.path)
    ? []
    : [{ ...PUBLIC_DOCS, override: true }]),
]

/** The rule that opens Swagger UI would open such a route too. */
function assertNotUnderDocs(url: string): void {
  if (!`${url}/`.startsWith(`${DOCS_PATH}/`)) return
  throw new Error(
    `realmgate: the route ${url} is under ${DOCS_PATH}, which the service keeps public for Swagger UI. Give it another path.`,
  )
}

/** Fastify's default handler logs the whole URL, and some clients put tokens in the query string. */
function setNotFoundHandlerUnlessSet(app: FastifyInstance): void {
  try {
    app.setNotFoundHandler(async (_request, reply) =>
      reply
        .code(404)
        .send({ statusCode: 404, error: 'Not Found', message: 'There is no such route' }),
    )
  } catch (error) {
    if (!/already set/.test((error as Error).message)) throw error
  }
}
