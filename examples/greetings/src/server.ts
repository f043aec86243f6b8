import closeWithGrace from 'close-with-grace'
import Fastify, { type FastifyRequest } from 'fastify'
import { greetings } from './app.js'
import { openEmbedded, openPostgres } from './database.js'
import { migrate } from './migrate.js'
import { sendNotFound } from './not-found.js'
import { prefixOf, readSettings } from './settings.js'

try {
  const settings = readSettings()
  // Without the query, which holds the authorization code at the callback.
  const req = ({ method, url }: FastifyRequest): { method: string; url?: string } => ({
    method,
    url: url.split('?')[0],
  })
  const prefix = prefixOf(settings)
  const app = Fastify({
    logger: { level: settings.LOG_LEVEL, serializers: { req } },
    // This fits 280 of the longest emoji, even as JSON escapes.
    bodyLimit: 32 * 1024,
    // The router cannot read the address, for example because of a stray percent sign.
    frameworkErrors: (_error, request, reply) => void sendNotFound(request, reply, prefix),
    // A proxy may strip the prefix or not.
    rewriteUrl: ({ url = '/' }) => (url.startsWith(`${prefix}/`) ? url.slice(prefix.length) : url),
  })
  const database =
    settings.DATABASE_URL === undefined
      ? await openEmbedded(settings.DATA_FOLDER)
      : openPostgres(settings.DATABASE_URL, ({ message }) =>
          app.log.warn({ problem: message }, 'Lost a database connection'),
        )
  app.addHook('onClose', () => database.close())
  await migrate(database)
  await app.register(greetings, { settings, database })
  await app.listen({ host: settings.HOST, port: settings.PORT })
  closeWithGrace({ delay: 10_000 }, async ({ err }) => {
    if (err) app.log.error({ err }, 'Shutting down')
    await app.close()
  })
} catch (error) {
  const { message, code } = error as NodeJS.ErrnoException
  console.error(`greetings: ${message || code}`)
  process.exit(1)
}
