// The routes that receive Keycloak's logout events: back-channel logout tokens, and the "admin
// pushes" that an administrator triggers (a not-before time, or a logout). Each message is a JWT
// that is signed with a realm's signing key.
import type { IncomingMessage } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { ConstantBackoff, handleWhen, retry } from 'cockatiel'
import {
  errorCodes,
  type FastifyInstance,
  type FastifyRequest,
  type onSendHookHandler,
  type RouteHandlerMethod,
} from 'fastify'
import type { KeycloakSettings } from '../keycloak/options.js'
import type { RealmRegistry } from '../keycloak/realms/registry.js'
import { isUnavailable, Refusal, refusalOf } from '../refusal.js'
import {
  readAdminPush,
  readLogoutToken,
  type RevocationsByRealm,
} from '../freshness/logout/logout-messages.js'
import type { Revocations } from '../freshness/logout/revocations.js'
import { addFirstHook } from './fastify/internals.js'
import { OWN_ROUTE } from './route-table.js'

const MAX_BODY_BYTES = 16 * 1024
/** How many events may be retried in the background at the same time. */
const MAX_BACKGROUND_RETRIES = 1000
/** How long to keep retrying an event while Keycloak is unavailable. */
const OUTAGE_TIMEOUT_MS = 300_000
/** A retry timeout of zero, which allows only the one retry that every event gets. */
const SINGLE_RETRY = 0

interface Endpoint {
  /** Verifies a message and returns its events. `tenant` is set if the route's URL names one. */
  readonly read: (body: string, tenant: string | undefined) => Promise<RevocationsByRealm>
  /**
   * How long to keep retrying a message whose signing key is not in any realm's key set, in
   * milliseconds. With `SINGLE_RETRY`, the message is retried only once.
   */
  readonly keyTimeoutMs: number
}

const ENDPOINT = Symbol('realmgate.endpoint')

type EventConfig = FastifyRequest['routeOptions']['config'] & { [ENDPOINT]: Endpoint }

interface LogoutRouteDeps {
  realms: RealmRegistry
  revocations: Revocations
  settings: KeycloakSettings
}

/** Returns the endpoints by their route's path. */
function createEndpoints({ realms, settings }: LogoutRouteDeps): Map<string, Endpoint> {
  // Keycloak appends these paths to a client's Admin URL.
  const adminPushEndpoints = (
    adminPath: string,
    keyTimeoutMs: number,
  ): Array<[string, Endpoint]> => [
    [
      `${adminPath}/k_push_not_before`,
      {
        read: (body, tenant) => readAdminPush(body.trim(), 'PUSH_NOT_BEFORE', realms, tenant),
        keyTimeoutMs,
      },
    ],
    [
      `${adminPath}/k_logout`,
      {
        read: (body, tenant) => readAdminPush(body.trim(), 'LOGOUT', realms, tenant),
        keyTimeoutMs,
      },
    ],
  ]
  const readLogout: Endpoint['read'] = (body) =>
    readLogoutToken(new URLSearchParams(body).get('logout_token') ?? '', realms)
  // An admin push does not name its issuer. Unless its URL names the tenant, the plugin cannot tell
  // whose keys to fetch, so a tenant's new key arrives only with the next scheduled refresh.
  const untilRefreshMs = (settings.keys.refreshSeconds + settings.timeoutSeconds) * 1000
  return new Map([
    ['/auth/backchannel-logout', { read: readLogout, keyTimeoutMs: SINGLE_RETRY }],
    ...adminPushEndpoints(
      '/auth',
      settings.tenants ? Math.min(untilRefreshMs, OUTAGE_TIMEOUT_MS) : SINGLE_RETRY,
    ),
    ...(settings.tenants ? adminPushEndpoints('/auth/tenants/:tenant', SINGLE_RETRY) : []),
  ])
}

const isKeyUnavailable = (error: unknown): boolean =>
  error instanceof Refusal && (error.code === 'key_unknown' || error.code === 'issuer_unavailable')

async function readBody(raw: IncomingMessage): Promise<string> {
  const chunks: Buffer[] = []
  let size = 0
  for await (const chunk of raw.iterator({ destroyOnReturn: false }) as AsyncIterable<
    Buffer | string
  >) {
    size += Buffer.byteLength(chunk)
    if (size > MAX_BODY_BYTES) {
      throw Object.assign(new errorCodes.FST_ERR_CTP_BODY_TOO_LARGE(), {
        headers: { connection: 'close' },
      })
    }
    chunks.push(Buffer.from(chunk))
  }
  return Buffer.concat(chunks).toString()
}

