import { STATUS_CODES } from 'node:http'
import closeWithGrace from 'close-with-grace'
import Fastify, { type FastifyInstance, type FastifyReply } from 'fastify'
import { MAX_HEADER_BYTES, service, type ServiceOptions } from './app.js'
import { LogOutput } from './log-output.js'
import { createLogger, createRequestLogger, OneLinePerRequest } from './log.js'
import { createProxyFetch } from './proxy.js'
import { connectRedis } from './redis.js'
import { SettingError } from './settings.js'

const REQUEST_TIMEOUT_MS = 30_000
export const SHUTDOWN_TIMEOUT_MS = 10_000
const IDLE_SWEEP_MS = 20

/** Runs the service until the process receives a stop signal. Requests in flight finish first. */
export async function runService(
  options: Omit<ServiceOptions, 'pluginOptions'>,
  onClose?: () => Promise<void>,
): Promise<FastifyInstance> {
  const { HOST, PORT, METRICS_PORT, LOG_LEVEL, REDIS_URL, KEYCLOAK_WATCH, KEYCLOAK_PROXY_URL } =
    options.settings
  const logOutput = new LogOutput()
  const app = Fastify({
    http: { maxHeaderSize: MAX_HEADER_BYTES },
    requestTimeout: REQUEST_TIMEOUT_MS,
    // Before Fastify 5.11.3, the default for this option also drops busy connections at shutdown.
    // The `preClose` hook below closes the idle connections.
    forceCloseConnections: false,
    loggerInstance: createLogger(LOG_LEVEL, logOutput),
    childLoggerFactory: createRequestLogger,
    logController: new OneLinePerRequest(),
    // Without this handler, Fastify logs nothing for a URL that it cannot decode. The response is
    // the same as Fastify's own.
    frameworkErrors: ({ statusCode = 400, code, message }, _request, reply: FastifyReply) =>
      void reply
        .code(statusCode)
        .send({ error: STATUS_CODES[statusCode], code, message, statusCode }),
  })
  const isWatchEnabled = KEYCLOAK_WATCH === true
  const metrics =
    METRICS_PORT === undefined
      ? undefined
      : (await import('./metrics.js')).createMetrics(
          isWatchEnabled,
          await createProxyFetch(KEYCLOAK_PROXY_URL),
          logOutput,
          () => app.realmgate.status(),
        )
  const redis = REDIS_URL === undefined ? undefined : await connectRedis(REDIS_URL, app.log)
  // `onClose` hooks run in reverse order, so Redis is still connected when the plugin publishes its
  // last revocations.
  app.addHook('onClose', async () => {
    redis?.close()
    await metrics?.app.close()
    await onClose?.()
  })
  // Without this sweep, a connection that is busy at shutdown would stay open after its response,
  // until its keep-alive timeout.
  app.addHook(
    'preClose',
    async () => void setInterval(() => app.server.closeIdleConnections(), IDLE_SWEEP_MS).unref(),
  )
  try {
    await app.register(service, {
      ...options,
      pluginOptions: { ...metrics?.pluginOptions, revocation: { store: redis?.store } },
    })
    if (metrics) {
      app.log.info(
        `Metrics at ${await listen(metrics.app, HOST, METRICS_PORT, 'METRICS_PORT')}/metrics`,
      )
    }
    await listen(app, HOST, PORT, 'PORT')
  } catch (error) {
    await app.close()
    const { message } = error as Error
    // The user set REDIS_URL and never called `redisStore`, so name the variable in the error.
    throw message.startsWith('redisStore: ')
      ? new SettingError(message.replace('redisStore', 'REDIS_URL'))
      : error
  }
  closeWithGrace({ delay: SHUTDOWN_TIMEOUT_MS, logger: app.log }, async ({ err, signal }) => {
    app.log[err ? 'error' : 'info']({ err, signal }, 'Shutting down')
    await app.close()
  })
  return app
}

/**
 * Starts listening. `portVariable` is the environment variable that set the port. Error messages
 * name it.
 */
export async function listen(
  app: FastifyInstance,
  host: string,
  port: number | undefined,
  portVariable: string,
): Promise<string> {
  try {
    return await app.listen({ host, port })
  } catch (error) {
    const { code, syscall } = error as NodeJS.ErrnoException
    if (code === 'EADDRINUSE') {
      throw new SettingError(`${portVariable} ${port} is in use on ${host}`)
    }
    if (code === 'EACCES') {
      throw new SettingError(`${portVariable} ${port} may not be opened by this user`)
    }
    if (syscall === 'listen' || syscall === 'getaddrinfo') {
      throw new SettingError(`HOST ${host} is not an address of this machine (${code})`)
    }
    throw error
  }
}
