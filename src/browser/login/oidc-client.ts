import * as oidc from 'openid-client'
import type { Discovery } from '../../keycloak/keys/discovery.js'
import type { Realm } from '../../keycloak/realms/realm.js'
import { userOf, type CallOwner, type Scheduler } from '../../keycloak/scheduler/scheduler.js'
import { SharedCall, type Demand } from '../../keycloak/scheduler/shared-call.js'
import { fetchWithLimits, hintOf, isOutageStatus, StatusError } from '../../keycloak/transport.js'
import { isFiniteNumber, type Json } from '../../lib/json.js'
import { messageOf, show } from '../../lib/show.js'
import type { Settings } from '../../options.js'
import { Refusal } from '../../refusal.js'
import type { PendingLogin } from '../session/cookies.js'
import type { LoginIntent } from './state-parameter.js'
import type { BrowserSettings } from '../options.js'
import { claimsOf, MAX_SESSION_SECONDS, type Session } from '../session/session.js'

/** Keycloak's own limit for one parameter. */
const MAX_CALLBACK_LENGTH = 4000
/** Of the access token's life. */
const RENEW_AFTER = 0.9
/** Of the refresh token's. Only a refresh tells Keycloak that the user is active, so the rest is the pause that a session surely survives. */
const RENEW_AFTER_IDLE = 0.25

/** Keycloak has said no: the code or the session is over. Any other failure is our own trouble. */
export class GrantRejectedError extends Error {}

/** Our OpenID Connect client. It shares the main plugin's discovery, `internalUrl` and `fetch`. */
export class OidcClient {
  readonly #realm: Realm
  readonly #settings: Settings
  readonly #scheduler: Scheduler
  readonly #browser: BrowserSettings
  readonly #redirectUri: string

  constructor(
    realm: Realm,
    settings: Settings,
    scheduler: Scheduler,
    browser: BrowserSettings,
    redirectUri: string,
  ) {
    this.#realm = realm
    this.#settings = settings
    this.#scheduler = scheduler
    this.#browser = browser
    this.#redirectUri = redirectUri
  }

  async startLogin(
    state: string,
    parameters: LoginIntent['parameters'],
    scopes: readonly string[] = [],
  ): Promise<Pick<PendingLogin, 'nonce' | 'verifier'> & { url: string }> {
    const [nonce, verifier] = [oidc.randomNonce(), oidc.randomPKCECodeVerifier()]
    const url = oidc.buildAuthorizationUrl(await this.#configuration(), {
      ...parameters,
      redirect_uri: this.#redirectUri,
      scope: [...new Set(['openid', ...this.#browser.scopes, ...scopes])].join(' '),
      state,
      nonce,
      code_challenge: await oidc.calculatePKCECodeChallenge(verifier),
      code_challenge_method: 'S256',
    })
    return { url: url.href, nonce, verifier }
  }

  /** Nobody is signed in yet, so the call counts against the client's `address`. */
  finishLogin(
    { state, nonce, verifier, trip }: PendingLogin,
    query: string,
    address: string,
  ): SharedCall<Session> {
    if (query.length > MAX_CALLBACK_LENGTH)
      throw new GrantRejectedError('a callback that is far too long')
    const checks = { expectedState: state, expectedNonce: nonce, pkceCodeVerifier: verifier }
    return new SharedCall((demand) =>
      this.#grant(
        { realm: this.#realm, user: `sign-in from ${address}`, topic: 'sign-in', demand },
        true,
        async (configuration) =>
          toSession(
            await oidc.authorizationCodeGrant(
              configuration,
              new URL(`${this.#redirectUri}?${query}`),
              checks,
            ),
            {
              scopes: trip?.scopes,
            },
          ),
      ),
    )
  }

  refresh(session: Session, demand: Demand): Promise<Session> {
    const { refreshToken } = session
    if (refreshToken === undefined)
      return Promise.reject(new GrantRejectedError('the client gets no refresh tokens'))
    return this.#grant(
      { ...this.#ownerOf(session, 'refresh'), demand },
      false,
      async (configuration) =>
        toSession(await oidc.refreshTokenGrant(configuration, refreshToken), session),
    )
  }

  /** Ends the session at Keycloak, and returns whether that was surely the browser's. */
  async endSession(session: Session): Promise<boolean> {
    const { refreshToken: token } = session
    if (token === undefined) return false
    // The logout succeeds also for a session that is over, and the browser may have another by now. An offline session is not the browser's.
    const about = await this.#post(session, 'introspection_endpoint', {
      token,
      token_type_hint: 'refresh_token',
    })
      .then((response) => response.json() as Promise<Json>)
      .catch(() => undefined)
    return (await this.postLogout(session)) && about?.active === true && about.typ !== 'Offline'
  }

