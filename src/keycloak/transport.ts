// HTTP calls to Keycloak, and the errors that describe how a call failed.
import { isObject, isNonEmptyString, type Json } from '../lib/json.js'
import { redact } from '../lib/redact.js'
import { messageOf, show } from '../lib/show.js'
import { TimeoutError } from '../lib/timeout.js'
import type { Fetch } from './options.js'

const MAX_RESPONSE_BYTES = 1024 * 1024

/** A failed call to Keycloak. The message includes the URL, and `hint` suggests a fix. */
export class CallError extends Error {
  readonly hint: string
  /**
   * How the call failed: no response arrived (`network`), the response was too large (`size`) or
   * unexpected (`response`), or the call was dropped from the queue and never sent (`unsent`).
   */
  readonly kind: 'network' | 'size' | 'response' | 'unsent'

  constructor(url: string, problem: string, hint: string, kind: CallError['kind'] = 'response') {
    super(`${url}: ${problem}`)
    this.kind = kind
    this.hint = hint
  }
}

/** A response with an unexpected HTTP status. */
export class StatusError extends CallError {
  readonly status: number
  /** The OAuth `error` code in the response body (RFC 6749, section 5.2). */
  readonly oauthError: string | undefined
  /** The delay that the `Retry-After` header requests, or 0 if the header is absent. */
  readonly retryAfterMs: number

  constructor(
    url: string,
    { status, headers }: Response,
    body?: unknown,
    hint = statusHint(url, status),
  ) {
    // A 404 usually means a wrong realm name. The hint covers that, so Keycloak's text is omitted.
    const description =
      isObject(body) && status !== 404
        ? [body.error_description, body.error].find(isNonEmptyString)
        : undefined
    super(
      url,
      `responded with ${status}${description === undefined ? '' : ` ${show(description)}`}`,
      hint,
    )
    this.status = status
    this.oauthError = isObject(body) && isNonEmptyString(body.error) ? body.error : undefined
    this.retryAfterMs = parseRetryAfter(headers.get('retry-after') ?? '')
  }
}

/**
 * Returns the delay in milliseconds. The header is seconds or a date (RFC 9110, section 10.2.3).
 */
function parseRetryAfter(value: string): number {
  const delayMs = /^\d+$/.test(value) ? Number(value) * 1000 : Date.parse(value) - Date.now()
  return delayMs > 0 ? delayMs : 0
}

/** A proxy that has no backend may respond with 404, whatever the URL. */
export const isOutageStatus = (status: number): boolean =>
  status === 404 || status === 429 || status >= 500

/** The `error` of Keycloak's own 404 for a realm that has been deleted, or was never there. */
export const NO_SUCH_REALM = 'Realm does not exist'

const isNetworkErrorOrTimeout = (error: unknown): error is Error =>
  error instanceof TimeoutError || (error instanceof CallError && error.kind === 'network')

/**
 * Whether the error means that Keycloak is unreachable or overloaded. Any other error concerns only
 * the call that caused it.
 */
export const isOutage = (error: unknown): boolean =>
  error instanceof StatusError
    ? isOutageStatus(error.status) && error.oauthError !== NO_SUCH_REALM
    : isNetworkErrorOrTimeout(error)

/** A 500 comes from a running Keycloak, and the call itself may have caused it. */
export const isInternalError = (error: unknown): boolean =>
  error instanceof StatusError && error.status === 500

/**
 * Whether a dead pooled connection could have caused the error. The errors in the pattern are
 * excluded. They occur while opening a new connection, so they indicate a real outage.
 */
export const mayBeDeadSocket = (error: unknown): boolean =>
  isNetworkErrorOrTimeout(error) &&
  !/ECONNREFUSED|ENOTFOUND|EAI_AGAIN|CONNECT_TIMEOUT|TLS failed|connection refused/.test(
    error.message,
  )

const HTTPS_HINT =
  'The realm refuses plain HTTP from this address (Realm settings > General > Require SSL). Use an https URL. If a proxy terminates TLS, make the proxy send X-Forwarded-Proto, and set KC_PROXY_HEADERS in Keycloak.'

export const NOT_KEYCLOAK_HINT =
  'Something other than Keycloak responds at this URL, such as a proxy or its login page. Check that the URL reaches Keycloak.'

export const hintOf = (error: unknown): string | undefined =>
  error instanceof CallError ? error.hint : undefined

/**
 * Sends a request with the configured `fetch`, rejects redirects, and limits the size of the
 * response. Every call to Keycloak goes through this function. Errors end up in the log, and a
 * gateway may quote the request in one. So they lose the Authorization header and `confidential`.
 */
