import type { IncomingMessage } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import {
  errorCodes,
  type FastifyInstance,
  type FastifyRequest,
  type onSendHookHandler,
  type RouteHandlerMethod,
} from 'fastify'
import type { KeycloakSettings } from '../keycloak/options.js'
import type { RealmRegistry } from '../keycloak/realms/registry.js'
import { Refusal } from '../refusal.js'
import { readAdminPush, readLogoutToken, type LogoutEvents } from '../freshness/logout/events.js'
import type { Revocations } from '../freshness/logout/revocations.js'
import { addFirstHook } from './compat/fastify-internals.js'
import { OWN_ROUTE } from './route-table.js'

const MAX_BODY_BYTES = 16 * 1024
const MAX_WAITING = 1000
const WAIT_FOR_KEYCLOAK_MS = 300_000

interface Endpoint {
  readonly read: (body: string, tenant: string | undefined) => Promise<LogoutEvents | Refusal>
  /** How long a message is kept whose key no realm is known to list. */
  readonly waitForKeyMs: number
}

const ENDPOINT = Symbol('realmgate.endpoint')

type EventConfig = FastifyRequest['routeOptions']['config'] & { [ENDPOINT]: Endpoint }

interface LogoutRouteDeps {
  realms: RealmRegistry
  revocations: Revocations
  settings: KeycloakSettings
}

function endpointsOf({ realms, settings }: LogoutRouteDeps): Map<string, Endpoint> {
  // Keycloak adds these names to a client's Admin URL.
  const pushes = (adminPath: string, waitForKeyMs: number): Array<[string, Endpoint]> => [
    [
      `${adminPath}/k_push_not_before`,
      {
        read: (body, tenant) => readAdminPush(body.trim(), 'PUSH_NOT_BEFORE', realms, tenant),
        waitForKeyMs,
      },
    ],
    [
      `${adminPath}/k_logout`,
      {
        read: (body, tenant) => readAdminPush(body.trim(), 'LOGOUT', realms, tenant),
        waitForKeyMs,
      },
    ],
  ]
  const readLogout: Endpoint['read'] = (body) =>
    readLogoutToken(new URLSearchParams(body).get('logout_token') ?? '', realms)
  // A push names no issuer. Unless its URL names the tenant, a new key of one of many tenants comes only with the next refresh.
  const untilRefreshMs = (settings.keys.refreshSeconds + settings.timeoutSeconds) * 1000
  return new Map([
    ['/auth/backchannel-logout', { read: readLogout, waitForKeyMs: 0 }],
    ...pushes('/auth', settings.tenants ? Math.min(untilRefreshMs, WAIT_FOR_KEYCLOAK_MS) : 0),
    ...(settings.tenants ? pushes('/auth/tenants/:tenant', 0) : []),
  ])
}

const lacksKey = (refusal: Refusal | undefined): boolean =>
  refusal?.code === 'key_unknown' || refusal?.code === 'issuer_unavailable'

async function readBody(raw: IncomingMessage): Promise<string> {
  const chunks: Buffer[] = []
  let size = 0
  for await (const chunk of raw.iterator({ destroyOnReturn: false }) as AsyncIterable<
    Buffer | string
  >) {
    size += Buffer.byteLength(chunk)
    if (size > MAX_BODY_BYTES)
      throw Object.assign(new errorCodes.FST_ERR_CTP_BODY_TOO_LARGE(), {
        headers: { connection: 'close' },
      })
    chunks.push(Buffer.from(chunk))
  }
  return Buffer.concat(chunks).toString()
}

