// A hook, such as a response cache, can respond before all of a route's access checks have run. The
// functions here hold such an "early response" back until the remaining access checks have passed.
// If one fails, the response is replaced with the refusal (a 401, 403 or 503).
import { STATUS_CODES, type OutgoingHttpHeaders } from 'node:http'
import { Readable } from 'node:stream'
import { setImmediate as nextEventLoopTick } from 'node:timers/promises'
import { isDeepStrictEqual } from 'node:util'
import type { FastifyReply } from 'fastify'
import { hasCheck } from '../../access/requirement.js'
import { isObject } from '../../lib/json.js'
import { Refusal } from '../../refusal.js'
import type { Warnings } from '../../warnings.js'
import { setChallenge, type ChallengeSetup } from '../challenge.js'
import { hasPendingWork, type RequestState } from '../request-state.js'

/**
 * Headers that other plugins add to every response, and that a refusal keeps. Any other header is
 * removed, because it may belong to the withheld response.
 */
const GENERAL_HEADER =
  /^(access-control-|cross-origin-|(x-)?ratelimit-|(vary|connection|strict-transport-security|content-security-policy|referrer-policy|x-content-type-options|x-frame-options)$)/

const RAW_WRITES = ['writeHead', 'flushHeaders', 'write', 'end'] as const

type RawWrite = (...args: unknown[]) => unknown

export interface EarlyResponse {
  /** The HTTP status code. */
  readonly status: number
  readonly isEmpty: boolean
}

/**
 * Whether the response must wait for the route's remaining access checks. Error responses never
 * wait, and nor do empty preflight responses or redirects of unauthenticated callers.
 *
 * If the URL matches no route, the response waits only if the request has already been admitted.
 * Before admission, the response is sent and causes a warning.
 */
export function mustHoldResponse(
  state: RequestState,
  { status, isEmpty }: EarlyResponse,
  warnings: Warnings,
): boolean {
  const { request, admitted, isHandledElsewhere, policy, caller } = state
  // `policy` holds the route's access checks. `admitted` means that the request has passed those
  // that run before the body is read. `caller` is set once the token has been verified.
  // `isHandledElsewhere` means that an error handler is responding, or that the route has passed
  // the request to a not-found handler that declares no access.
  const isFullyChecked = (admitted || policy.mode === 'public') && !hasPendingWork(state)
  if (isFullyChecked || isHandledElsewhere || status >= 400) return false
  // Early hooks legitimately respond to preflights, and redirect unauthenticated callers to https
  // or to a login page.
  const isPreflight = request.method === 'OPTIONS' && isEmpty
  const isRedirect = status >= 300 && status !== 304
  if (isPreflight || (isRedirect && !caller)) return false
  if (admitted || !request.is404) return true
  warnings.add({
    code: 'REALMGATE_ANSWERED_UNGUARDED',
    message:
      'A hook responded before access was checked, and the URL matches no route, so anyone can get that response',
    fix: "Declare a route for the URL, or send the response from a preHandler. If anyone may get the response, give that route config: { access: 'public' }.",
  })
  return false
}

/**
 * Validates the request before the `check` functions in `pending` run. `pending` lists the
 * requirements that have not passed yet. The request is refused if its body is unread, or if its
 * path parameters, query, headers or body are invalid.
 *
 * A `check` function expects a parsed body and validated values, such as an id converted to a
 * number. But an early response may come before Fastify has parsed or validated the request.
 */
export async function validateBeforeChecks({
  request,
  pending,
  validated,
}: RequestState): Promise<Refusal | undefined> {
  if (validated || !pending.some(hasCheck)) return undefined
  const { headers, body, params, query } = request
  const isBodyUnread =
    body === undefined &&
    (headers['transfer-encoding'] !== undefined || Number(headers['content-length']) > 0)
  const isValid = async ([part, value]: [string, unknown]): Promise<boolean> => {
    const result: unknown = await Promise.resolve(
      request.getValidationFunction(part as 'params')?.(value) ?? true,
    )
    if (isObject(result) && result !== value && result.error) return false
    // Fastify's default validator converts values in place. Other validators return a converted
    // copy, but the `check` function will see the original. So the copy must equal the original.
    return (
      result === true ||
      result === value ||
      (isObject(result) &&
        isDeepStrictEqual({ ...(result.value as object) }, { ...(value as object) }))
    )
  }
  const parts = Object.entries({
    params,
    querystring: query,
    headers,
    ...(body !== undefined && { body }),
  })
  const valid = await Promise.all(parts.map((part) => isValid(part).catch(() => false)))
  if (!isBodyUnread && valid.every(Boolean)) return undefined
  return new Refusal('access_denied', {
    expected: "a parsed and validated request, which the route's check function needs",
    actual: 'a request that is unparsed or invalid',
  })
}

