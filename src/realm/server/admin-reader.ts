// Reads one realm through Keycloak's admin API, as a service account. It sends only GET requests.
import pLimit from 'p-limit'
import { ADMIN_SCOPE } from '../../keycloak/admin-scopes.js'
import type { Fetch } from '../../keycloak/options.js'
import { adminUrlOf } from '../../keycloak/options.js'
import { unverifiedClaimsOf } from '../../keycloak/service-token.js'
import { fetchJson, StatusError } from '../../keycloak/transport.js'
import { isNonEmptyString, isObject, type Json } from '../../lib/json.js'
import { messageOf, show } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import { rolesIn } from '../../token/principal-from-claims.js'

export interface ReaderAccount {
  /** The realm that the account belongs to. Its secret goes nowhere else. */
  readonly issuer: string
  readonly clientId: string
  readonly secret: string
  readonly fetch: Fetch
}

/** What Keycloak lists: most objects have these, and `Json` has their other fields. */
export type Listed = Json & { readonly id: string; readonly name: string }

const MAX_CONCURRENT_CALLS = 4
/** A list of 100,000 users takes over a minute. */
const TIMEOUT_MS = 600_000
const MAX_RESPONSE_BYTES = 256 * 1024 * 1024
/** Keycloak's tokens last a minute or more, unless a realm shortens them. */
const MAX_TOKEN_REUSE_MS = 30_000

interface Token {
  readonly text: string
  /** The roles on the client that manages the realm. */
  readonly roles: readonly string[]
  readonly renewAtMs: number
}

export class AdminReader {
  readonly #account: ReaderAccount
  readonly #adminUrl: string
  /** `realm-management`, or for an account of the master realm `<realm>-realm`. */
  readonly #managementClient: string
  readonly #onCall: () => void
  readonly #limit = pLimit(MAX_CONCURRENT_CALLS)
  #token: Promise<Token> | undefined
  #scope: string | undefined

  constructor(
    account: ReaderAccount,
    realmUrl: string,
    managementClient: string,
    onCall: () => void,
  ) {
    this.#account = account
    this.#adminUrl = adminUrlOf(realmUrl)
    this.#managementClient = managementClient
    this.#onCall = onCall
  }

  /**
   * Signs in, and returns the realm's own settings. Keycloak 26.8 needs the client scope
   * `ADMIN_SCOPE`, and older versions refuse it. So it is requested only if a token without it fails.
   */
  async open(areas: readonly string[]): Promise<Json> {
    const attempt = async (): Promise<Json> => {
      await this.assertMayView(areas)
      return this.get('')
    }
    try {
      return await attempt()
    } catch (error) {
      if (error instanceof SignInError) throw error
      this.#scope = ADMIN_SCOPE
      this.#token = undefined
      return attempt().catch((retryError: unknown) => {
        throw retryError instanceof SignInError ? error : retryError
      })
    }
  }

  /** `area` is the end of a role's name, such as `users` for `view-users`. */
  async mayView(area: string): Promise<boolean> {
    const { roles } = await this.#currentToken()
    return roles.includes(`view-${area}`) || roles.includes(`manage-${area}`)
  }

  /** Without some of these roles, Keycloak responds with less instead of with an error. */
  async assertMayView(areas: readonly string[]): Promise<void> {
    const allowed = await Promise.all(areas.map((area) => this.mayView(area)))
    const missing = areas.filter((_area, index) => !allowed[index]).map((area) => `view-${area}`)
    if (missing.length === 0) return
    const client = show(this.#account.clientId)
    throw new InputError(
      `the token of ${client} lacks ${missing.join(' and ')} of ${this.#managementClient}. Assign that under Clients > ${client} > Service account roles. The role must also be in the client's scope, and its tokens must not be lightweight`,
    )
  }

  /** `path` is relative to the realm's admin URL. */
  async get(path: string): Promise<Json> {
    const body = await this.#send(path)
    if (isObject(body)) return body
    throw new InputError(`${this.#adminUrl}${path} did not respond with an object`)
  }

  /** Reads a whole list in one call. Keycloak's default pages are as small as ten items. */
  async list(path: string, { mayBeMissing = false } = {}): Promise<Listed[]> {
    const body = await this.#send(`${path}${path.includes('?') ? '&' : '?'}max=-1`, mayBeMissing)
    if (Array.isArray(body) && body.every(isObject)) return body as Listed[]
    throw new InputError(`${this.#adminUrl}${path} did not respond with a list`)
  }

  #send(path: string, mayBeMissing = false): Promise<unknown> {
    return this.#limit(async () => {
      const headers = { authorization: `Bearer ${(await this.#currentToken()).text}` }
      try {
        return await this.#call(this.#adminUrl + path, { headers })
      } catch (error) {
        const status = error instanceof StatusError ? error.status : undefined
        if (status === 404 && mayBeMissing) return []
        this.#limit.clearQueue()
        throw new InputError(
          `the realm cannot be read: ${messageOf(error)}${hintFor(status, path)}`,
        )
      }
    })
  }

  #call(url: string, init: RequestInit): Promise<unknown> {
    this.#onCall()
    const signal = AbortSignal.timeout(TIMEOUT_MS)
    return fetchJson(
      this.#account.fetch,
      url,
      { ...init, signal },
      { maxBytes: MAX_RESPONSE_BYTES },
    )
  }

  async #currentToken(): Promise<Token> {
    const pending = (this.#token ??= this.#signIn())
    const token = await pending
    if (performance.now() < token.renewAtMs) return token
    if (this.#token === pending) this.#token = this.#signIn()
    return this.#token
  }

  async #signIn(): Promise<Token> {
    const { issuer, clientId, secret } = this.#account
    const form = new URLSearchParams({
      grant_type: 'client_credentials',
      client_id: clientId,
      client_secret: secret,
    })
    if (this.#scope) form.set('scope', this.#scope)
    const headers = { 'content-type': 'application/x-www-form-urlencoded' }
    const url = `${issuer}/protocol/openid-connect/token`
    const body = await this.#call(url, { method: 'POST', headers, body: form.toString() }).catch(
      (error: unknown) => {
        // The response's text is left out, because a proxy may quote the request in it.
        const isRefused = error instanceof StatusError && [400, 401].includes(error.status)
        const cause =
          error instanceof StatusError ? `it responded with ${error.status}` : messageOf(error)
        const fix = isRefused
          ? '. Check REALMGATE_READER_SECRET, and that the client has "Service account roles" on'
          : error instanceof StatusError && error.status === 404
            ? '. There is no such realm, so check the URL'
            : ''
        throw new SignInError(`${show(clientId)} cannot sign in at ${issuer}: ${cause}${fix}`)
      },
    )
    const { access_token: text, expires_in: seconds } = isObject(body) ? body : {}
    if (!isNonEmptyString(text)) throw new SignInError(`${url} did not respond with a token`)
    const { resource_access: access } = unverifiedClaimsOf(text)
    return {
      text,
      roles: isObject(access) ? rolesIn(access[this.#managementClient]) : [],
      renewAtMs: performance.now() + Math.min(MAX_TOKEN_REUSE_MS, (Number(seconds) || 60) * 500),
    }
  }
}

class SignInError extends InputError {}

function hintFor(status: number | undefined, path: string): string {
  if (status === 401) {
    return `. From Keycloak 26.8.2 on, the reader's client needs the client scope ${ADMIN_SCOPE}`
  }
  if (status === 403) {
    return '. Check that no proxy blocks /admin/realms/, and that the reader has its view roles'
  }
  return status === 404 && path !== '' ? '. The realm may have changed meanwhile, so try again' : ''
}