export async function fetchWithLimits(
  fetcher: Fetch | undefined,
  url: string,
  init: RequestInit,
  { maxBytes = MAX_RESPONSE_BYTES, confidential = [] as readonly string[] } = {},
): Promise<Response> {
  const { authorization = '' } = (init.headers ?? {}) as Record<string, string | undefined>
  const secrets = [...confidential, authorization]
  try {
    const response = await (fetcher ?? fetch)(url, { ...init, redirect: 'manual' })
    const { status, headers, redirected } = response
    if (redirected || (status >= 300 && status < 400)) {
      response.body?.cancel().catch(() => undefined)
      throw new CallError(
        url,
        'responded with a redirect',
        'Redirects are not followed. Set the issuer option or the internalUrl option to the final address.',
      )
    }
    const body = await readBodyWithLimit(url, response, maxBytes)
    // Any endpoint can return this error. Without this check, the error would be reported as a
    // wrong client secret.
    if (status === 403 && body.includes('"HTTPS required"')) {
      throw new CallError(url, 'responded with 403 "HTTPS required"', HTTPS_HINT)
    }
    if (status >= 400) {
      const retryAfter = headers.get('retry-after')
      return Response.json(redactedError(body, secrets), {
        status,
        headers: retryAfter === null ? {} : { 'retry-after': retryAfter },
      })
    }
    // `Response` rejects even an empty string as the body of a status such as 204.
    return new Response(body || null, { status, headers: [...headers] })
  } catch (error) {
    throw error instanceof CallError ? error : toNetworkError(url, error, secrets)
  }
}

/** Returns the fields of an OAuth error response (RFC 6749, section 5.2), or `null`. */
function redactedError(body: string, secrets: readonly string[]): Json | null {
  try {
    const { error, error_description: description } = JSON.parse(body) as Json
    const clean = (field: unknown): string | undefined =>
      typeof field === 'string' ? redact(field, secrets) : undefined
    return { error: clean(error), error_description: clean(description) }
  } catch {
    return null
  }
}

/**
 * Returns the parsed response body, or `undefined` if the body is not JSON. Throws a `StatusError`
 * if the status is not `expectedStatus`.
 */
export async function fetchJson(
  fetcher: Fetch | undefined,
  url: string,
  init: RequestInit,
  { maxBytes = MAX_RESPONSE_BYTES, expectedStatus = 200 } = {},
): Promise<unknown> {
  const headers = {
    accept: 'application/json',
    ...(init.headers as Record<string, string> | undefined),
  }
  const response = await fetchWithLimits(fetcher, url, { ...init, headers }, { maxBytes })
  return expectJson(url, response, expectedStatus)
}

/** Like `fetchJson`, for a response that has already arrived. */
export async function expectJson(
  url: string,
  response: Response,
  expectedStatus = 200,
): Promise<unknown> {
  // Discard the parse error, because its message would quote the response body.
  const body: unknown = await response.json().catch(() => undefined)
  if (response.status !== expectedStatus) throw new StatusError(url, response, body)
  return body
}

/** Throws unless the response is a 200 whose body is a JSON object. */
export async function fetchJsonObject(
  fetcher: Fetch | undefined,
  url: string,
  init: RequestInit,
): Promise<Json> {
  return expectObject(url, await fetchJson(fetcher, url, init))
}

export function expectObject(url: string, body: unknown): Json {
  if (isObject(body)) return body
  throw new CallError(url, 'did not respond with a JSON object', NOT_KEYCLOAK_HINT)
}

async function readBodyWithLimit(
  url: string,
  response: Response,
  maxBytes: number,
): Promise<string> {
  const chunks: Uint8Array[] = []
  let size = 0
  for await (const chunk of (response.body ?? []) as AsyncIterable<Uint8Array>) {
    size += chunk.byteLength
    if (size > maxBytes) {
      throw new CallError(
        url,
        `responded with more than ${maxBytes} bytes`,
        NOT_KEYCLOAK_HINT,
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
      ? 'Keycloak 17 and later have no /auth prefix by default. Remove /auth from the URL.'
      : 'Check the name of the realm, including its letter case. The URL has the form https://<host>/realms/<name>. If it has worked before, a proxy may be responding while Keycloak is down.'
  }
  return 'Check the logs of Keycloak and of any proxy in front of it.'
}

/**
 * Returns the innermost `cause` of an error. `fetch` wraps the underlying error in one level of
 * `cause`, and a proxy's rejection in two.
 */
const rootCauseOf = (error: unknown, depth = 3): unknown =>
  depth > 0 && error instanceof Error && error.cause instanceof Error
    ? rootCauseOf(error.cause, depth - 1)
    : error

function toNetworkError(url: string, error: unknown, secrets: readonly string[]): CallError {
  const cause = rootCauseOf(error)
  const code = isObject(cause) && typeof cause.code === 'string' ? cause.code : ''
  const detail = redact([code, messageOf(cause)].filter(Boolean).join(', '), secrets)
  if (/CERT|SSL|TLS|UNABLE_TO_VERIFY/.test(code)) {
    return new CallError(
      url,
      `TLS failed (${detail})`,
      'For a private CA, set NODE_EXTRA_CA_CERTS or set the fetch option to a function that trusts the CA.',
      'network',
    )
  }
  if (detail.includes('Proxy ')) {
    return new CallError(
      url,
      detail,
      "Check the outbound proxy's password, and that the proxy allows this host.",
      'network',
    )
  }
  return new CallError(
    url,
    detail,
    'Check that Keycloak is running. If this server reaches Keycloak at a different address than browsers do, set the internalUrl option.',
    'network',
  )
}
