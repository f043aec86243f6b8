// A hook, such as a response cache, can answer before all of a route's access has been judged. These keep that answer back.
import { STATUS_CODES, type OutgoingHttpHeaders } from 'node:http'
import { Readable } from 'node:stream'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { isDeepStrictEqual } from 'node:util'
import type { FastifyReply } from 'fastify'
import { hasCheck } from '../../access/requirement.js'
import { isObject } from '../../lib/json.js'
import { Refusal } from '../../refusal.js'
import type { Warnings } from '../../warnings.js'
import { challenge, type ChallengeSetup } from '../challenge.js'
import { hasPendingWork, type RequestState } from '../request-state.js'

/** What other plugins put on every answer. Any other header may belong to the one that is withheld. */
const GENERAL_HEADER =
  /^(access-control-|cross-origin-|(x-)?ratelimit-|(vary|connection|strict-transport-security|content-security-policy|referrer-policy|x-content-type-options|x-frame-options)$)/

const RAW_WRITES = ['writeHead', 'flushHeaders', 'write', 'end'] as const

type RawWrite = (...args: unknown[]) => unknown

export interface EarlyResponse {
  readonly status: number
  readonly isEmpty: boolean
}

/** Whether the answer must wait for the rest of the route's access. Errors never do, and one for an unmatched URL only draws a warning. */
export function mustHoldResponse(
  state: RequestState,
  { status, isEmpty }: EarlyResponse,
  warnings: Warnings,
): boolean {
  const { request, admitted, isHandledElsewhere, policy, caller } = state
  const isJudged = (admitted || policy.mode === 'public') && !hasPendingWork(state)
  if (isJudged || isHandledElsewhere || status >= 400) return false
  // To answer a preflight, or to send a stranger to https or to a login, is what early hooks are for.
  if ((request.method === 'OPTIONS' && isEmpty) || (status >= 300 && status !== 304 && !caller))
    return false
  if (admitted || !request.is404) return true
  warnings.add({
    code: 'REALMGATE_ANSWERED_UNGUARDED',
    message:
      'A hook answered a URL that matches no route before access was judged, so that answer is open to anyone',
    fix: "Declare a route for it, with config: { access: 'public' } if that is meant, or answer in a preHandler.",
  })
  return false
}

/** A check counts on a parsed body and on validated values, such as an id that has become a number. The answer may have come before either. */
export async function validateBeforeChecks({
  request,
  pending,
  validated,
}: RequestState): Promise<Refusal | undefined> {
  if (validated || !pending.some(hasCheck)) return undefined
  const { headers, body, params, query } = request
  const isUnread =
    body === undefined &&
    (headers['transfer-encoding'] !== undefined || Number(headers['content-length']) > 0)
  const isValid = async ([part, value]: [string, unknown]): Promise<boolean> => {
    const result: unknown = await Promise.resolve(
      request.getValidationFunction(part as 'params')?.(value) ?? true,
    )
    if (isObject(result) && result !== value && result.error) return false
    // Fastify's own validator converts in place. Others give the converted value, which must be what the check would see.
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
  if (!isUnread && valid.every(Boolean)) return undefined
  return new Refusal('access_denied', {
    expected: 'a parsed and validated request, for the check',
    actual: 'one that is not',
  })
}

export function withEarlyResponseHint({ code, reason, challengeParams }: Refusal): Refusal {
  const hint = `A hook, such as a cache, answered before this was judged, and its answer is withheld. ${reason.hint ?? ''}`
  return new Refusal(code, { ...reason, hint: hint.trim() }, challengeParams)
}

function discardAnswer(reply: FastifyReply, payload?: unknown): void {
  for (const name of Object.keys(reply.getHeaders()).filter((each) => !GENERAL_HEADER.test(each))) {
    reply.removeHeader(name)
    // Older versions of Fastify leave this one.
    if (!reply.raw.headersSent) reply.raw.removeHeader(name)
  }
  if (payload instanceof Readable) payload.destroy()
}

/** For a hook that called `reply.send`. Fastify must see the request as answered meanwhile, or it would go on to the handler. */
export async function holdResponse(
  reply: FastifyReply,
  payload: unknown,
  verdict: Promise<Refusal | undefined>,
): Promise<void> {
  Object.defineProperty(reply, 'sent', { value: true, configurable: true })
  // At least a turn, in which an async hook settles and Fastify looks.
  const [refusal] = await Promise.all([verdict, nextTurn()]).finally(() =>
    Reflect.deleteProperty(reply, 'sent'),
  )
  if (!refusal) return
  discardAnswer(reply, payload)
  throw refusal
}

/**
 * For a hook that writes to `reply.raw`, which no Fastify hook sees. It is set up in `preParsing`, so a raw answer from
 * `onRequest` is not held. `judge` is asked at the first write. If it gives a
 * promise, the writes wait for that, and a refusal takes their place.
 */
export function holdRawResponse(
  reply: FastifyReply,
  setup: ChallengeSetup,
  judge: (answer: EarlyResponse) => Promise<Refusal | undefined> | undefined,
): void {
  const { raw } = reply
  const methods = raw as unknown as Record<(typeof RAW_WRITES)[number], RawWrite>
  let state: 'unasked' | 'holding' | 'open' | 'refused' = 'unasked'
  const held: Array<() => unknown> = []

  const release = (refusal: Refusal | undefined): void => {
    state = 'open'
    if (refusal) {
      const { statusCode, code, message } = refusal
      discardAnswer(reply.hijack())
      challenge(reply.type('application/json; charset=utf-8'), refusal, setup)
      raw.writeHead(statusCode, reply.getHeaders() as OutgoingHttpHeaders)
      raw.end(JSON.stringify({ statusCode, code, error: STATUS_CODES[statusCode], message }))
      state = 'refused'
      return
    }
    for (const write of held) write()
    if (!raw.writableEnded) raw.emit('drain')
  }

  for (const name of RAW_WRITES) {
    const original = methods[name].bind(raw)
    methods[name] = (...args) => {
      if (state === 'unasked') {
        const status = name === 'writeHead' ? Number(args[0]) : raw.statusCode
        const verdict = judge({ status, isEmpty: status === 204 || (name === 'end' && !args[0]) })
        state = verdict ? 'holding' : 'open'
        verdict?.then(release).catch((error: Error) => raw.destroy(error))
      }
      if (state === 'open') return original(...args)
      if (state === 'holding') held.push(() => original(...args))
      // Fastify would otherwise take the request for unanswered, and go on to the handler.
      if (name === 'end') reply.hijack()
      return name === 'write' ? false : raw
    }
  }
}