/** Declares the routes that Keycloak calls. They are public, because each message is signed. */
export async function logoutRoutes(app: FastifyInstance, deps: LogoutRouteDeps): Promise<void> {
  const { revocations, settings } = deps
  // After a fetch of a realm's keys, no new fetch starts during the cooldown. A retry waits
  // slightly longer than that, so that it can fetch the keys again.
  const retryDelayMs = Math.max(settings.keys.cooldownSeconds * 1000, 250) + 50
  let backgroundRetries = 0
  let closed = false
  app.addHook('onClose', async () => {
    closed = true
  })

  async function apply(events: RevocationsByRealm, log: FastifyRequest['log']): Promise<void> {
    await Promise.all(events.map(([realm, event]) => revocations.record(realm, event)))
    // `kind` is what was revoked, such as a session. `before` is the cut-off time for its tokens.
    for (const [realm, { kind, before }] of events) {
      log.info({ issuer: realm.options.issuer, kind, before }, 'realmgate: revoked')
    }
  }

  /**
   * Keycloak never resends an event, so one whose signing key is not available yet is retried: once
   * after the key cooldown, and then for `keyTimeoutMs` while the key is unknown, or for
   * `outageTimeoutMs` while Keycloak is unavailable.
   */
  async function retryLater(
    attempt: () => Promise<void>,
    keyTimeoutMs: number,
    outageTimeoutMs: number,
  ): Promise<Refusal | undefined> {
    await sleep(retryDelayMs, undefined, { ref: false })
    let waitedMs = 0
    const shouldRetry = (error: unknown): boolean =>
      isKeyUnavailable(error) &&
      !closed &&
      (waitedMs += retryDelayMs) < (isUnavailable(error) ? outageTimeoutMs : keyTimeoutMs)
    const policy = retry(handleWhen(shouldRetry), {
      maxAttempts: Infinity,
      backoff: new ConstantBackoff(retryDelayMs),
    })
    return refusalOf(policy.dangerouslyUnref().execute(attempt))
  }

  /** Reads, verifies and applies an event. Returns the refusal, or `undefined` on success. */
  async function receive(
    request: FastifyRequest,
    { read, keyTimeoutMs }: Endpoint,
  ): Promise<Refusal | undefined> {
    const { log, params, routeOptions } = request
    const body = await readBody(request.raw)
    const { tenant } = params as { tenant?: string }
    const attempt = async (): Promise<void> => apply(await read(body, tenant), log)
    const logDropped = (error: unknown): void =>
      log.error(
        { route: routeOptions.url, err: error },
        'realmgate: a logout event could not be verified in time, and is dropped',
      )
    let refusal = await refusalOf(attempt())
    if (isKeyUnavailable(refusal) && backgroundRetries < MAX_BACKGROUND_RETRIES) {
      backgroundRetries++
      void retryLater(attempt, keyTimeoutMs, OUTAGE_TIMEOUT_MS)
        .then(
          (lastRefusal) => lastRefusal?.statusCode === 503 && logDropped(lastRefusal),
          logDropped,
        )
        .finally(() => backgroundRetries--)
    } else if (isKeyUnavailable(refusal)) {
      // Anyone can fill the background retry slots with junk. When they are full, an event still
      // gets one retry, while its request stays open.
      refusal = await retryLater(attempt, SINGLE_RETRY, SINGLE_RETRY)
      if (refusal?.statusCode === 503) logDropped(refusal)
    }
    if (refusal) {
      log.warn(
        { route: routeOptions.url, code: refusal.code, ...refusal.reason },
        'realmgate: a logout event was not accepted',
      )
    }
    return refusal
  }

  // An event is applied before the app's hooks run. Otherwise a rate limiter, a load shedder, a
  // CSRF check or a body parser could reject the request, and the event would be lost permanently.
  // Those hooks still run afterwards, but cannot change the response to an event that was applied.
  const outcomes = new WeakMap<FastifyRequest, Refusal | 'applied'>()
  addFirstHook(app, 'onRequest', (request, _reply, done) => {
    receive(request, (request.routeOptions.config as EventConfig)[ENDPOINT]).then((refusal) => {
      outcomes.set(request, refusal ?? 'applied')
      done()
    }, done)
  })
  // The hook above has already read the body, so the only parser does nothing.
  app.removeAllContentTypeParsers()
  app.addContentTypeParser('*', (_request, _payload, done) => done(null))

  const handler: RouteHandlerMethod = (request, reply) => {
    const outcome = outcomes.get(request)
    if (!(outcome instanceof Refusal)) return reply.send()
    // OpenID Connect Back-Channel Logout 1.0, section 2.8.
    return outcome.statusCode === 503
      ? reply.send(outcome)
      : reply.code(400).send({ error: 'invalid_request', error_description: outcome.code })
  }
  const onSend: onSendHookHandler = (request, reply, payload, done) => {
    reply.header('cache-control', 'no-store')
    if (outcomes.get(request) !== 'applied' || reply.statusCode === 200) return done(null, payload)
    // The event was applied, but one of the app's hooks has sent an error. Send an empty 200
    // instead.
    reply.code(200).removeHeader('content-type').removeHeader('retry-after')
    done(null, '')
  }
  for (const [url, endpoint] of createEndpoints(deps)) {
    // Keycloak's events should not use up the rate limit of other clients at the same IP address.
    const config = { ...OWN_ROUTE, rateLimit: false, [ENDPOINT]: endpoint }
    app.post(url, { config, onSend, schema: { hide: true } }, handler)
  }
}
