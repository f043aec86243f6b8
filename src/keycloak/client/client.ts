import type { Json } from '../../lib/json.js'
import type { Log } from '../../lib/log.js'
import type { RealmAddress } from '../keys/discovery.js'
import type { KeycloakSettings } from '../options.js'
import { expectJson, expectObject, fetchWithLimits, isOutageStatus } from '../transport.js'
import {
  authMethodsOf,
  type AuthMethod,
  type AuthMethods,
  type SecretTransport,
} from './auth-methods.js'
import {
  CredentialMissingError,
  CredentialRejectedError,
  isCredentialError,
  isCredentialRejection,
  type CredentialError,
  type CredentialLabel,
} from './errors.js'
import { credentialKindOf, type ClientOptions } from './options.js'

/**
 * The share of a call's timeout for which the call waits for a credential function. A function that
 * hangs must not look like an outage of Keycloak.
 */
const CREDENTIAL_WAIT_SHARE = 0.5

/** The fields of a form that hold a user's token, or what can be traded for one. */
const CONFIDENTIAL_FIELDS = ['token', 'subject_token', 'refresh_token', 'code', 'code_verifier']

export interface ClientSetup {
  readonly settings: KeycloakSettings
  readonly log: Log
  readonly issuer: string
  readonly address: RealmAddress
  /**
   * What comes before the name of the credential's option in messages, such as `introspection.`.
   */
  readonly optionPrefix: string
  readonly firstTransport: SecretTransport
}

type Form = URLSearchParams | Record<string, string>

interface Call {
  readonly url: string
  readonly form: Form
  readonly signal: AbortSignal
}

/**
 * A confidential client. Every call that needs a client's credential goes through `post`.
 *
 * A credential can often be presented by several methods, such as two secrets that can each be sent
 * in two ways. Calls use the method that last worked. When Keycloak rejects it, one call tries the
 * others, while concurrent calls wait for the outcome. If none works, they are not tried again for
 * `keys.cooldownSeconds`.
 */
export class KeycloakClient {
  readonly label: CredentialLabel
  readonly #settings: KeycloakSettings
  readonly #methods: AuthMethods
  #workingMethodId: string | undefined
  /** Resolves when the search for a working method has ended, however it ended. */
  #search: Promise<unknown> | undefined
  /** If a timeout interrupts the search, the next call continues with the remaining methods. */
  readonly #rejectedInSearch = new Set<string>()
  #searchFailedAtMs = -Infinity
  #problem: CredentialError | undefined