export function withEarlyResponseHint({ code, reason, challengeParams }: Refusal): Refusal {
  const hint = `A hook, such as a cache, responded before access was checked, so its response was withheld. ${reason.hint ?? ''}`
  return new Refusal(code, { ...reason, hint: hint.trim() }, challengeParams)
}

function discardResponse(reply: FastifyReply, payload?: unknown): void {
  for (const name of Object.keys(reply.getHeaders()).filter(
    (header) => !GENERAL_HEADER.test(header),
  )) {
    reply.removeHeader(name)
    // In older versions of Fastify, `reply.removeHeader` leaves the header on the raw response.
    if (!reply.raw.headersSent) reply.raw.removeHeader(name)
  }
  if (payload instanceof Readable) payload.destroy()
}

/**
 * Holds a response that a hook sent with `reply.send` until `verdict` settles. `verdict` is the
 * result of the remaining access checks. Throws the refusal if there is one. Meanwhile `reply.sent`
 * must be true, or Fastify would continue to the handler.
 */
export async function holdResponse(
  reply: FastifyReply,
  payload: unknown,
  verdict: Promise<Refusal | undefined>,
): Promise<void> {
  Object.defineProperty(reply, 'sent', { value: true, configurable: true })
  // Wait at least one event-loop tick, so that an async hook can settle and Fastify reads
  // `reply.sent` while it is still overridden.
  const [refusal] = await Promise.all([verdict, nextEventLoopTick()]).finally(() =>
    Reflect.deleteProperty(reply, 'sent'),
  )
  if (!refusal) return
  discardResponse(reply, payload)
  throw refusal
}

/**
 * Holds a response that a hook writes directly to `reply.raw`, which bypasses `onSend`. The plugin
 * calls this in `preParsing`, so a raw response from an `onRequest` hook is not held.
 *
 * `authorize` is called at the first write. If it returns a promise, the writes are buffered until
 * the promise settles. They are then either replayed or replaced by the refusal. If it returns
 * `undefined`, the writes go through immediately.
 */
export function holdRawResponse(
  reply: FastifyReply,
  setup: ChallengeSetup,
  authorize: (response: EarlyResponse) => Promise<Refusal | undefined> | undefined,
): void {
  const { raw } = reply
  const methods = raw as unknown as Record<(typeof RAW_WRITES)[number], RawWrite>
  // The state is `unchecked` until the first write, which calls `authorize`. After that, writes go
  // through while `open`, are buffered while `holding`, and are dropped once `refused`.
  let state: 'unchecked' | 'holding' | 'open' | 'refused' = 'unchecked'
  const bufferedWrites: Array<() => unknown> = []

  const release = (refusal: Refusal | undefined): void => {
    state = 'open'
    if (refusal) {
      const { statusCode, code, message } = refusal
      discardResponse(reply.hijack())
      setChallenge(reply.type('application/json; charset=utf-8'), refusal, setup)
      raw.writeHead(statusCode, reply.getHeaders() as OutgoingHttpHeaders)
      raw.end(JSON.stringify({ statusCode, code, error: STATUS_CODES[statusCode], message }))
      state = 'refused'
      return
    }
    for (const write of bufferedWrites) write()
    // A buffered `write` returned false, so a stream may be waiting for this event.
    if (!raw.writableEnded) raw.emit('drain')
  }

  for (const name of RAW_WRITES) {
    const original = methods[name].bind(raw)
    methods[name] = (...args) => {
      if (state === 'unchecked') {
        const status = name === 'writeHead' ? Number(args[0]) : raw.statusCode
        const verdict = authorize({
          status,
          isEmpty: status === 204 || (name === 'end' && !args[0]),
        })
        state = verdict ? 'holding' : 'open'
        verdict?.then(release).catch((error: Error) => raw.destroy(error))
      }
      if (state === 'open') return original(...args)
      if (state === 'holding') bufferedWrites.push(() => original(...args))
      // Without `hijack`, Fastify would treat the reply as not sent, and continue to the handler.
      if (name === 'end') reply.hijack()
      // `false` asks a stream to pause until the `drain` event.
      return name === 'write' ? false : raw
    }
  }
}
