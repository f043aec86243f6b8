// Calls the server. No token is in reach of a script: the browser sends the HttpOnly cookie itself.
const TIMEOUT_MS = 10_000

/** `message` is a sentence for the user. `status` is `undefined` if no response arrived. */
export class ApiError extends Error {
  constructor(message, status, code) {
    super(message)
    Object.assign(this, { status, code })
  }

  /** Whether the server may have carried out the request all the same. */
  get isOutcomeUnknown() {
    return this.status === undefined || this.status >= 500
  }

  /** Whether the user that the page shows is no longer the one who is signed in. */
  get isAccountOutdated() {
    return this.status === 401 || this.code === 'user_changed'
  }
}

function messageFor(status, body) {
  if (status === 401) return 'Your session has ended; sign in again.'
  if (status === 403) return 'You are not allowed to do that.'
  if (status === 413) return 'It is too long.'
  return status < 500 && body.message ? `${body.message}.` : 'Something went wrong on our side.'
}

async function call(method, path, { body, headers, credentials } = {}) {
  let response, text
  try {
    response = await fetch(path, {
      method,
      credentials,
      headers: { ...(body && { 'content-type': 'application/json' }), ...headers },
      body: body && JSON.stringify(body),
      signal: AbortSignal.timeout(TIMEOUT_MS),
    })
    text = await response.text()
  } catch (error) {
    throw new ApiError(
      error.name === 'TypeError'
        ? 'The server cannot be reached.'
        : 'The server is taking too long.',
    )
  }
  const json = parseJson(text)
  if (!response.ok) {
    throw new ApiError(messageFor(response.status, json ?? {}), response.status, json?.code)
  }
  // A proxy or a Wi-Fi login may have sent a page of its own.
  if (!json && response.status !== 204) throw new ApiError('The server cannot be reached.')
  return json
}

function parseJson(text) {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

/** All tabs share the cookie, so a write names the user that this tab shows. */
const onBehalfOf = ({ subject }) => ({ 'expected-subject': subject })

/** Resolves to the signed-in user, or to `null` for a visitor. */
export const fetchUser = async () => (await call('GET', 'auth/session')).principal

export async function fetchGreetings(before) {
  const path = `api/greetings${before ? `?before=${before}` : ''}`
  try {
    return await call('GET', path)
  } catch {
    // While the sign-in service is slow or unavailable, the list can still be read as a visitor.
    return call('GET', path, { credentials: 'omit' })
  }
}

export const postGreeting = (user, text, idempotencyKey) =>
  call('POST', 'api/greetings', {
    body: { text },
    headers: { ...onBehalfOf(user), 'idempotency-key': idempotencyKey },
  })

export async function deleteGreeting(user, id) {
  try {
    await call('DELETE', `api/greetings/${id}`, { headers: onBehalfOf(user) })
  } catch (error) {
    // It is already gone.
    if (error.status !== 404) throw error
  }
}