/** The routes that Keycloak calls. They are public: each message carries its own signature. */
export async function logoutRoutes(app: FastifyInstance, parts: LogoutRouteDeps): Promise<void> {
  const { revocations, settings } = parts
  const pauseMs = Math.max(settings.keys.cooldownSeconds * 1000, 250) + 50
  let waiting = 0
  let closed = false
  app.addHook('onClose', async () => void (closed = true))

  async function apply(
    events: LogoutEvents | Refusal,
    log: FastifyRequest['log'],
  ): Promise<Refusal | undefined> {
    if (events instanceof Refusal) return events
    await Promise.all(events.map(([realm, event]) => revocations.record(realm, event)))
    for (const [realm, { kind, before }] of events)
      log.info({ issuer: realm.options.issuer, kind, before }, 'realmgate: revoked')
    return undefined
  }

  /** Keycloak sends nothing twice. So an event whose key we could not have yet is tried again, after the cooldown at least once. */
  async function retry(
    attempt: () => Promise<Refusal | undefined>,
    forKeyMs: number,
    forKeycloakMs: number,
  ): Promise<Refusal | undefined> {
    let refusal: Refusal | undefined
    let waitedMs = 0
    do {
      await sleep(pauseMs, undefined, { ref: false })
      waitedMs += pauseMs
      refusal = await attempt()
    } while (
      lacksKey(refusal) &&
      !closed &&
      waitedMs < (refusal?.statusCode === 503 ? forKeycloakMs : forKeyMs)
    )
    return refusal
  }

  /** Gives `undefined` once the event has been applied. */
  async function receive(
    request: FastifyRequest,
    { read, waitForKeyMs }: Endpoint,
  ): Promise<Refusal | undefined> {
    const { log, params, routeOptions } = request
    const body = await readBody(request.raw)
    const attempt = async (): Promise<Refusal | undefined> =>
      apply(await read(body, (params as { tenant?: string }).tenant), log)
    const lost = (problem: unknown): void =>
      log.error(
        { route: routeOptions.url, err: problem },
        'realmgate: a logout event could not be verified in time, and is dropped',
      )
    let refusal = await attempt()
    if (lacksKey(refusal) && waiting < MAX_WAITING) {
      waiting++
      void retry(attempt, waitForKeyMs, WAIT_FOR_KEYCLOAK_MS)
        .then((last) => last?.statusCode === 503 && lost(last), lost)
        .finally(() => waiting--)
    } else if (lacksKey(refusal)) {
      // Anyone can fill the queue with junk. Past it, an event gets one more try, on its own connection.
      refusal = await retry(attempt, 0, 0)
      if (refusal?.statusCode === 503) lost(refusal)
    }
    if (refusal)
      log.warn(
        { route: routeOptions.url, code: refusal.code, ...refusal.reason },
        'realmgate: a logout event was not accepted',
      )
    return refusal
  }

  // An event is applied ahead of the app's hooks. A rate limit, a load shedder, a CSRF check or a body parser would
  // otherwise lose it for good. They still run afterwards, but cannot change the answer to an event that was applied.
  const outcomes = new WeakMap<FastifyRequest, Refusal | 'applied'>()
  addFirstHook(app, 'onRequest', (request, _reply, done) => {
    receive(request, (request.routeOptions.config as EventConfig)[ENDPOINT]).then((refusal) => {
      outcomes.set(request, refusal ?? 'applied')
      done()
    }, done)
  })
  app.removeAllContentTypeParsers()
  app.addContentTypeParser('*', (_request, _payload, done) => done(null))

  const handler: RouteHandlerMethod = (request, reply) => {
    const outcome = outcomes.get(request)
    if (!(outcome instanceof Refusal)) return reply.send()
    // Back-Channel Logout 1.0, section 2.8.
    return outcome.statusCode === 503
      ? reply.send(outcome)
      : reply.code(400).send({ error: 'invalid_request', error_description: outcome.code })
  }
  const onSend: onSendHookHandler = (request, reply, payload, done) => {
    reply.header('cache-control', 'no-store')
    if (outcomes.get(request) !== 'applied' || reply.statusCode === 200) return done(null, payload)
    reply.code(200).removeHeader('content-type').removeHeader('retry-after')
    done(null, '')
  }
  for (const [url, endpoint] of endpointsOf(parts)) {
    // Keycloak's events should not use up the limit of whoever shares its address.
    const config = { ...OWN_ROUTE, rateLimit: false, [ENDPOINT]: endpoint }
    app.post(url, { config, onSend, schema: { hide: true } }, handler)
  }
}
