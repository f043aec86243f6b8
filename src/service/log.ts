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

/** The query may hold a token or an authorization code. */
const withoutQuery = (url: string): string => url.replace(/[?#].*/s, '')

export function createLogger(level: string, output: LogOutput): FastifyBaseLogger {
  // Fastify's own serializer would take `req` for a whole request.
  return pino({ level, serializers: { req: (req: unknown) => req } }, output)
}

/** pino makes a child much faster when it is given no options, and Fastify always gives some. */
export const createRequestLogger: NonNullable<FastifyServerOptions['childLoggerFactory']> = (
  logger,
  bindings,
  options,
) =>
  options.level || options.serializers ? logger.child(bindings, options) : logger.child(bindings)

/** One line for each request, when it has ended in whichever way. Fastify would write one at each end. */
export class OneLinePerRequest extends LogController {
  override incomingRequest({ method, url, ip, log }: FastifyRequest, reply: FastifyReply): void {
    const req = { method, url: withoutQuery(url), remoteAddress: ip }
    reply.raw.on('close', () => {
      const res = { statusCode: reply.statusCode }
      if (reply.raw.writableFinished)
        log.info({ req, res, responseTime: reply.elapsedTime }, 'request completed')
      else log.info({ req }, 'request aborted')
    })
  }

  override requestCompleted(error: Error | null | undefined, { log }: FastifyRequest): void {
    if (error) log.error({ err: error }, 'request errored')
  }

  /** The plugin has logged a refusal already, with its reason. */
  override defaultErrorLog(
    error: Error,
    { log }: FastifyRequest,
    { statusCode }: FastifyReply,
  ): void {
    if (!isRefusal(error)) log[statusCode >= 500 ? 'error' : 'info']({ err: error }, error.message)
  }
}