  /** `previous` is the client that this one replaces, after a change of a tenant's options. */
  constructor(options: ClientOptions, setup: ClientSetup, previous?: KeycloakClient) {
    const { settings, log, issuer, address, optionPrefix, firstTransport } = setup
    const kind = credentialKindOf(options)
    this.label = { clientId: options.clientId, kind, optionName: optionPrefix + kind }
    this.#settings = settings
    const isSameClient =
      previous?.label.clientId === options.clientId && previous.label.kind === kind
    this.#methods = authMethodsOf(options, {
      name: this.label.optionName,
      waitSeconds: settings.timeoutSeconds * CREDENTIAL_WAIT_SHARE,
      cooldownMs: settings.keys.cooldownSeconds * 1000,
      log,
      firstTransport,
      previous: isSameClient ? previous.#methods.last : undefined,
      audiences: [issuer, ...address.issuers, address.internalUrl],
    })
    if (!isSameClient) return
    this.#workingMethodId = previous.#workingMethodId
    this.#problem = previous.#problem
  }

  /** Set from a call that could not authenticate, until a call does. */
  get problem(): CredentialError | undefined {
    return this.#problem
  }

  /**
   * Posts a form, and returns the response whatever its status. Rejects with a `CredentialError` if
   * the client cannot authenticate. Keycloak authenticates the client first, so a rejected attempt
   * does not spend an authorization code or a refresh token.
   */
  async post(url: string, form: Form, signal: AbortSignal): Promise<Response> {
    try {
      const method = await this.#preferredMethod(url)
      const call = { url, form, signal }
      const result = await this.#send(method, call)
      return result instanceof Response ? result : await this.#fallBack(method, result, call)
    } catch (error) {
      if (isCredentialError(error)) this.#problem = error
      throw error
    }
  }

  /**
   * Like `post`, but throws unless the status is 200. Returns `undefined` for a body that is not
   * JSON.
   */
  async postForJson(url: string, form: Form, signal: AbortSignal): Promise<unknown> {
    return expectJson(url, await this.post(url, form, signal))
  }

  async postForObject(url: string, form: Form, signal: AbortSignal): Promise<Json> {
    return expectObject(url, await this.postForJson(url, form, signal))
  }

  async #fallBack(
    rejected: AuthMethod,
    rejection: CredentialRejectedError,
    call: Call,
  ): Promise<Response> {
    // Only a 401 says that a secret is wrong, or was sent in the wrong way.
    if (this.label.kind === 'clientSecret' && rejection.status !== 401) throw rejection
    while (this.#search) await this.#search
    call.signal.throwIfAborted()
    // Another call may have found a working method in the meantime.
    const current = await this.#preferredMethod(call.url)
    if (current.id !== rejected.id && current.id === this.#workingMethodId && !this.#problem) {
      const result = await this.#send(current, call)
      return result instanceof Response ? result : this.#fallBack(current, result, call)
    }
    if (this.#search) return this.#fallBack(rejected, rejection, call)
    if (this.#isInCooldown()) throw rejection
    this.#rejectedInSearch.add(rejected.id)
    const search = this.#tryOtherMethods(rejection, call).finally(() => (this.#search = undefined))
    this.#search = search.catch(() => undefined)
    return search
  }

  async #tryOtherMethods(rejection: CredentialRejectedError, call: Call): Promise<Response> {
    // If the call times out, this rejection is the last that is known.
    const recordProblem = (): void => void (this.#problem = rejection)
    call.signal.addEventListener('abort', recordProblem)
    try {
      const methods = await this.#orMissing(call.url, () => this.#methods.reload())
      for (const method of methods) {
        if (this.#rejectedInSearch.has(method.id)) continue
        const result = await this.#send(method, call)
        if (result instanceof Response) return result
        this.#rejectedInSearch.add(method.id)
      }
    } finally {
      call.signal.removeEventListener('abort', recordProblem)
    }
    this.#rejectedInSearch.clear()
    this.#searchFailedAtMs = Date.now()
    recordProblem()
    throw rejection
  }

  #isInCooldown(): boolean {
    const { cooldownSeconds } = this.#settings.keys
    return Math.abs(Date.now() - this.#searchFailedAtMs) < cooldownSeconds * 1000
  }

  async #preferredMethod(url: string): Promise<AuthMethod> {
    const methods = await this.#orMissing(url, () => this.#methods.get())
    const untried = methods.filter(({ id }) => !this.#rejectedInSearch.has(id))
    // `methods` is never empty.
    return (untried.find(({ id }) => id === this.#workingMethodId) ??
      untried[0] ??
      methods[0]) as AuthMethod
  }

  async #send(
    method: AuthMethod,
    { url, form, signal }: Call,
  ): Promise<Response | CredentialRejectedError> {
    const { headers, fields = {}, confidential } = await this.#orMissing(url, method.authenticate)
    const workingWhenSent = this.#workingMethodId
    const body = new URLSearchParams(form)
    for (const [name, value] of Object.entries(fields)) body.set(name, value)
    const init = {
      method: 'POST',
      headers: {
        accept: 'application/json',
        'content-type': 'application/x-www-form-urlencoded',
        ...headers,
      },
      body: body.toString(),
      signal,
    }
    const response = await fetchWithLimits(this.#settings.fetch, url, init, {
      confidential: [...confidential, ...CONFIDENTIAL_FIELDS.flatMap((name) => body.getAll(name))],
    })
    const { status } = response
    const errorBody: unknown = response.ok ? undefined : await response.clone().json()
    if (isCredentialRejection(status, errorBody)) {
      return new CredentialRejectedError(url, response, errorBody, this.label)
    }
    // These statuses say nothing about the credential. Nor does a late response from before a
    // switch.
    if (!isOutageStatus(status) && workingWhenSent === this.#workingMethodId) {
      this.#workingMethodId = method.id
      this.#problem = undefined
      this.#rejectedInSearch.clear()
    }
    return response
  }

  async #orMissing<T>(url: string, load: () => Promise<T> | T): Promise<T> {
    try {
      return await load()
    } catch (error) {
      throw new CredentialMissingError(url, error, this.label)
    }
  }
}
