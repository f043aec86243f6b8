import * as oidc from 'openid-client'
import type { Discovery } from '../keycloak/discovery.js'
import type { Realm } from '../keycloak/realm.js'
import { callBounded, hintOf } from '../keycloak/transport.js'
import { isTime } from '../lib/json.js'
import { messageOf, show } from '../lib/show.js'
import { withTimeout, withTimeoutAndRetry } from '../lib/time-limit.js'
import type { Settings } from '../options.js'
import { Refusal } from '../refusal.js'
import type { Login, Session } from './cookies.js'
import type { BrowserSettings } from './options.js'

/** Keycloak may have used up a refresh token whose answer is slow, so that answer is waited for long after the request has given up. */
const REFRESH_PATIENCE_SECONDS = 30
const RENEW_AFTER = 0.9

/** Keycloak has said no: the code or the session is over. Any other failure is our own trouble. */
export class Declined extends Error {}

/** Our OpenID Connect client. It shares the main plugin's discovery, `internalUrl` and `fetch`. */
export class Provider {
  readonly #realm: Realm
  readonly #settings: Settings
  readonly #browser: BrowserSettings
  readonly #redirectUri: string

  constructor(realm: Realm, settings: Settings, browser: BrowserSettings, redirectUri: string) {
    this.#realm = realm
    this.#settings = settings
    this.#browser = browser
    this.#redirectUri = redirectUri
  }

  async startLogin(returnTo: string, expiresAt: number, demands: Record<string, string>): Promise<{ login: Login; url: string }> {
    const login = { state: oidc.randomState(), nonce: oidc.randomNonce(), verifier: oidc.randomPKCECodeVerifier(), returnTo, expiresAt }
    const url = oidc.buildAuthorizationUrl(await this.#configuration(), {
      ...demands,
      redirect_uri: this.#redirectUri,
      scope: 'openid',
      state: login.state,
      nonce: login.nonce,
      code_challenge: await oidc.calculatePKCECodeChallenge(login.verifier),
      code_challenge_method: 'S256',
    })
    return { login, url: url.href }
  }

  finishLogin({ state, nonce, verifier }: Login, query: string): Promise<Session> {
    const checks = { expectedState: state, expectedNonce: nonce, pkceCodeVerifier: verifier }
    return this.#ask(this.#settings.timeoutSeconds, true, async (configuration) =>
      toSession(await oidc.authorizationCodeGrant(configuration, new URL(`${this.#redirectUri}?${query}`), checks)),
    )
  }

  refresh(session: Session): Promise<Session> {
    const { refreshToken } = session
    if (refreshToken === undefined) return Promise.reject(new Declined('the client gets no refresh tokens'))
    return this.#ask(Math.max(REFRESH_PATIENCE_SECONDS, this.#settings.timeoutSeconds), false, async (configuration) =>
      toSession(await oidc.refreshTokenGrant(configuration, refreshToken), session),
    )
  }

  /** Keycloak ends the whole session of a refresh token that is posted to its logout endpoint, so no token need pass through the browser. */
  async endSession({ refreshToken }: Session): Promise<void> {
    if (refreshToken === undefined) return
    const { clientId: client_id, clientSecret: client_secret } = this.#browser
    const url = (await this.#discovery()).endpoint('end_session_endpoint') ?? ''
    const request = {
      method: 'POST',
      headers: { 'content-type': 'application/x-www-form-urlencoded' },
      body: new URLSearchParams({ client_id, client_secret, refresh_token: refreshToken }).toString(),
    }
    try {
      const response = await withTimeoutAndRetry(this.#settings.timeoutSeconds, (signal) =>
        callBounded(this.#settings.fetch, url, { ...request, signal }),
      )
      // `invalid_grant`: it has ended already.
      if (!response.ok && !(await response.text()).includes('"invalid_grant"')) throw new Error(`${url}: answered ${response.status}`)
    } catch (error) {
      throw unavailable(error)
    }
  }

  async #ask<T>(seconds: number, isLogin: boolean, work: (configuration: oidc.Configuration) => Promise<T>): Promise<T> {
    const configuration = await this.#configuration()
    try {
      return await withTimeout(seconds, (signal) => {
        // With our signal in place of the library's, which would count the time in which we did not run.
        configuration[oidc.customFetch] = (url, init) =>
          callBounded(this.#settings.fetch, url, { ...init, signal, body: (init.body as URLSearchParams).toString() })
        return work(configuration)
      })
    } catch (error) {
      if (
        error instanceof oidc.AuthorizationResponseError ||
        (error instanceof oidc.ResponseBodyError && error.error === 'invalid_grant')
      ) {
        throw new Declined(show(error.error_description ?? error.error))
      }
      // At the callback the browser brings the parameters, so those that do not add up are its fault.
      const isInvalid = error instanceof oidc.ClientError && /INVALID_RESPONSE|CLAIM|UNSUPPORTED/.test(error.code ?? '')
      throw isLogin && isInvalid ? new Declined(show(messageOf(error.cause ?? error))) : unavailable(error)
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
    // The browser goes to the realm's public URL, whichever the server advertised to us.
    const login = endpoint('authorization_endpoint')
    const server = {
      ...document,
      issuer,
      token_endpoint: endpoint('token_endpoint'),
      authorization_endpoint: login?.startsWith(`${internalUrl}/`) ? issuer + login.slice(internalUrl.length) : login,
    }
    if (server.token_endpoint === undefined || login === undefined)
      throw unavailable(new Error(`${internalUrl} has no login page; the test issuer never has one`))
    const client = { client_secret: this.#browser.clientSecret, [oidc.clockTolerance]: this.#settings.clockToleranceSeconds }
    const configuration = new oidc.Configuration(server, this.#browser.clientId, client)
    // The options chose the protocol.
    if (issuer.startsWith('http:') || internalUrl.startsWith('http:')) oidc.allowInsecureRequests(configuration)
    return configuration
  }
}

function unavailable(error: unknown): Refusal {
  const refused = error instanceof oidc.ResponseBodyError || error instanceof oidc.WWWAuthenticateChallengeError
  const cause = error instanceof Error && error.cause instanceof Error ? error.cause : error
  return new Refusal('issuer_unavailable', {
    expected: 'an answer from Keycloak to our client',
    actual: refused ? `${error.status} ${'error' in error ? show(error.error) : ''}` : messageOf(cause),
    hint: refused ? 'Check clientId and clientSecret, and that the client has the standard flow.' : hintOf(cause),
  })
}

function toSession(tokens: oidc.TokenEndpointResponse, before?: Session): Session {
  const nowSeconds = Date.now() / 1000
  const {
    access_token: accessToken,
    expires_in: life = 60,
    refresh_token: refreshToken = before?.refreshToken,
    refresh_expires_in: refreshLife,
  } = tokens
  const expiresAt = isTime(refreshLife) && refreshLife > 0 ? nowSeconds + refreshLife : Math.max(before?.expiresAt ?? 0, nowSeconds + life)
  return { accessToken, refreshToken, renewAt: Math.floor(nowSeconds + life * RENEW_AFTER), expiresAt: Math.floor(expiresAt) }
}
