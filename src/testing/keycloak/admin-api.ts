// Calls the admin API of a Keycloak server, for one realm that the test kit has created.
import { isObject, isNonEmptyString, type Json } from '../../lib/json.js'
import { messageOf, show } from '../../lib/show.js'
import { cleanUpAfterExit } from './cleanup.js'

export interface Administrator {
  username: string
  password: string
}

/** The import of a large realm takes minutes. */
const TIMEOUT_MS = 300_000
/** A token of the master realm lasts a minute. */
const TOKEN_REUSE_MS = 20_000

/** Keycloak has responded with an error. */
export class KeycloakError extends Error {
  readonly status: number

  constructor(action: string, status: number, body: unknown) {
    const { errorMessage, error_description: description, error } = isObject(body) ? body : {}
    const reason = errorMessage ?? description ?? error
    super(
      `${action}: Keycloak responded with ${status}${reason === undefined ? '' : ` ${show(reason)}`}`,
    )
    this.status = status
  }
}

/** Follows no redirect, which could take a password elsewhere. `action` starts an error's message. */
export async function send(
  action: string,
  url: string | URL,
  init: RequestInit = {},
): Promise<Response> {
  try {
    return await fetch(url, {
      ...init,
      redirect: 'manual',
      signal: AbortSignal.timeout(TIMEOUT_MS),
    })
  } catch (error) {
    const cause = error instanceof Error && isObject(error.cause) ? error.cause.code : undefined
    const reason = isNonEmptyString(cause) ? cause : messageOf(error)
    throw new Error(`${action}: ${new URL(url).origin} cannot be reached (${reason})`, {
      cause: error,
    })
  }
}

export async function sendForJson(
  action: string,
  url: string,
  init?: RequestInit,
): Promise<unknown> {
  const response = await send(action, url, init)
  const body: unknown = await response.json().catch(() => undefined)
  if (response.ok) return body
  throw new KeycloakError(action, response.status, body)
}

export async function requestAccessToken(
  action: string,
  url: string,
  form: Record<string, string>,
): Promise<string> {
  const body = await sendForJson(action, url, { method: 'POST', body: new URLSearchParams(form) })
  if (isObject(body) && isNonEmptyString(body.access_token)) return body.access_token
  throw new Error(`${action}: ${url} did not respond with a token`)
}

export class AdminApi {
  readonly #realmsUrl: string
  readonly #realmUrl: string
  readonly #tokenUrl: string
  readonly #login: Record<string, string>
  #token: { text: Promise<string>; requestedAtMs: number } | undefined

  constructor(serverUrl: string, administrator: Administrator, realmName: string) {
    this.#realmsUrl = `${serverUrl}/admin/realms`
    this.#realmUrl = `${this.#realmsUrl}/${encodeURIComponent(realmName)}`
    this.#tokenUrl = `${serverUrl}/realms/master/protocol/openid-connect/token`
    this.#login = { grant_type: 'password', client_id: 'admin-cli', ...administrator }
  }

  /** Rejects if the server cannot be reached, or refuses the administrator. */
  signIn(): Promise<string> {
    if (!this.#token || performance.now() - this.#token.requestedAtMs > TOKEN_REUSE_MS) {
      const action = 'startKeycloak: the administrator cannot sign in to the master realm'
      this.#token = {
        text: requestAccessToken(action, this.#tokenUrl, this.#login),
        requestedAtMs: performance.now(),
      }
    }
    return this.#token.text
  }

  async createRealm(action: string, json: Json): Promise<void> {
    await this.#send(action, 'POST', this.#realmsUrl, json)
    // Only a new token has the roles that manage the new realm.
    this.#token = undefined
  }

  /** `path` is relative to the realm's admin URL, so no other realm can be changed. */
  call(method: string, path: string, body?: unknown): Promise<unknown> {
    return this.#send(`${method} ${path || 'the realm'}`, method, this.#realmUrl + path, body)
  }

  urlOf(path: string): string {
    return this.#realmUrl + path
  }

  /** Resolves to `undefined` for a 404. */
  callIfExists(method: string, path: string): Promise<unknown> {
    return this.call(method, path).catch((error: unknown) => {
      if (error instanceof KeycloakError && error.status === 404) return undefined
      throw error
    })
  }

  /** Returns the function that deletes the realm. It is also deleted if this process ends first. */
  scheduleDeletion(): () => Promise<void> {
    const cancelCleanup = cleanUpAfterExit({
      realmUrl: this.#realmUrl,
      tokenUrl: this.#tokenUrl,
      login: this.#login,
    })
    return () => this.callIfExists('DELETE', '').then(cancelCleanup)
  }

  async #send(action: string, method: string, url: string, body: unknown): Promise<unknown> {
    const headers = {
      authorization: `Bearer ${await this.signIn()}`,
      ...(body !== undefined && { 'content-type': 'application/json' }),
    }
    return sendForJson(action, url, { method, headers, body: JSON.stringify(body) })
  }
}
