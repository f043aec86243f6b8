import type { FastifyRequest } from 'fastify'

export const formOf = ({ body }: FastifyRequest): URLSearchParams =>
  body instanceof URLSearchParams ? body : new URLSearchParams()

/** Unlike `request.query`, this has one type whether or not a parameter is repeated. */
export const queryOf = ({ url }: FastifyRequest): URLSearchParams =>
  new URLSearchParams(/\?(.*)/s.exec(url)?.[1])

export const bearerTokenOf = ({ headers }: FastifyRequest): string | undefined =>
  /^bearer (.+)/i.exec(headers.authorization ?? '')?.[1]
