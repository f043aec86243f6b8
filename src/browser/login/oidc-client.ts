import * as oidc from 'openid-client'
import type { KeycloakClient } from '../../keycloak/client/client.js'
import type { Discovery } from '../../keycloak/keys/discovery.js'
import type { Realm } from '../../keycloak/realms/realm.js'
import { userOf, type Call, type CallKind } from '../../keycloak/scheduler/call.js'
import type { Deadline } from '../../keycloak/scheduler/deadline.js'
import { FairQueue } from '../../keycloak/scheduler/fair-queue.js'
import type { Scheduler } from '../../keycloak/scheduler/scheduler.js'
import { SharedCall, type Demand } from '../../keycloak/scheduler/single-flight.js'
import { isOutageStatus, StatusError } from '../../keycloak/transport.js'
import type { Json } from '../../lib/json.js'
import type { Settings } from '../../options.js'
import { Refusal } from '../../refusal.js'
import { STEP_UP_FIELD, type PendingLogin } from '../session/cookies.js'
import type { LoginIntent } from './state-parameter.js'
import type { BrowserSettings } from '../options.js'
import { toSession } from '../session/from-tokens.js'
import { claimsOf, type Session } from '../session/session.js'
import {
  GrantRejectedError,
  issuerUnavailable,
  toGrantError,
  type GrantType,
} from './grant-errors.js'

/** The limit for the callback's query string. It equals Keycloak's limit for a single parameter. */
const MAX_CALLBACK_LENGTH = 4000
/**
 * The limit for the URL of Keycloak's logout page. It leaves room for the other response headers
 * within a proxy's 4 KiB.
 */
export const MAX_LOGOUT_URL_LENGTH = 3000

/** Anyone can start a sign-in, so all pushed sign-ins together get only a few of the realm's calls. */
const PUSH_CONCURRENCY = 4
const MAX_WAITING_PUSHES = 1000
const FLOOD_HINT = 'Someone may be flooding /auth/login. Put a rate limit in front of it.'

export interface OidcClientDeps {
  readonly realm: Realm
  /** The main plugin's options. */
  readonly settings: Settings
  readonly scheduler: Scheduler
  readonly client: KeycloakClient
  readonly browserSettings: BrowserSettings
  readonly redirectUri: string
}

export interface LoginRequest {
  readonly state: string
  readonly parameters: LoginIntent['parameters']
  /** OAuth scopes to request in addition to the configured ones. */
  readonly extraScopes: readonly string[]
}

/**
 * The browser plugin's OpenID Connect client. It shares the main plugin's discovery document, its
 * `internalUrl` and `fetch` options, and its scheduler.
 */
export class OidcClient {
  readonly #deps: OidcClientDeps
  /** The addresses take turns here, before the realm's own queue. */
  readonly #pushQueue: FairQueue

  constructor(deps: OidcClientDeps) {
    this.#deps = deps
    const limits = { timeoutSeconds: deps.settings.timeoutSeconds, freePlaces: MAX_WAITING_PUSHES }
    this.#pushQueue = new FairQueue(deps.realm.keys.address.internalUrl, limits, FLOOD_HINT)
    this.#pushQueue.concurrency = PUSH_CONCURRENCY
  }

