import { fileURLToPath } from 'node:url'
import helmet from '@fastify/helmet'
import fastifyStatic from '@fastify/static'
import { createClient } from '@redis/client'
import type { FastifyError, FastifyInstance } from 'fastify'
import realmgate, { isRefusal, type RevocationStore } from 'fastify-realmgate'
import browser from 'fastify-realmgate/browser'
import { redisStore } from 'fastify-realmgate/redis'
import type { Database } from './database.js'
import { greetingRoutes } from './greetings.js'
import { sendNotFound } from './not-found.js'
import { problem } from './problem.js'
import { profileOf, profileRoutes } from './profiles.js'
import { prefixOf, type Settings } from './settings.js'

const CLIENT_ID = 'greetings'
const SELF = ["'self'"]
const NONE = ["'none'"]

/** The app starts without Redis, and signed-in users get 503 until it is there. */
function connectRedis(app: FastifyInstance, url: string): RevocationStore {
  const client = createClient({ url }).on('error', ({ message }: Error) =>
    app.log.debug({ problem: message }, 'Redis is unavailable'),
  )
  client.connect().catch(() => undefined)
  app.addHook('onClose', async () => client.destroy())
  return redisStore(client, { keyPrefix: 'greetings:' })
}

export async function greetings(
  app: FastifyInstance,
  { settings, database }: { settings: Settings; database: Database },
): Promise<void> {
  await app.register(helmet, {
    contentSecurityPolicy: {
      useDefaults: false,
      directives: {
        defaultSrc: NONE,
        scriptSrc: SELF,
        styleSrc: SELF,
        imgSrc: SELF,
        connectSrc: SELF,
        // Browsers apply this to each redirect after a form, and a sign-out goes through Keycloak
        // and the user's identity provider.
        formAction: [
          ...SELF,
          new URL(settings.KEYCLOAK_ISSUER).origin,
          ...settings.IDENTITY_PROVIDER_ORIGINS,
        ],
        baseUri: NONE,
        frameAncestors: NONE,
        // With this, the browser itself refuses to take text as HTML.
        requireTrustedTypesFor: ["'script'"],
      },
    },
  })
  await app.register(realmgate, {
    issuer: settings.KEYCLOAK_ISSUER,
    internalUrl: settings.KEYCLOAK_INTERNAL_URL,
    audience: CLIENT_ID,
    logoutClients: [CLIENT_ID],
    // A disabled user, or a removed role, counts within three seconds.
    watch: settings.KEYCLOAK_WATCH,
    introspection: { clientId: CLIENT_ID, clientSecret: settings.KEYCLOAK_CLIENT_SECRET },
    revocation: {
      store: settings.REDIS_URL === undefined ? undefined : connectRedis(app, settings.REDIS_URL),
    },
    // The page and its files.
    rules: [
      { path: '/', access: 'public' },
      { path: '/*', access: 'public' },
    ],
  })
  await app.register(browser, {
    clientId: CLIENT_ID,
    clientSecret: settings.KEYCLOAK_CLIENT_SECRET,
    appUrl: settings.PUBLIC_URL ?? `http://localhost:${settings.PORT}`,
    cookieSecrets: settings.COOKIE_SECRETS,
  })
  await app.register(fastifyStatic, {
    root: fileURLToPath(new URL('../public', import.meta.url)),
    wildcard: false,
  })
  app.setNotFoundHandler({ config: { access: 'public' } }, async (request, reply) => {
    const prefix = prefixOf(settings)
    // The page's addresses are relative, so its own must end in a slash.
    if (request.url.split('?')[0] === prefix) return reply.redirect(`${prefix}/`)
    return sendNotFound(request, reply, prefix)
  })
  app.setErrorHandler<FastifyError>(async (error, request, reply) => {
    if (isRefusal(error) || (error.statusCode ?? 500) < 500) throw error
    // The database's own words are for the log.
    request.log.error({ err: error }, 'The request failed')
    return reply.code(503).send({
      statusCode: 503,
      error: 'Service Unavailable',
      message: 'Something went wrong on our side',
    })
  })

  await app.register(
    async (api) => {
      api.decorateRequest('profile', null)
      api.addHook('preHandler', async (request, reply) => {
        reply.header('cache-control', 'no-store')
        const { principal, headers } = request
        if (!principal) return
        // All tabs share one cookie, so the page says which user it believes to be signed in.
        if ((headers['expected-subject'] ?? principal.subject) !== principal.subject) {
          throw problem(409, 'Someone else has signed in from another tab', 'user_changed')
        }
        request.profile = await profileOf(database, principal)
      })
      await api.register(greetingRoutes, { database })
      await api.register(profileRoutes, { database })
    },
    { prefix: '/api' },
  )
}
