import type { HedgedCalls } from '../../keycloak/scheduler/hedged-calls.js'
import { adminUrlOf, type Fetch } from '../../keycloak/options.js'
import type { Realm } from '../../keycloak/realms/realm.js'
import { fetchServiceToken, type ServiceToken } from '../../keycloak/service-token.js'
import { CallError, fetchJson, isOutage, StatusError } from '../../keycloak/transport.js'
import { messageOf, show } from '../../lib/show.js'
import {
  ADMIN_SCOPE,
  adminScopeMissing,
  eventsUnreadable,
  EventFeedError,
  viewEventsMissing,
} from './event-settings.js'

/** With "Include representation", an admin event holds the whole of what was saved. */
const MAX_PAGE_BYTES = 16 * 1024 * 1024
/** The `error` with which Keycloak's admin API refuses a token. Keycloak 24 and older say `unknown_error`. */
const KEYCLOAK_REFUSAL = /^(HTTP 40[13] |unknown_error$)/

export const TOO_LARGE = Symbol('too large')

/** The admin API, with a token. `get` takes a path under the realm's admin URL. */
export interface AdminApi {
  readonly token: ServiceToken
  readonly get: (path: string) => Promise<unknown>
}

/** What Keycloak has made of the client's credentials. `unknown` means that we have tried, and got no verdict. */
export type CredentialStatus = 'untried' | 'unknown' | 'rejected' | 'accepted'

/** Calls one realm's admin API as the `introspection` client. It throws a `EventFeedError` for a fault in the set-up. */
export class AdminSession {
  readonly #fetch: Fetch | undefined
  readonly #calls: HedgedCalls
  #token: ServiceToken | undefined
  /** Whether the last token that worked had to ask for the admin API's scope. */
  #asksForScope = false
  #credentials: CredentialStatus = 'untried'

  constructor(fetcher: Fetch | undefined, calls: HedgedCalls) {
    this.#fetch = fetcher
    this.#calls = calls
  }

  /** Once it is `accepted`, it stays so. */
  get credentials(): CredentialStatus {
    return this.#credentials
  }

  /** Runs `work`, and runs it again if another token may help. */
  async use<T>(realm: Realm, work: (api: AdminApi) => Promise<T>): Promise<T> {
    const cached = this.#token
    try {
      if (cached && !cached.isDue()) return await work(this.#apiFor(realm, cached))
    } catch (error) {
      // "Sign out all" ends our token too, and a proxy may answer for a Keycloak that is down. Only a new token can show a fault.
      if (!(error instanceof EventFeedError) || error.code === 'events_off') throw error
    }
    this.#token = undefined
    const withNewToken = async (asksForScope: boolean): Promise<T> =>
      work(this.#apiFor(realm, await this.#signIn(realm, asksForScope), asksForScope))
    const asksForScope = this.#asksForScope
    try {
      return await withNewToken(asksForScope)
    } catch (error) {
      // An optional scope must be asked for. Asking for one that the client lacks is an error, so that is not the first try.
      if (!(error instanceof EventFeedError && error.code === 'admin_scope_missing')) throw error
      return withNewToken(!asksForScope).catch((second: unknown) => {
        throw !asksForScope && second instanceof EventFeedError && second.code === error.code
          ? error
          : second
      })
    }
  }

  async #signIn(realm: Realm, asksForScope: boolean): Promise<ServiceToken> {
    try {
      const token = await this.#calls.run((signal) =>
        fetchServiceToken(realm, this.#fetch, signal, asksForScope ? ADMIN_SCOPE : undefined),
      )
      this.#credentials = 'accepted'
      return token
    } catch (error) {
      const status = credentialStatusAfter(error)
      if (
        this.#credentials !== 'accepted' &&
        (status !== 'unknown' || this.#credentials === 'untried')
      )
        this.#credentials = status
      throw signInFault(error, clientOf(realm))
    }
  }

  #apiFor(realm: Realm, token: ServiceToken, asksForScope = this.#asksForScope): AdminApi {
    const headers = { authorization: `Bearer ${token.text}` }
    const get = async (path: string): Promise<unknown> => {
      const url = `${adminUrlOf(realm.keys.address.internalUrl)}/${path}`
      try {
        const answer = await this.#calls.run((signal) =>
          fetchJson(this.#fetch, url, { headers, signal }, { maxBytes: MAX_PAGE_BYTES }),
        )
        this.#token ??= token
        this.#asksForScope = asksForScope
        return answer
      } catch (error) {
        if (error instanceof CallError && error.kind === 'size') return TOO_LARGE
        throw adminApiFault(error, clientOf(realm))
      }
    }
    return { token, get }
  }
}

const clientOf = ({ options }: Realm): string => show(options.introspection?.clientId)

function credentialStatusAfter(error: unknown): CredentialStatus {
  if (!(
    error instanceof StatusError &&
    ['invalid_client', 'unauthorized_client'].includes(error.oauthError ?? '')
  ))
    return 'unknown'
  // A bearer-only client, or a confidential one without a service account, has passed authentication and can still introspect.
  return /service account|bearer-only/i.test(error.message) && !/public client/i.test(error.message)
    ? 'accepted'
    : 'rejected'
}

function signInFault(error: unknown, client: string): unknown {
  if (!(error instanceof StatusError)) return error
  if (error.oauthError === 'Realm does not exist')
    return new EventFeedError('events_unreadable', error.message, error.hint)
  if (![400, 401, 403].includes(error.status)) return error
  if (error.oauthError === 'invalid_scope') return adminScopeMissing(client, error.message)
  if (/service account/i.test(error.message))
    return viewEventsMissing(client, 'it has no service account')
  const hint = `Check introspection.clientSecret, and that ${client} is a confidential client with a service account.`
  return new EventFeedError('events_unreadable', error.message, hint)
}

function adminApiFault(error: unknown, client: string): unknown {
  if (isOutage(error) || !(error instanceof CallError)) return error
  if (!(error instanceof StatusError && (error.status === 401 || error.status === 403)))
    return eventsUnreadable(messageOf(error))
  const isKeycloak = KEYCLOAK_REFUSAL.test(error.oauthError ?? '')
  const proxyHint =
    'The answer is not in the format that Keycloak uses, so it may come from a proxy. Let this server through to /admin/realms/.'
  if (error.status === 401)
    return adminScopeMissing(client, error.message, isKeycloak ? undefined : proxyHint)
  return isKeycloak
    ? viewEventsMissing(client, error.message)
    : new EventFeedError('events_unreadable', error.message, proxyHint)
}
