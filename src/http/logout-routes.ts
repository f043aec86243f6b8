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

const readLogout: Reader = (body, context) => readLogoutToken(new URLSearchParams(body).get('logout_token') ?? '', context)

/** Keycloak adds these names to a client's Admin URL. */
const pushReaders = (adminPath: string): Record<string, Reader> => ({
  [`${adminPath}/k_push_not_before`]: (body, context) => readAdminPush(body.trim(), 'PUSH_NOT_BEFORE', context),
  [`${adminPath}/k_logout`]: (body, context) => readAdminPush(body.trim(), 'LOGOUT', context),
})

const lacksKey = (refusal: Refusal | undefined): boolean => refusal?.code === 'key_unknown' || refusal?.code === 'issuer_unavailable'

/** The routes that Keycloak calls. They are public: each message carries its own signature. */
export async function logoutRoutes(
  app: FastifyInstance,
  { realms, revocations, settings }: { realms: Realms; revocations: Revocations; settings: Settings },
): Promise<void> {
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

  const pauseMs = Math.max(settings.keys.cooldownSeconds * 1000, 250) + 50

  /** Keycloak sends nothing twice. So an event whose key we could not have yet is tried again: once after the cooldown, and on through an outage. */
  async function retry(attempt: () => Promise<Refusal | undefined>, forMs: number): Promise<Refusal | undefined> {
    let refusal: Refusal | undefined
    let waitedMs = 0
    do {
      await sleep(pauseMs, undefined, { ref: false })
      refusal = await attempt()
    } while (refusal?.code === 'issuer_unavailable' && !closed && (waitedMs += pauseMs) < forMs)
    return refusal
  }

  // A push names no issuer, and a tenant that this replica has not met could not be found by its key.
  const readers = {
    '/auth/backchannel-logout': readLogout,
    ...pushReaders('/auth'),
    ...(settings.tenants && pushReaders('/auth/tenants/:tenant')),
  }
  for (const [url, reader] of Object.entries(readers)) {
    app.post<{ Params: { tenant?: string } }>(
      url,
      { config: OWN_ROUTE, bodyLimit: MAX_BODY_BYTES, schema: { hide: true } },
      async ({ body, params, log }, reply) => {
        const context = { realms, settings, receivedAtSeconds: Date.now() / 1000, tenant: params.tenant }
        const attempt = (): Promise<Refusal | undefined> => apply(() => reader(typeof body === 'string' ? body : '', context), log)
        const lost = (problem: unknown): void =>
          log.error({ route: url, err: problem }, 'realmgate: a logout event could not be verified in time, and is dropped')
        let refusal = await attempt()
        if (lacksKey(refusal) && waiting < MAX_WAITING) {
          waiting++
          void retry(attempt, WAIT_FOR_KEYS_MS)
            .then((last) => last?.statusCode === 503 && lost(last), lost)
            .finally(() => waiting--)
        } else if (lacksKey(refusal)) {
          // Anyone can fill the queue with junk. Past it, an event waits on its own connection.
          refusal = await retry(attempt, 0)
          if (refusal?.statusCode === 503) lost(refusal)
        }
        reply.header('cache-control', 'no-store')
        if (!refusal) return reply.send()
        log.warn({ route: url, code: refusal.code, ...refusal.reason }, 'realmgate: a logout event was not accepted')
        if (refusal.statusCode === 503) throw refusal
        // Back-Channel Logout 1.0, section 2.8.
        return reply.code(400).send({ error: 'invalid_request', error_description: refusal.code })
      },
    )
  }
}