  /** Returns the URL of Keycloak's login page, and the nonce and PKCE verifier for the callback. */
  async startLogin(
    { state, parameters, extraScopes }: LoginRequest,
    ip: string,
    deadline: Deadline,
  ): Promise<Pick<PendingLogin, 'nonce' | 'verifier'> & { url: string }> {
    const { browserSettings, redirectUri } = this.#deps
    const nonce = oidc.randomNonce()
    const verifier = oidc.randomPKCECodeVerifier()
    const query = {
      ...parameters,
      redirect_uri: redirectUri,
      scope: [...new Set(['openid', ...browserSettings.scopes, ...extraScopes])].join(' '),
      state,
      nonce,
      code_challenge: await oidc.calculatePKCECodeChallenge(verifier),
      code_challenge_method: 'S256',
    }
    const url = browserSettings.pushedAuthorization
      ? await this.#push(query, ip).join(deadline.signal)
      : oidc.buildAuthorizationUrl(await this.#configuration(), query)
    return { url: url.href, nonce, verifier }
  }

  /**
   * Sends the login's parameters to Keycloak (RFC 9126), and returns the URL that refers to them.
   */
  #push(query: Record<string, string>, ip: string): SharedCall<URL> {
    const { realm, scheduler } = this.#deps
    return new SharedCall(async (demand) => {
      const configuration = await this.#configuration()
      const call = { realm, user: 'pushed sign-ins', kind: 'pushed sign-in', demand } as const
      configuration[oidc.customFetch] = (url, { body }) =>
        this.#pushQueue.add({ user: ip, demand }, () =>
          scheduler.send(call, (signal) => this.#send(url, body as URLSearchParams, signal)),
        )
      return oidc.buildAuthorizationUrlWithPAR(configuration, query).catch((error: unknown) => {
        throw toGrantError(error, 'pushed_authorization')
      })
    })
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
        { realm: this.#deps.realm, user: `sign-in from ${ip}`, kind: 'sign-in', demand },
        'authorization_code',
        async (configuration) =>
          this.#toSession(
            await oidc.authorizationCodeGrant(
              configuration,
              new URL(`${this.#deps.redirectUri}?${queryString}`),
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
      { ...this.#callFor(session, 'refresh'), demand },
      'refresh_token',
      async (configuration) =>
        this.#toSession(await oidc.refreshTokenGrant(configuration, refreshToken), session),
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
  postLogout(session: Session): Promise<boolean> {
    return this.#endGrant(session, 'end_session_endpoint', {
      refresh_token: session.refreshToken ?? '',
    })
  }

  /**
   * Revokes the refresh token (RFC 7009). Other clients of the same Keycloak session keep theirs.
   */
  revoke(session: Session): Promise<boolean> {
    return this.#endGrant(session, 'revocation_endpoint', {
      token: session.refreshToken ?? '',
      token_type_hint: 'refresh_token',
    })
  }

