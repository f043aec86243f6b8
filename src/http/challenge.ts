import type { FastifyReply } from 'fastify'
import type { Settings } from '../options.js'
import type { Refusal } from '../refusal.js'

/** The one place that writes a refusal's headers (RFC 6750, section 3). Every value is fixed text or was checked at boot. */
export function challenge(reply: FastifyReply, refusal: Refusal, settings: Settings): void {
  reply.code(refusal.statusCode)
  if (refusal.statusCode === 503) {
    reply.header('retry-after', Math.max(1, Math.ceil(settings.keys.cooldownSeconds)))
    return
  }
  const error = errorOf(refusal)
  const parameters = { realm: 'api', ...(error && { error, error_description: refusal.message }), ...refusal.demands }
  reply.header('www-authenticate', `Bearer ${Object.entries(parameters).map(([name, value]) => `${name}="${value}"`).join(', ')}`)
}

function errorOf({ code, statusCode }: Refusal): string | undefined {
  if (code === 'token_missing') return undefined
  return statusCode === 403 ? 'insufficient_scope' : 'invalid_token'
}
