import {
  LogController,
  type FastifyBaseLogger,
  type FastifyReply,
  type FastifyRequest,
  type FastifyServerOptions,
} from 'fastify'
import pino from 'pino'
import { isRefusal } from '../index.js'
import type { LogOutput } from './log-output.js'

/** Strips the query string, which may contain a token or an authorization code. */
const withoutQuery = (url: string): string => url.replace(/[?#].*/s, '')

export function createLogger(level: string, output: LogOutput): FastifyBaseLogger {
  // Fastify's default serializer would treat `req` as a full request object.
  return pino({ level, serializers: { req: (req: unknown) => req } }, output.stream)
}

/**
 * Creates a request's child logger. pino does that much faster without options, but Fastify always
 * passes options. So the options are passed on only if they change something.
 */
export const createRequestLogger: NonNullable<FastifyServerOptions['childLoggerFactory']> = (
  logger,
  bindings,
  options,
) =>
  options.level || options.serializers ? logger.child(bindings, options) : logger.child(bindings)

/**
 * Logs one line per request, when the request completes or is aborted. By default, Fastify logs one
 * line at the start and another at the end.
 */
export class OneLinePerRequest extends LogController {
  override incomingRequest({ method, url, ip, log }: FastifyRequest, reply: FastifyReply): void {
    const req = { method, url: withoutQuery(url), remoteAddress: ip }
    reply.raw.on('close', () => {
      const res = { statusCode: reply.statusCode }
      if (reply.raw.writableFinished) {
        log.info({ req, res, responseTime: reply.elapsedTime }, 'request completed')
      } else log.info({ req }, 'request aborted')
    })
  }

  override requestCompleted(error: Error | null | undefined, { log }: FastifyRequest): void {
    if (error) log.error({ err: error }, 'request errored')
  }

  /**
   * Logs an error unless it is a refusal, because the plugin has already logged each refusal with
   * its reason.
   */
  override defaultErrorLog(
    error: Error,
    { log }: FastifyRequest,
    { statusCode }: FastifyReply,
  ): void {
    if (!isRefusal(error)) log[statusCode >= 500 ? 'error' : 'info']({ err: error }, error.message)
  }
}