  async #endGrant(
    session: Session,
    endpointName: string,
    form: Record<string, string>,
  ): Promise<boolean> {
    try {
      const response = await this.#post(session, endpointName, form)
      if (!response.ok && !(await response.text()).includes('"invalid_grant"')) {
        throw new Error(`the ${endpointName} responded with ${response.status}`)
      }
      return response.ok
    } catch (error) {
      throw error instanceof Refusal ? error : issuerUnavailable(error)
    }
  }

  #callFor(session: Session, kind: CallKind): Call {
    return { realm: this.#deps.realm, user: userOf(claimsOf(session)), kind }
  }

  /** Posts a form to the endpoint that the discovery document lists under `endpointName`. */
  async #post(
    session: Session,
    endpointName: string,
    form: Record<string, string>,
  ): Promise<Response> {
    const url = (await this.#discovery()).endpoint(endpointName)
    if (url === undefined) throw new Error(`the realm advertises no ${endpointName}`)
    const kind = endpointName === 'introspection_endpoint' ? 'introspection' : 'sign-out'
    return this.#deps.scheduler.send(this.#callFor(session, kind), (signal) =>
      this.#send(url, new URLSearchParams(form), signal),
    )
  }

  /**
   * Calls Keycloak. Throws on an HTTP status that signals an outage, so that the scheduler counts
   * the call as a failure.
   */
  async #send(url: string, form: URLSearchParams, signal: AbortSignal): Promise<Response> {
    const response = await this.#deps.client.post(url, form, signal)
    if (isOutageStatus(response.status)) throw new StatusError(url, response, await response.json())
    return response
  }

  /**
   * Returns the URL of Keycloak's logout page. With `state`, Keycloak redirects the browser back to
   * the callback afterwards. With `idToken`, it does not ask the user to confirm. An ID token that
   * would make the URL too long is left out.
   */
  async logoutPageUrl(state?: string, idToken?: string): Promise<string> {
    const page = this.#toPublicUrl((await this.#discovery()).endpoint('end_session_endpoint'))
    if (page === undefined) throw issuerUnavailable(new Error('the realm has no logout page'))
    const url = new URL(page)
    url.searchParams.set('client_id', this.#deps.browserSettings.clientId)
    if (state === undefined) return url.href
    // By default, a client's redirect URIs are also its valid post logout redirect URIs.
    url.searchParams.set('post_logout_redirect_uri', this.#deps.redirectUri)
    url.searchParams.set('state', state)
    const withoutIdToken = url.href
    if (idToken !== undefined) url.searchParams.set('id_token_hint', idToken)
    return url.href.length <= MAX_LOGOUT_URL_LENGTH ? url.href : withoutIdToken
  }

  /** Only an RP-initiated logout needs the ID token. */
  #toSession(tokens: oidc.TokenEndpointResponse, previous: Partial<Session>): Session {
    const idToken = this.#deps.browserSettings.rpInitiatedLogout ? tokens.id_token : undefined
    return { ...toSession(tokens, previous), idToken }
  }

  /** Rewrites an endpoint under `internalUrl` to the realm's public URL, for use by a browser. */
  #toPublicUrl(url: string | undefined): string | undefined {
    const { internalUrl } = this.#deps.realm.keys.address
    return url?.startsWith(`${internalUrl}/`)
      ? this.#deps.realm.options.issuer + url.slice(internalUrl.length)
      : url
  }

  /**
   * Runs a call to the token endpoint through the scheduler, and turns any failure into a
   * `GrantRejectedError` or a 503 refusal.
   */
  async #runGrant<T>(
    call: Call,
    grantType: GrantType,
    grant: (configuration: oidc.Configuration) => Promise<T>,
  ): Promise<T> {
    const configuration = await this.#configuration()
    // The scheduler's abort signal replaces that of openid-client, whose timeout would also count
    // time during which this process was frozen or its event loop was blocked.
    configuration[oidc.customFetch] = (url, { body }) =>
      this.#deps.scheduler.sendOnce(call, (signal) =>
        this.#send(url, body as URLSearchParams, signal),
      )
    try {
      return await grant(configuration)
    } catch (error) {
      throw toGrantError(error, grantType)
    }
  }

  async #discovery(): Promise<Discovery> {
    // The realm's set of signing keys also fetches and holds the discovery document.
    const keySet = this.#deps.realm.keys
    if (!keySet.discovery) await keySet.refreshUnlessRecent()
    if (keySet.discovery) return keySet.discovery
    throw keySet.unavailableRefusal()
  }

  async #configuration(): Promise<oidc.Configuration> {
    const { document, endpoint } = await this.#discovery()
    const { issuer } = this.#deps.realm.options
    const { internalUrl } = this.#deps.realm.keys.address
    const authorizationEndpoint = this.#toPublicUrl(endpoint('authorization_endpoint'))
    const serverMetadata = {
      ...document,
      issuer,
      token_endpoint: endpoint('token_endpoint'),
      pushed_authorization_request_endpoint: endpoint('pushed_authorization_request_endpoint'),
      authorization_endpoint: authorizationEndpoint,
    }
    if (serverMetadata.token_endpoint === undefined || authorizationEndpoint === undefined) {
      throw issuerUnavailable(
        new Error(`${internalUrl} advertises no authorization_endpoint or token_endpoint`),
      )
    }
    const { browserSettings, settings } = this.#deps
    const clientMetadata = { [oidc.clockTolerance]: settings.clockToleranceSeconds }
    // `KeycloakClient` adds the credential to each call, so openid-client adds none.
    const configuration = new oidc.Configuration(
      serverMetadata,
      browserSettings.clientId,
      clientMetadata,
      oidc.None(),
    )
    // openid-client rejects plain HTTP by default, so it must be allowed if the `issuer` or
    // `internalUrl` option uses it.
    if (issuer.startsWith('http:') || internalUrl.startsWith('http:')) {
      oidc.allowInsecureRequests(configuration)
    }
    return configuration
  }
}
