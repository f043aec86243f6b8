// A hook, such as a response cache, can respond before all of a route's access checks have run. The
// functions here hold such an "early response" back until the remaining access checks have passed.
// If one fails, the response is replaced with the refusal (a 401, 403 or 503).
import { unescape } from 'node:querystring'
import { Readable } from 'node:stream'
import { setImmediate as nextEventLoopTick } from 'node:timers/promises'
import { isDeepStrictEqual } from 'node:util'
import type { FastifyReply } from 'fastify'
import { isRestrictiveRule } from '../../access/compile.js'
import { coverageOf, isStatic, toSegments } from '../../access/pattern.js'
import { readsRequest } from '../../access/requirement.js'
import { isObject } from '../../lib/json.js'
import { CheckFailure, errorFor, Refusal } from '../../refusal.js'
import type { RequestState } from '../request-state.js'
import type { RouteTable } from '../route-table.js'
import { isHarmlessRedirect } from './redirects.js'

/**
 * Headers that other plugins add to every response, and that a refusal keeps. Any other header is
 * removed, because it may belong to the withheld response.
 */
const GENERAL_HEADER =
  /^(access-control-|cross-origin-|(x-)?ratelimit-|(vary|connection|strict-transport-security|content-security-policy|referrer-policy|x-content-type-options|x-frame-options)$)/

export interface EarlyResponse {
  /** The HTTP status code. */
  readonly status: number
  readonly isEmpty: boolean
  readonly location: () => unknown
}

/**
 * Whether the response must wait for the route's remaining access checks. Error responses never
 * wait, and nor do empty preflight responses or harmless redirects of unauthenticated callers.
 */
export function mustHoldResponse(
  state: RequestState,
  { status, isEmpty, location }: EarlyResponse,
  routeTable: RouteTable,
): boolean {
  const { request, admitted, isExempt, mayEvadeRule, policy, caller, pending } = state
  if (isExempt || status >= 400) return false
  if (!mayEvadeRule && (admitted || policy.mode === 'public') && pending.length === 0) return false
  if (request.method === 'OPTIONS' && isEmpty) return false
  const mayRedirect = status >= 300 && status !== 304 && (!caller || mayEvadeRule)
  return !(mayRedirect && isHarmlessRedirect(request, location(), routeTable))
}

/** What a file server or another router could read as a different path, even after decoding. */
const AMBIGUOUS_PATH = /[%\\;#\0]|\/\/|\/\.\.?(\/|$)/

/**
 * Rules apply only to routes, so a hook that responds to any other URL could evade one. This tells
 * whether such a hook could take the URL for one that a rule protects.
 */
export function mayLieUnderRule(url: string, { setup }: RouteTable): boolean {
  const rules = setup.rules.filter(isRestrictiveRule)
  if (rules.length === 0) return false
  const path = unescape(url.replace(/\?.*/s, ''))
  const segments = toSegments(path, false)
  return (
    AMBIGUOUS_PATH.test(path) ||
    rules.some(({ declared }) => {
      // In a rule a parameter stands only for a parameter, and here it must fit any text.
      const rule = toSegments(declared.path, false).map((segment) =>
        segment === '**' || isStatic([segment]) ? segment : '*',
      )
      return coverageOf(rule.at(-1) === '*' ? [...rule, '**'] : rule, segments) !== 'none'
    })
  )
}

export const unmatchedUrlRefusal = (): Refusal =>
  new Refusal('access_denied', {
    actual: 'a URL that may lie under a rule, but matches no route that the rule could apply to',
    hint: 'Declare a route for the URL, and state its access.',
  })

/**
 * Validates the request before the requirements that read it run. The request is refused if its
 * body is unread, or if its path parameters, query, headers or body are invalid.
 *
 * Such a requirement expects a parsed body and validated values, such as an id converted to a
 * number. But an early response may come before Fastify has parsed or validated the request.
 */
export async function validateBeforeChecks({
  request,
  pending,
  validated,
}: RequestState): Promise<Refusal | undefined> {
  if (validated || !pending.some(readsRequest)) return undefined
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
    // copy, but the requirement will see the original. So the copy must equal the original.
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
    expected:
      "a parsed and validated request, which the route's check, alias or resource function needs",
    actual: 'a request that is unparsed or invalid',
  })
}

export function withEarlyResponseHint(refusal: Refusal): Refusal {
  if (refusal instanceof CheckFailure) return refusal
  const { code, reason, challengeParams } = refusal
  const hint = `A hook, such as a cache, responded before access was checked, so its response was withheld. ${reason.hint ?? ''}`
  return new Refusal(code, { ...reason, hint: hint.trim() }, challengeParams)
}

export function discardResponse(reply: FastifyReply, payload?: unknown): void {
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
  throw errorFor(refusal)
}
