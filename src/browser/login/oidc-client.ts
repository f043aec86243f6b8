import * as oidc from 'openid-client'
import type { Discovery } from '../../keycloak/keys/discovery.js'
import type { Realm } from '../../keycloak/realms/realm.js'
import { userOf, type CallOwner, type Scheduler } from '../../keycloak/scheduler/scheduler.js'
import { SharedCall, type Demand } from '../../keycloak/scheduler/single-flight.js'
import { fetchWithLimits, hintOf, isOutageStatus, StatusError } from '../../keycloak/transport.js'
import { isFiniteNumber, type Json } from '../../lib/json.js'
import { messageOf, show } from '../../lib/show.js'
import type { Settings } from '../../options.js'
import { Refusal } from '../../refusal.js'
import { STEP_UP_FIELD, type PendingLogin } from '../session/cookies.js'
import type { LoginIntent } from './state-parameter.js'
import type { BrowserSettings } from '../options.js'
import { claimsOf, MAX_SESSION_SECONDS, type Session } from '../session/session.js'

/** The limit for the callback's query string. It equals Keycloak's limit for a single parameter. */
const MAX_CALLBACK_LENGTH = 4000
/** A session is refreshed once this fraction of the access token's lifetime has passed. */
const ACCESS_LIFETIME_FRACTION = 0.9
/**
 * A session is also refreshed once this fraction of the refresh token's lifetime has passed. Only a
 * refresh resets Keycloak's idle timeout, so the remaining fraction is the idle time that a session
 * is guaranteed to survive.
 */
const REFRESH_LIFETIME_FRACTION = 0.25
/** The access token's lifetime that is assumed if Keycloak's response has no `expires_in`. */
const DEFAULT_ACCESS_LIFETIME_SECONDS = 60

/**
 * The authorization code or the session is not valid, so the user must sign in again. Any other
 * failure of a grant is a server-side failure (503).
 */
export class GrantRejectedError extends Error {}

/**
 * The browser plugin's OpenID Connect client. It shares the main plugin's discovery document, its
 * `internalUrl` and `fetch` options, and its scheduler, which queues calls to Keycloak and limits
 * their concurrency.
 */
export class OidcClient {
  readonly #realm: Realm
  /** The main plugin's options. */
  readonly #settings: Settings
  readonly #scheduler: Scheduler
  readonly #browserSettings: BrowserSettings
  readonly #redirectUri: string

  constructor(
    realm: Realm,
    settings: Settings,
    scheduler: Scheduler,
    browserSettings: BrowserSettings,
    redirectUri: string,
  ) {
    this.#realm = realm
    this.#settings = settings
    this.#scheduler = scheduler
    this.#browserSettings = browserSettings
    this.#redirectUri = redirectUri
  }

  /** Returns the URL of Keycloak's login page, and the nonce and PKCE verifier for the callback. */
  async startLogin(
    state: string,
    parameters: LoginIntent['parameters'],
    extraScopes: readonly string[] = [],
  ): Promise<Pick<PendingLogin, 'nonce' | 'verifier'> & { url: string }> {
    const nonce = oidc.randomNonce()
    const verifier = oidc.randomPKCECodeVerifier()
    const url = oidc.buildAuthorizationUrl(await this.#configuration(), {
      ...parameters,
      redirect_uri: this.#redirectUri,
      scope: [...new Set(['openid', ...this.#browserSettings.scopes, ...extraScopes])].join(' '),
      state,
      nonce,
      code_challenge: await oidc.calculatePKCECodeChallenge(verifier),
      code_challenge_method: 'S256',
    })
    return { url: url.href, nonce, verifier }
  }

  /**
   * Exchanges the authorization code for tokens. There is no user yet, so the scheduler's per-user
   * limits apply to the `ip` address.
   */
  finishLogin(
    { state, nonce, verifier, [STEP_UP_FIELD]: stepUp }: PendingLogin,
    queryString: string,
    ip: string,
  ): SharedCall<Session> {
    if (queryString.length > MAX_CALLBACK_LENGTH) {
      throw new GrantRejectedError('a callback whose query string is too long')
    }
    const checks = { expectedState: state, expectedNonce: nonce, pkceCodeVerifier: verifier }
    return new SharedCall((demand) =>
      this.#runGrant(
        { realm: this.#realm, user: `sign-in from ${ip}`, topic: 'sign-in', demand },
        'authorization_code',
        async (configuration) =>
          toSession(
            await oidc.authorizationCodeGrant(
              configuration,
              new URL(`${this.#redirectUri}?${queryString}`),
              checks,
            ),
            { scopes: stepUp?.scopes },
          ),
      ),
    )
  }

  /**
   * Exchanges the session's refresh token for new tokens. `demand` lets the scheduler drop the
   * queued call if no request is waiting for it.
   */
  refresh(session: Session, demand: Demand): Promise<Session> {
    const { refreshToken } = session
    if (refreshToken === undefined) {
      return Promise.reject(
        new GrantRejectedError('Keycloak issues no refresh tokens to this client'),
      )
    }
    return this.#runGrant(
      { ...this.#callOwnerFor(session, 'refresh'), demand },
      'refresh_token',
      async (configuration) =>
        toSession(await oidc.refreshTokenGrant(configuration, refreshToken), session),
    )
  }

  /**
   * Ends the session at Keycloak. Returns true only if the session was still active, which shows
   * that it was the browser's current Keycloak session.
   */
  async endSession(session: Session): Promise<boolean> {
    const { refreshToken: token } = session
    if (token === undefined) return false
    // The token is introspected before the logout, because a logout also succeeds for a session
    // that has already ended, and the browser may have a newer session by then. An offline session
    // does not count, since it is separate from the browser's session.
    const introspection = await this.#post(session, 'introspection_endpoint', {
      token,
      token_type_hint: 'refresh_token',
    })
      .then((response) => response.json() as Promise<Json>)
      .catch(() => undefined)
    return (
      (await this.postLogout(session)) &&
      introspection?.active === true &&
      introspection.typ !== 'Offline'
    )
  }

