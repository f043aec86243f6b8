import { withAdminScopes } from '../../keycloak/admin-scopes.js'
import { CredentialMissingError, isCredentialError } from '../../keycloak/client/errors.js'
import type { RetryBudget } from '../../keycloak/scheduler/retry-budget.js'
import { adminUrlOf, type Fetch } from '../../keycloak/options.js'
import type { Realm } from '../../keycloak/realms/realm.js'
import {
  fetchServiceToken,
  ServiceSession,
  type ServiceToken,
} from '../../keycloak/service-session.js'
import { endpointOf } from '../../keycloak/token-request.js'
import {
  CallError,
  fetchJson,
  isOutage,
  NO_SUCH_REALM,
  StatusError,
} from '../../keycloak/transport.js'
import { messageOf, show } from '../../lib/show.js'
import {
  adminScopeMissing,
  eventsUnreadable,
  EventFeedError,
  viewEventsMissing,
} from './event-settings.js'

/** With "Include representation" on, an admin event contains the whole saved object. */
const MAX_PAGE_BYTES = 16 * 1024 * 1024
/**
 * Matches the `error` field of a 401 or 403 from Keycloak's admin API. Keycloak 24 and older send
 * `unknown_error`.
 */
const KEYCLOAK_AUTH_ERROR = /^(HTTP 40[13] |unknown_error$)/

/** Returned by `AdminApi.get` in place of a response that exceeds `MAX_PAGE_BYTES`. */
export const TOO_LARGE = Symbol('too large')

/**
 * An authenticated client of the admin API. `get` takes a path relative to the realm's admin URL.
 */
export interface AdminApi {
  readonly token: ServiceToken
  readonly get: (path: string) => Promise<unknown>
}

/**
 * Whether Keycloak accepts the client's credentials. `unknown` means that a sign-in was attempted
 * and failed for another reason, such as an outage.
 */
export type CredentialStatus = 'untried' | 'unknown' | 'rejected' | 'accepted'

/**
 * Calls one realm's admin API. It signs in with the client credentials from the `introspection`
 * option. A configuration problem is thrown as an `EventFeedError`.
 */
export class AdminSession {
  readonly #fetch: Fetch | undefined
  readonly #retries: RetryBudget
  readonly #session = new ServiceSession()
  #credentialStatus: CredentialStatus = 'untried'

  constructor(fetcher: Fetch | undefined, retries: RetryBudget) {
    this.#fetch = fetcher
    this.#retries = retries
  }

  /** Once the status is `accepted`, it never changes. */
  get credentialStatus(): CredentialStatus {
    return this.#credentialStatus
  }

  use<T>(realm: Realm, work: (api: AdminApi) => Promise<T>): Promise<T> {
    const signIn = (scopes?: readonly string[]): Promise<ServiceToken> =>
      this.#signIn(realm, scopes)
    return this.#session.use({ signIn, mayBeTokenProblem, mayBeScopeProblem }, (token) =>
      work(this.#createApi(realm, token)),
    )
  }

  async #signIn(realm: Realm, scopes: readonly string[] | undefined): Promise<ServiceToken> {
    try {
      const token = await withAdminScopes(
        (each) => this.#retries.run((signal) => fetchServiceToken(endpointOf(realm, signal), each)),
        scopes && [scopes],
      )
      this.#credentialStatus = 'accepted'
      return token
    } catch (error) {
      // `accepted` is final, and `unknown` must not overwrite an earlier `rejected`.
      const status = credentialStatusAfter(realm.client?.problem ?? error)
      if (
        this.#credentialStatus !== 'accepted' &&
        (status !== 'unknown' || this.#credentialStatus === 'untried')
      ) {
        this.#credentialStatus = status
      }
      throw classifySignInError(error, quotedClientIdOf(realm))
    }
  }

  #createApi(realm: Realm, token: ServiceToken): AdminApi {
    const headers = { authorization: `Bearer ${token.text}` }
    const get = async (path: string): Promise<unknown> => {
      const url = `${adminUrlOf(realm.keys.address.internalUrl)}/${path}`
      try {
        return await this.#retries.run((signal) =>
          fetchJson(this.#fetch, url, { headers, signal }, { maxBytes: MAX_PAGE_BYTES }),
        )
      } catch (error) {
        if (error instanceof CallError && error.kind === 'size') return TOO_LARGE
        throw classifyAdminApiError(error, quotedClientIdOf(realm))
      }
    }
    return { token, get }
  }
}

/**
 * `events_off` comes from a successful response, so the token was accepted. Any other error may mean
 * a rejected token, because a proxy can replace Keycloak's status.
 */
const mayBeTokenProblem = (error: unknown): boolean =>
  error instanceof EventFeedError && error.code !== 'events_off'

const mayBeScopeProblem = (error: unknown): boolean =>
  error instanceof EventFeedError &&
  ['admin_scope_missing', 'view_events_missing'].includes(error.code)

const quotedClientIdOf = ({ options }: Realm): string => show(options.introspection?.clientId)

function credentialStatusAfter(error: unknown): CredentialStatus {
  if (error instanceof CredentialMissingError) return 'rejected'
  const isClientAuthError =
    error instanceof StatusError &&
    ['invalid_client', 'unauthorized_client'].includes(error.oauthError ?? '')
  if (!isClientAuthError) return 'unknown'
  // A bearer-only client gets no token, and neither does a confidential client without a service
  // account. But such a client has passed authentication and can still introspect.
  return isCredentialError(error) ? 'rejected' : 'accepted'
}

/**
 * Returns an `EventFeedError` if the error shows a configuration problem, or else the error itself.
 */
function classifySignInError(error: unknown, quotedClientId: string): unknown {
  if (isCredentialError(error)) {
    return new EventFeedError('events_unreadable', error.message, error.hint)
  }
  if (!(error instanceof StatusError)) return error
  if (error.oauthError === NO_SUCH_REALM) {
    return new EventFeedError('events_unreadable', error.message, error.hint)
  }
  if (![400, 401, 403].includes(error.status)) return error
  if (error.oauthError === 'invalid_scope') return adminScopeMissing(quotedClientId, error.message)
  if (/service account/i.test(error.message)) {
    return viewEventsMissing(quotedClientId, 'the client has no service account')
  }
  const hint = `Check that ${quotedClientId} is a confidential client with a service account.`
  return new EventFeedError('events_unreadable', error.message, hint)
}

/** Like `classifySignInError`, for a failed call to the admin API. */
function classifyAdminApiError(error: unknown, quotedClientId: string): unknown {
  if (error instanceof StatusError && error.status === 404) {
    return Object.assign(eventsUnreadable(error.message), { notFoundError: error })
  }
  if (isOutage(error) || !(error instanceof CallError)) return error
  if (!(error instanceof StatusError && (error.status === 401 || error.status === 403))) {
    return eventsUnreadable(messageOf(error))
  }
  const isFromKeycloak = KEYCLOAK_AUTH_ERROR.test(error.oauthError ?? '')
  const proxyHint =
    "The response is not in Keycloak's format, so it may come from a proxy. Configure the proxy to let this server reach /admin/realms/."
  if (error.status === 401) {
    return adminScopeMissing(quotedClientId, error.message, isFromKeycloak ? undefined : proxyHint)
  }
  return isFromKeycloak
    ? viewEventsMissing(quotedClientId, error.message)
    : new EventFeedError('events_unreadable', error.message, proxyHint)
}
