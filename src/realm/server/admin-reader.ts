// Reads one realm through Keycloak's admin API, as a service account. It sends only GET requests.
import pLimit from 'p-limit'
import { ADMIN_SCOPE, withAdminScopes } from '../../keycloak/admin-scopes.js'
import type { Fetch } from '../../keycloak/options.js'
import { adminUrlOf } from '../../keycloak/options.js'
import {
  fetchServiceToken,
  ServiceSession,
  type ServiceToken,
} from '../../keycloak/service-session.js'
import { SingleFlight } from '../../keycloak/scheduler/single-flight.js'
import { fetchJson, StatusError } from '../../keycloak/transport.js'
import { isObject, type Json } from '../../lib/json.js'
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

export class AdminReader {
  readonly #account: ReaderAccount
  readonly #adminUrl: string
  /** `realm-management`, or for an account of the master realm `<realm>-realm`. */
  readonly #managementClient: string
  readonly #onCall: () => void
  readonly #limit = pLimit(MAX_CONCURRENT_CALLS)
  readonly #session = new ServiceSession()
  readonly #signIns = new SingleFlight<ServiceToken>()
  #usesBasic = false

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

  /** Signs in, and returns the realm's own settings. */
  async open(areas: readonly string[]): Promise<Json> {
    await this.assertMayView(areas)
    return this.get('')
  }

  /**
   * An area is the end of a role's name, such as `users` for `view-users`. Without some of these
   * roles, Keycloak responds with less instead of with an error.
   */
  assertMayView(areas: readonly string[]): Promise<void> {
    return this.#withToken(async (token) =>
      this.#assertNoneMissing(
        areas.filter((area) => !this.#allowsViewing(token, area)).map((area) => `view-${area}`),
      ),
    )
  }

  #allowsViewing({ claims: { resource_access: access } }: ServiceToken, area: string): boolean {
    const roles = isObject(access) ? rolesIn(access[this.#managementClient]) : []
    return roles.includes(`view-${area}`) || roles.includes(`manage-${area}`)
  }

  #assertNoneMissing(missing: readonly string[]): void {
    if (missing.length === 0) return
    const client = show(this.#account.clientId)
    throw new RolesMissingError(
      `the token of ${client} lacks ${missing.join(' and ')} of ${this.#managementClient}. Assign that under Clients > ${client} > Service account roles. Unless the client has Full scope allowed, also assign it under Client scopes > its dedicated scope > Scope. The client's tokens must not be lightweight`,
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
      try {
        return await this.#withToken(({ text }) =>
          this.#call(this.#adminUrl + path, { headers: { authorization: `Bearer ${text}` } }),
        )
      } catch (error) {
        if (error instanceof InputError) throw error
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

  /** Keycloak 26.8 needs the client scope `ADMIN_SCOPE`, and older versions refuse it. */
  #withToken<T>(work: (token: ServiceToken) => Promise<T>): Promise<T> {
    const signIn = (scopes?: readonly string[]): Promise<ServiceToken> =>
      this.#signIns.getOrStart(String(scopes), () =>
        this.#signIn(scopes ? [scopes] : [[ADMIN_SCOPE], []]),
      ).result
    const isRefused = (error: unknown): boolean =>
      error instanceof RolesMissingError ||
      (error instanceof StatusError && [401, 403].includes(error.status))
    return this.#session.use(
      { signIn, mayBeTokenProblem: isRefused, mayBeScopeProblem: isRefused },
      work,
    )
  }

  async #signIn(scopeSets: ReadonlyArray<readonly string[]>): Promise<ServiceToken> {
    const { issuer, clientId, secret } = this.#account
    const url = `${issuer}/protocol/openid-connect/token`
    const credentials = Buffer.from([clientId, secret].map(encodeURIComponent).join(':')).toString(
      'base64',
    )
    const send = (form: Record<string, string>): Promise<unknown> =>
      this.#call(url, {
        method: 'POST',
        headers: {
          'content-type': 'application/x-www-form-urlencoded',
          ...(this.#usesBasic && { authorization: `Basic ${credentials}` }),
        },
        body: new URLSearchParams(
          this.#usesBasic ? form : { ...form, client_id: clientId, client_secret: secret },
        ).toString(),
      })
    // A client may allow only one of the two ways to send its secret.
    const post = async (form: Record<string, string>): Promise<Json> => {
      const response = await send(form).catch((error: unknown) => {
        if (this.#usesBasic || !(error instanceof StatusError && error.status === 401)) throw error
        this.#usesBasic = true
        return send(form)
      })
      return isObject(response) ? response : {}
    }
    try {
      return await withAdminScopes((scopes) => fetchServiceToken({ url, post }, scopes), scopeSets)
    } catch (error) {
      // The response's text is left out, because a proxy may quote the request in it.
      const cause =
        error instanceof StatusError
          ? `it responded with ${error.status}${SIGN_IN_FIXES[error.status] ?? ''}`
          : messageOf(error)
      throw new InputError(`${show(clientId)} cannot sign in at ${issuer}: ${cause}`)
    }
  }
}

/** A URL parser would resolve a name of only dots as a relative path, whatever its encoding. */
export function encodeName(name: string): string {
  if (/^\.\.?$/.test(name)) {
    throw new InputError(`the role, flow or provider "${name}" cannot be read. Rename it`)
  }
  return encodeURIComponent(name)
}

class RolesMissingError extends InputError {}

const CREDENTIALS_FIX =
  '. Check REALMGATE_READER_SECRET, and that the client has "Service account roles" on'
const SIGN_IN_FIXES: Record<number, string> = {
  400: CREDENTIALS_FIX,
  401: CREDENTIALS_FIX,
  404: '. There is no such realm, so check the URL',
}

function hintFor(status: number | undefined, path: string): string {
  if (status === 401) {
    return `. From Keycloak 26.8.2 on, the reader's client needs the client scope ${ADMIN_SCOPE}`
  }
  if (status === 403) {
    return '. Check that no proxy blocks /admin/realms/, and that the reader has its view roles'
  }
  return status === 404 && path !== '' ? '. The realm may have changed meanwhile, so try again' : ''
}