  /**
   * Posts the refresh token to the logout endpoint, which ends the token's whole session without
   * any token passing through the browser. Returns false if the token was invalid.
   */
  async postLogout(session: Session): Promise<boolean> {
    try {
      const response = await this.#post(session, 'end_session_endpoint', {
        refresh_token: session.refreshToken ?? '',
      })
      if (!response.ok && !(await response.text()).includes('"invalid_grant"')) {
        throw new Error(`the logout endpoint responded with ${response.status}`)
      }
      return response.ok
    } catch (error) {
      throw error instanceof Refusal ? error : issuerUnavailable(error)
    }
  }

  /** Tells the scheduler whose call this is, and what the call requests (`topic`). */
  #callOwnerFor(session: Session, topic: string): CallOwner {
    return { realm: this.#realm, user: userOf(claimsOf(session)), topic }
  }

  /** Posts a form to the endpoint that the discovery document lists under `endpointName`. */
  async #post(
    session: Session,
    endpointName: string,
    form: Record<string, string>,
  ): Promise<Response> {
    const url = (await this.#discovery()).endpoint(endpointName)
    if (url === undefined) throw new Error(`the realm advertises no ${endpointName}`)
    const { clientId: client_id, clientSecret: client_secret } = this.#browserSettings
    const body = new URLSearchParams({ client_id, client_secret, ...form }).toString()
    const request = {
      method: 'POST',
      headers: { 'content-type': 'application/x-www-form-urlencoded' },
      body,
    }
    return this.#scheduler.send(this.#callOwnerFor(session, endpointName), (signal) =>
      this.#fetch(url, { ...request, signal }),
    )
  }

  /**
   * Calls Keycloak. Throws on an HTTP status that signals an outage, so that the scheduler counts
   * the call as a failure.
   */
  async #fetch(url: string, init: RequestInit): Promise<Response> {
    const response = await fetchWithLimits(this.#settings.fetch, url, init)
    if (isOutageStatus(response.status)) throw new StatusError(url, response)
    return response
  }

  /**
   * Returns the URL of the Keycloak page where the user confirms a logout. It has no
   * `post_logout_redirect_uri`, because the plugin cannot know which URIs the client has
   * registered.
   */
  async logoutPageUrl(): Promise<string> {
    const page = this.#toPublicUrl((await this.#discovery()).endpoint('end_session_endpoint'))
    if (page === undefined) throw issuerUnavailable(new Error('the realm has no logout page'))
    const url = new URL(page)
    url.searchParams.set('client_id', this.#browserSettings.clientId)
    return url.href
  }

  /** Rewrites an endpoint under `internalUrl` to the realm's public URL, for use by a browser. */
  #toPublicUrl(url: string | undefined): string | undefined {
    const { internalUrl } = this.#realm.keys.address
    return url?.startsWith(`${internalUrl}/`)
      ? this.#realm.options.issuer + url.slice(internalUrl.length)
      : url
  }

  /**
   * Runs a call to the token endpoint through the scheduler, and turns any failure into a
   * `GrantRejectedError` or a 503 refusal.
   */
  async #runGrant<T>(
    owner: CallOwner,
    grantType: 'authorization_code' | 'refresh_token',
    grant: (configuration: oidc.Configuration) => Promise<T>,
  ): Promise<T> {
    const configuration = await this.#configuration()
    // The scheduler's abort signal replaces that of openid-client, whose timeout would also count
    // time during which this process was frozen or its event loop was blocked.
    configuration[oidc.customFetch] = (url, init) =>
      this.#scheduler.sendOnce(owner, (signal) =>
        this.#fetch(url, { ...init, signal, body: (init.body as URLSearchParams).toString() }),
      )
    try {
      return await grant(configuration)
    } catch (error) {
      if (
        error instanceof oidc.AuthorizationResponseError ||
        (error instanceof oidc.ResponseBodyError && error.error === 'invalid_grant')
      ) {
        throw new GrantRejectedError(show(error.error_description ?? error.error))
      }
      // The callback's parameters come from the browser, so an invalid response during a login is a
      // client error and not an outage.
      const isInvalidResponse =
        error instanceof oidc.ClientError &&
        /INVALID_RESPONSE|CLAIM|UNSUPPORTED/.test(error.code ?? '')
      throw grantType === 'authorization_code' && isInvalidResponse
        ? new GrantRejectedError(show(messageOf(error.cause ?? error)))
        : issuerUnavailable(error)
    }
  }

  async #discovery(): Promise<Discovery> {
    // The realm's set of signing keys also fetches and holds the discovery document.
    const keySet = this.#realm.keys
    if (!keySet.discovery) await keySet.refreshUnlessRecent()
    if (keySet.discovery) return keySet.discovery
    throw keySet.unavailableRefusal()
  }

  async #configuration(): Promise<oidc.Configuration> {
    const { document, endpoint } = await this.#discovery()
    const { issuer } = this.#realm.options
    const { internalUrl } = this.#realm.keys.address
    const authorizationEndpoint = this.#toPublicUrl(endpoint('authorization_endpoint'))
    const serverMetadata = {
      ...document,
      issuer,
      token_endpoint: endpoint('token_endpoint'),
      authorization_endpoint: authorizationEndpoint,
    }
    if (serverMetadata.token_endpoint === undefined || authorizationEndpoint === undefined) {
      throw issuerUnavailable(
        new Error(
          `${internalUrl} has no login page. If this is the test issuer, use a real Keycloak instead`,
        ),
      )
    }
    const clientMetadata = {
      client_secret: this.#browserSettings.clientSecret,
      [oidc.clockTolerance]: this.#settings.clockToleranceSeconds,
    }
    const configuration = new oidc.Configuration(
      serverMetadata,
      this.#browserSettings.clientId,
      clientMetadata,
    )
    // openid-client rejects plain HTTP by default, so it must be allowed if the `issuer` or
    // `internalUrl` option uses it.
    if (issuer.startsWith('http:') || internalUrl.startsWith('http:')) {
      oidc.allowInsecureRequests(configuration)
    }
    return configuration
  }
}

