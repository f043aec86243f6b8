import { isObject, isNonEmptyString, type Json } from '../lib/json.js'
import { messageOf, show } from '../lib/show.js'
import { TimeoutError } from '../lib/timeout.js'
import type { Fetch } from './options.js'

const MAX_ANSWER_BYTES = 1024 * 1024

/** A call to Keycloak that failed, with the URL tried and the likely fix. */
export class CallError extends Error {
  readonly hint: string
  /** Whether no answer came, one that was too large, or a wrong one; or whether the scheduler did not send the call. */
  readonly kind: 'network' | 'size' | 'answer' | 'unsent'

  constructor(url: string, problem: string, hint: string, kind: CallError['kind'] = 'answer') {
    super(`${url}: ${problem}`)
    this.kind = kind
    this.hint = hint
  }
}

/** An answer with an unexpected status. */
export class StatusError extends CallError {
  readonly status: number
  /** The `error` of RFC 6749, section 5.2. */
  readonly oauthError: string | undefined
  /** From `Retry-After`; 0 without it. */
  readonly retryAfterMs: number

  constructor(url: string, { status, headers }: Response, answer?: unknown) {
    // The realm's name may be wrong, and Keycloak's words for that add nothing to the hint.
    const words =
      isObject(answer) && status !== 404
        ? [answer.error_description, answer.error].find(isNonEmptyString)
        : undefined
    super(
      url,
      `answered ${status}${words === undefined ? '' : ` ${show(words)}`}`,
      statusHint(url, status),
    )
    this.status = status
    this.oauthError = isObject(answer) && isNonEmptyString(answer.error) ? answer.error : undefined
    this.retryAfterMs = parseRetryAfter(headers.get('retry-after') ?? '')
  }
}

/** RFC 9110, section 10.2.3: seconds, or a date. */
function parseRetryAfter(value: string): number {
  const delayMs = /^\d+$/.test(value) ? Number(value) * 1000 : Date.parse(value) - Date.now()
  return delayMs > 0 ? delayMs : 0
}

export const isOutageStatus = (status: number): boolean => status === 429 || status >= 500

const isUnanswered = (error: unknown): error is Error =>
  error instanceof TimeoutError || (error instanceof CallError && error.kind === 'network')

/** Whether Keycloak is unreachable or overloaded. Any other failure is an answer to that one call. */
export const isOutage = (error: unknown): boolean =>
  error instanceof StatusError ? isOutageStatus(error.status) : isUnanswered(error)

/** Whether a pooled connection that has died could be the cause. A new connection that fails shows a real outage. */
export const mayBeDeadSocket = (error: unknown): boolean =>
  isUnanswered(error) &&
  !/ECONNREFUSED|ENOTFOUND|EAI_AGAIN|CONNECT_TIMEOUT|TLS failed|connection refused/.test(
    error.message,
  )

const HTTPS_HINT =
  'The realm refuses plain HTTP from this address (Realm settings > General > Require SSL). Use an https URL; if a proxy ends TLS, have it send X-Forwarded-Proto, and set KC_PROXY_HEADERS.'

export const hintOf = (error: unknown): string | undefined =>
  error instanceof CallError ? error.hint : undefined

/** The one place that calls Keycloak: with the user's `fetch`, no redirects, and a limit on the answer's size. */
export async function fetchWithLimits(
  fetcher: Fetch | undefined,
  url: string,
  init: RequestInit,
  maxBytes = MAX_ANSWER_BYTES,
): Promise<Response> {
  try {
    const response = await (fetcher ?? fetch)(url, { ...init, redirect: 'manual' })
    const { status, headers, redirected } = response
    if (redirected || (status >= 300 && status < 400)) {
      response.body?.cancel().catch(() => undefined)
      throw new CallError(
        url,
        'answered with a redirect',
        'Redirects are not followed. Set issuer or internalUrl to the final address.',
      )
    }
    const body = await readLimited(url, response, maxBytes)
    // Any endpoint gives this, and it would otherwise pass for a wrong secret.
    if (status === 403 && body.includes('"HTTPS required"'))
      throw new CallError(url, 'answered 403 "HTTPS required"', HTTPS_HINT)
    return new Response(body || null, { status, headers: [...headers] })
  } catch (error) {
    throw error instanceof CallError ? error : networkError(url, error)
  }
}

/** Returns `undefined` if the answer is not JSON. */
export async function fetchJson(
  fetcher: Fetch | undefined,
  url: string,
  init: RequestInit,
  { maxBytes = MAX_ANSWER_BYTES, expectedStatus = 200 } = {},
): Promise<unknown> {
  const headers = {
    accept: 'application/json',
    ...(init.headers as Record<string, string> | undefined),
  }
  const response = await fetchWithLimits(fetcher, url, { ...init, headers }, maxBytes)
  // The parser's message would quote the answer.
  const answer: unknown = await response.json().catch(() => undefined)
  if (response.status !== expectedStatus) throw new StatusError(url, response, answer)
  return answer
}

/** The answer must be a 200 with a JSON object. */
export async function fetchJsonObject(
  fetcher: Fetch | undefined,
  url: string,
  init: RequestInit,
): Promise<Json> {
  const answer = await fetchJson(fetcher, url, init)
  if (isObject(answer)) return answer
  throw new CallError(
    url,
    'did not answer with a JSON object',
    'Something other than Keycloak answers there, such as a proxy or its login page.',
  )
}

async function readLimited(url: string, response: Response, maxBytes: number): Promise<string> {
  const chunks: Uint8Array[] = []
  let size = 0
  for await (const chunk of (response.body ?? []) as AsyncIterable<Uint8Array>) {
    size += chunk.byteLength
    if (size > maxBytes) {
      throw new CallError(
        url,
        `answered more than ${maxBytes} bytes`,
        'Something other than Keycloak answers there.',
        'size',
      )
    }
    chunks.push(chunk)
  }
  return Buffer.concat(chunks).toString()
}

function statusHint(url: string, status: number): string {
  if (status === 404) {
    return url.includes('/auth/realms/')
      ? 'Keycloak 17 and later have no /auth prefix by default: remove it from the URL.'
      : 'Check the name of the realm; letter case counts. The URL has the form https://<host>/realms/<name>.'
  }
  return 'Look at the log of Keycloak, and of any proxy before it.'
}

/** `fetch` wraps what happened once, and a proxy's refusal twice. */
const innermost = (error: unknown, depth = 3): unknown =>
  depth > 0 && error instanceof Error && error.cause instanceof Error
    ? innermost(error.cause, depth - 1)
    : error

function networkError(url: string, error: unknown): CallError {
  const cause = innermost(error)
  const code = isObject(cause) && typeof cause.code === 'string' ? cause.code : ''
  const detail = [code, messageOf(cause)].filter(Boolean).join(', ')
  if (/CERT|SSL|TLS|UNABLE_TO_VERIFY/.test(code)) {
    return new CallError(
      url,
      `TLS failed (${detail})`,
      'For a private CA, set NODE_EXTRA_CA_CERTS or pass a fetch that trusts it.',
      'network',
    )
  }
  if (detail.includes('Proxy '))
    return new CallError(
      url,
      detail,
      "Check the outbound proxy's password, and that it allows this host.",
      'network',
    )
  return new CallError(
    url,
    detail,
    'Check that Keycloak runs. If this server reaches it at another address than browsers do, set internalUrl.',
    'network',
  )
}
