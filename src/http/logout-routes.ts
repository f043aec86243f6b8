import type { IncomingMessage } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { errorCodes, type FastifyInstance, type FastifyReply, type FastifyRequest } from 'fastify'
import type { Realms } from '../keycloak/realms.js'
import type { Settings } from '../options.js'
import { Refusal } from '../refusal.js'
import { readAdminPush, readLogoutToken, type Events } from '../revocation/events.js'
import type { Revocations } from '../revocation/revocations.js'
import { OWN_ROUTE } from './route-table.js'
import { addFirstHook } from './scopes.js'

const MAX_BODY_BYTES = 16 * 1024
const MAX_WAITING = 1000
const WAIT_FOR_KEYCLOAK_MS = 300_000

interface Endpoint {
  readonly read: (body: string, tenant: string | undefined) => Promise<Events | Refusal>
  /** How long a message is kept whose key no realm is known to list. */
  readonly waitForKeyMs: number
}

interface LogoutParts {
  realms: Realms
  revocations: Revocations
  settings: Settings
}

function endpointsOf({ realms, settings }: LogoutParts): Map<string, Endpoint> {
  // Keycloak adds these names to a client's Admin URL.
  const pushes = (adminPath: string, waitForKeyMs: number): Array<[string, Endpoint]> => [
    [
      `${adminPath}/k_push_not_before`,
      { read: (body, tenant) => readAdminPush(body.trim(), 'PUSH_NOT_BEFORE', realms, tenant), waitForKeyMs },
    ],
    [`${adminPath}/k_logout`, { read: (body, tenant) => readAdminPush(body.trim(), 'LOGOUT', realms, tenant), waitForKeyMs }],
  ]
  const readLogout: Endpoint['read'] = (body) => readLogoutToken(new URLSearchParams(body).get('logout_token') ?? '', realms)
  // A push names no issuer. Unless its URL names the tenant, a new key of one of many tenants comes only with the next refresh.
  const untilRefreshMs = (settings.keys.refreshSeconds + settings.timeoutSeconds) * 1000
  return new Map([
    ['/auth/backchannel-logout', { read: readLogout, waitForKeyMs: 0 }],
    ...pushes('/auth', settings.tenants ? Math.min(untilRefreshMs, WAIT_FOR_KEYCLOAK_MS) : 0),
    ...(settings.tenants ? pushes('/auth/tenants/:tenant', 0) : []),
  ])
}

const lacksKey = (refusal: Refusal | undefined): boolean => refusal?.code === 'key_unknown' || refusal?.code === 'issuer_unavailable'

/** Gives `undefined` for a body that is too large. */
async function readBody(raw: IncomingMessage): Promise<string | undefined> {
  const chunks: Buffer[] = []
  let size = 0
  for await (const chunk of raw.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer | string>) {
    size += Buffer.byteLength(chunk)
    if (size > MAX_BODY_BYTES) return undefined
    chunks.push(Buffer.from(chunk))
  }
  return Buffer.concat(chunks).toString()
}

/** The routes that Keycloak calls. They are public: each message carries its own signature. */
export async function logoutRoutes(app: FastifyInstance, parts: LogoutParts): Promise<void> {
  const { revocations, settings } = parts
  const pauseMs = Math.max(settings.keys.cooldownSeconds * 1000, 250) + 50
  let waiting = 0
  let closed = false
  app.addHook('onClose', async () => void (closed = true))

  async function apply(events: Events | Refusal, log: FastifyRequest['log']): Promise<Refusal | undefined> {
    if (events instanceof Refusal) return events
    await Promise.all(events.map(([realm, event]) => revocations.record(realm, event)))
    for (const [realm, { kind, before }] of events) log.info({ issuer: realm.options.issuer, kind, before }, 'realmgate: revoked')
    return undefined
  }

  /** Keycloak sends nothing twice. So an event whose key we could not have yet is tried again, after the cooldown at least once. */
  async function retry(attempt: () => Promise<Refusal | undefined>, forKeyMs: number, forKeycloakMs: number): Promise<Refusal | undefined> {
    let refusal: Refusal | undefined
    let waitedMs = 0
    do {
      await sleep(pauseMs, undefined, { ref: false })
      waitedMs += pauseMs
      refusal = await attempt()
    } while (lacksKey(refusal) && !closed && waitedMs < (refusal?.statusCode === 503 ? forKeycloakMs : forKeyMs))
    return refusal
  }

  async function receive(request: FastifyRequest, reply: FastifyReply, { read, waitForKeyMs }: Endpoint): Promise<FastifyReply> {
    const { log, params, routeOptions } = request
    const body = await readBody(request.raw)
    reply.header('cache-control', 'no-store')
    if (body === undefined) throw Object.assign(new errorCodes.FST_ERR_CTP_BODY_TOO_LARGE(), { headers: { connection: 'close' } })
    const attempt = async (): Promise<Refusal | undefined> => apply(await read(body, (params as { tenant?: string }).tenant), log)
    const lost = (problem: unknown): void =>
      log.error({ route: routeOptions.url, err: problem }, 'realmgate: a logout event could not be verified in time, and is dropped')
    let refusal = await attempt()
    if (lacksKey(refusal) && waiting < MAX_WAITING) {
      waiting++
      void retry(attempt, waitForKeyMs, WAIT_FOR_KEYCLOAK_MS)
        .then((last) => last?.statusCode === 503 && lost(last), lost)
        .finally(() => waiting--)
    } else if (lacksKey(refusal)) {
      // Anyone can fill the queue with junk. Past it, an event waits on its own connection.
      refusal = await retry(attempt, 0, 0)
      if (refusal?.statusCode === 503) lost(refusal)
    }
    if (!refusal) return reply.send()
    log.warn({ route: routeOptions.url, code: refusal.code, ...refusal.reason }, 'realmgate: a logout event was not accepted')
    if (refusal.statusCode === 503) throw refusal
    // Back-Channel Logout 1.0, section 2.8.
    return reply.code(400).send({ error: 'invalid_request', error_description: refusal.code })
  }

  for (const [url, endpoint] of endpointsOf(parts)) {
    await app.register(async (scope) => {
      const handler = (request: FastifyRequest, reply: FastifyReply): void =>
        void receive(request, reply, endpoint).catch((error: unknown) => reply.send(error))
      // It answers ahead of the app's hooks, and in their place. A rate limit, a load shedder, a CSRF check or a body
      // parser would otherwise lose the event for good.
      addFirstHook(scope, 'onRequest', handler)
      scope.post(url, { config: OWN_ROUTE, schema: { hide: true } }, handler)
    })
  }
}
