import { setTimeout as sleep } from 'node:timers/promises'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import type { Realms } from '../keycloak/realms.js'
import type { Settings } from '../options.js'
import { Refusal } from '../refusal.js'
import { readAdminPush, readLogoutToken, type EventContext, type Events } from '../revocation/events.js'
import type { Revocations } from '../revocation/revocations.js'
import { OWN_ROUTE } from './route-table.js'

const MAX_BODY_BYTES = 16 * 1024
const MAX_WAITING = 1000
const WAIT_FOR_KEYS_MS = 300_000

type Reader = (body: string, context: EventContext) => Promise<Events | Refusal>

const READERS: Record<string, Reader> = {
  '/auth/backchannel-logout': (body, context) => readLogoutToken(new URLSearchParams(body).get('logout_token') ?? '', context),
  '/auth/k_push_not_before': (body, context) => readAdminPush(body.trim(), 'PUSH_NOT_BEFORE', context),
  '/auth/k_logout': (body, context) => readAdminPush(body.trim(), 'LOGOUT', context),
}

/** The routes that Keycloak calls. They are public: each message carries its own signature. */
export async function logoutRoutes(app: FastifyInstance, { realms, revocations, settings }: { realms: Realms; revocations: Revocations; settings: Settings }): Promise<void> {
  // In a scope of their own, so the host's parsers neither matter nor change.
  app.removeAllContentTypeParsers()
  app.addContentTypeParser('*', { parseAs: 'string' }, (_request, body, done) => done(null, body))
  let waiting = 0
  let closed = false
  app.addHook('onClose', async () => void (closed = true))

  async function apply(read: () => ReturnType<Reader>, log: FastifyRequest['log']): Promise<Refusal | undefined> {
    const events = await read()
    if (events instanceof Refusal) return events
    await Promise.all(events.map(([realm, event]) => revocations.record(realm, event)))
    for (const [realm, { kind, before }] of events) log.info({ issuer: realm.options.issuer, kind, before }, 'realmgate: revoked')
    return undefined
  }

  /** Keycloak sends nothing twice. So an event whose key we could not have yet is tried again: once after the cooldown, and on through an outage. */
  async function retry(attempt: () => Promise<Refusal | undefined>): Promise<void> {
    const pauseMs = Math.max(settings.keys.cooldownSeconds * 1000, 250) + 50
    for (let waitedMs = 0; waitedMs < WAIT_FOR_KEYS_MS; waitedMs += pauseMs) {
      await sleep(pauseMs, undefined, { ref: false })
      if (closed || (await attempt())?.code !== 'issuer_unavailable') return
    }
  }

  for (const [url, reader] of Object.entries(READERS)) {
    app.post(url, { config: OWN_ROUTE, bodyLimit: MAX_BODY_BYTES, schema: { hide: true } }, async ({ body, log }, reply) => {
      const context = { realms, settings, receivedAtSeconds: Date.now() / 1000 }
      const attempt = (): Promise<Refusal | undefined> => apply(() => reader(typeof body === 'string' ? body : '', context), log)
      const refusal = await attempt()
      reply.header('cache-control', 'no-store')
      if (!refusal) return reply.send()
      const { code, reason } = refusal
      log.warn({ route: url, code, ...reason }, 'realmgate: a logout event was not accepted')
      if ((code === 'key_unknown' || code === 'issuer_unavailable') && waiting < MAX_WAITING) {
        waiting++
        retry(attempt).catch((error: unknown) => log.error({ err: error }, 'realmgate: a logout event was lost')).finally(() => waiting--)
      }
      if (refusal.statusCode === 503) throw refusal
      // Back-Channel Logout 1.0, section 2.8.
      return reply.code(400).send({ error: 'invalid_request', error_description: code })
    })
  }
}