  /** Keycloak ends the whole session of a refresh token that is posted here, so no token passes through the browser. False if it was invalid. */
  async postLogout(session: Session): Promise<boolean> {
    try {
      const response = await this.#post(session, 'end_session_endpoint', {
        refresh_token: session.refreshToken ?? '',
      })
      if (!response.ok && !(await response.text()).includes('"invalid_grant"'))
        throw new Error(`the logout was answered with ${response.status}`)
      return response.ok
    } catch (error) {
      throw error instanceof Refusal ? error : unavailable(error)
    }
  }

  #ownerOf(session: Session, topic: string): CallOwner {
    return { realm: this.#realm, user: userOf(claimsOf(session)), topic }
  }

  async #post(session: Session, endpoint: string, form: Record<string, string>): Promise<Response> {
    const url = (await this.#discovery()).endpoint(endpoint)
    if (url === undefined) throw new Error(`the realm advertises no ${endpoint}`)
    const { clientId: client_id, clientSecret: client_secret } = this.#browser
    const body = new URLSearchParams({ client_id, client_secret, ...form }).toString()
    const request = {
      method: 'POST',
      headers: { 'content-type': 'application/x-www-form-urlencoded' },
      body,
    }
    return this.#scheduler.send(this.#ownerOf(session, endpoint), (signal) =>
      this.#call(url, { ...request, signal }),
    )
  }

  /** An overloaded Keycloak must be an error, so that the scheduler sees it. */
  async #call(url: string, init: RequestInit): Promise<Response> {
    const response = await fetchWithLimits(this.#settings.fetch, url, init)
    if (isOutageStatus(response.status)) throw new StatusError(url, response)
    return response
  }

  /** Where the user confirms it. We cannot know which return addresses the client has registered, so we name none. */
  async logoutPage(): Promise<string> {
    const page = this.#forBrowser((await this.#discovery()).endpoint('end_session_endpoint'))
    if (page === undefined) throw unavailable(new Error('the realm has no logout page'))
    const url = new URL(page)
    url.searchParams.set('client_id', this.#browser.clientId)
    return url.href
  }

  /** The browser goes to the realm's public URL, whichever the server advertised to us. */
  #forBrowser(url: string | undefined): string | undefined {
    const { internalUrl } = this.#realm.keys.address
    return url?.startsWith(`${internalUrl}/`)
      ? this.#realm.options.issuer + url.slice(internalUrl.length)
      : url
  }

  async #grant<T>(
    owner: CallOwner,
    isLogin: boolean,
    work: (configuration: oidc.Configuration) => Promise<T>,
  ): Promise<T> {
    const configuration = await this.#configuration()
    // With our signal in place of the library's, which would count the time in which we did not run.
    configuration[oidc.customFetch] = (url, init) =>
      this.#scheduler.sendOnce(owner, (signal) =>
        this.#call(url, { ...init, signal, body: (init.body as URLSearchParams).toString() }),
      )
    try {
      return await work(configuration)
    } catch (error) {
      if (
        error instanceof oidc.AuthorizationResponseError ||
        (error instanceof oidc.ResponseBodyError && error.error === 'invalid_grant')
      ) {
        throw new GrantRejectedError(show(error.error_description ?? error.error))
      }
      // At the callback the browser brings the parameters, so those that do not add up are its fault.
      const isInvalid =
        error instanceof oidc.ClientError &&
        /INVALID_RESPONSE|CLAIM|UNSUPPORTED/.test(error.code ?? '')
      throw isLogin && isInvalid
        ? new GrantRejectedError(show(messageOf(error.cause ?? error)))
        : unavailable(error)
    }
  }

  async #discovery(): Promise<Discovery> {
    const { keys } = this.#realm
    if (!keys.discovery) await keys.refreshUnlessRecent()
    if (keys.discovery) return keys.discovery
    throw keys.unavailable()
  }

  async #configuration(): Promise<oidc.Configuration> {
    const { document, endpoint } = await this.#discovery()
    const { issuer } = this.#realm.options
    const { internalUrl } = this.#realm.keys.address
    const login = this.#forBrowser(endpoint('authorization_endpoint'))
    const server = {
      ...document,
      issuer,
      token_endpoint: endpoint('token_endpoint'),
      authorization_endpoint: login,
    }
    if (server.token_endpoint === undefined || login === undefined)
      throw unavailable(
        new Error(`${internalUrl} has no login page; the test issuer never has one`),
      )
    const client = {
      client_secret: this.#browser.clientSecret,
      [oidc.clockTolerance]: this.#settings.clockToleranceSeconds,
    }
    const configuration = new oidc.Configuration(server, this.#browser.clientId, client)
    // The options chose the protocol.
    if (issuer.startsWith('http:') || internalUrl.startsWith('http:'))
      oidc.allowInsecureRequests(configuration)
    return configuration
  }
}

function unavailable(error: unknown): Refusal {
  const refused =
    error instanceof oidc.ResponseBodyError || error instanceof oidc.WWWAuthenticateChallengeError
  const cause = error instanceof Error && error.cause instanceof Error ? error.cause : error
  return new Refusal('issuer_unavailable', {
    expected: 'an answer from Keycloak to our client',
    actual: refused
      ? `${error.status} ${'error' in error ? show(error.error) : ''}`
      : messageOf(cause),
    hint: refused
      ? 'Check clientId and clientSecret, and that the client has the standard flow.'
      : hintOf(cause),
  })
}

function toSession(tokens: oidc.TokenEndpointResponse, before: Partial<Session>): Session {
  const nowSeconds = Date.now() / 1000
  const {
    access_token: accessToken,
    expires_in: life = 60,
    refresh_token: refreshToken = before.refreshToken,
    refresh_expires_in: stated,
  } = tokens
  // An offline token has no end that we are told of: Keycloak says when it is over.
  const refreshLife = isFiniteNumber(stated) && stated > 0 ? stated : MAX_SESSION_SECONDS
  const [renewIn, expiresIn] =
    refreshToken === undefined
      ? [life, life]
      : [Math.min(life * RENEW_AFTER, refreshLife * RENEW_AFTER_IDLE), refreshLife]
  const at = (seconds: number): number => Math.floor(nowSeconds + Math.max(seconds, 1))
  return {
    accessToken,
    refreshToken,
    renewAt: at(renewIn),
    expiresAt: at(expiresIn),
    scopes: before.scopes,
  }
}