function issuerUnavailable(error: unknown): Refusal {
  const isErrorResponse =
    error instanceof oidc.ResponseBodyError || error instanceof oidc.WWWAuthenticateChallengeError
  const cause = error instanceof Error && error.cause instanceof Error ? error.cause : error
  return new Refusal('issuer_unavailable', {
    expected: "a response from Keycloak to the browser plugin's client",
    actual: isErrorResponse
      ? `${error.status} ${'error' in error ? show(error.error) : ''}`
      : messageOf(cause),
    hint: isErrorResponse
      ? 'Check the clientId and clientSecret options. In Keycloak, check that the client has "Standard flow" enabled.'
      : hintOf(cause),
  })
}

/** Builds a session from a token response. `previous` supplies the values that are carried over. */
function toSession(tokens: oidc.TokenEndpointResponse, previous: Partial<Session>): Session {
  const nowSeconds = Date.now() / 1000
  const {
    access_token: accessToken,
    expires_in: accessLifetime = DEFAULT_ACCESS_LIFETIME_SECONDS,
    refresh_token: refreshToken = previous.refreshToken,
    refresh_expires_in: refreshExpiresIn,
  } = tokens
  // Keycloak reports no expiry for an offline token. That session lasts until a refresh is
  // rejected.
  const refreshLifetime =
    isFiniteNumber(refreshExpiresIn) && refreshExpiresIn > 0
      ? refreshExpiresIn
      : MAX_SESSION_SECONDS
  const secondsUntilRefresh =
    refreshToken === undefined
      ? accessLifetime
      : Math.min(
          accessLifetime * ACCESS_LIFETIME_FRACTION,
          refreshLifetime * REFRESH_LIFETIME_FRACTION,
        )
  const secondsUntilExpiry = refreshToken === undefined ? accessLifetime : refreshLifetime
  const fromNow = (seconds: number): number => Math.floor(nowSeconds + Math.max(seconds, 1))
  return {
    accessToken,
    refreshToken,
    renewAt: fromNow(secondsUntilRefresh),
    expiresAt: fromNow(secondsUntilExpiry),
    scopes: previous.scopes,
  }
}
