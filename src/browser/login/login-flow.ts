import type { FastifyReply } from 'fastify'
import type { Authenticator } from '../../http/authenticator.js'
import type { Json } from '../../lib/json.js'
import { errorFor, isUnavailable, refusalOf } from '../../refusal.js'
import { isNavigation, type AppUrls } from '../app-urls.js'
import { STEP_UP_FIELD, type Cookies, type PendingLogin, type StepUp } from '../session/cookies.js'
import { decodeState, encodeState, randomPartOf, type LoginIntent } from './state-parameter.js'
import { GrantRejectedError } from './grant-errors.js'
import type { OidcClient } from './oidc-client.js'
import type { SessionStorage } from '../session/session.js'
import type { SessionAuthenticator } from '../session/session-authenticator.js'

/** The same as Keycloak's default login timeout. */
const LOGIN_TIMEOUT_SECONDS = 1800
/**
 * OAuth's `state` parameter holds a random part and the return URL. If it is longer than this, the
 * login cookie stores only the random part. Otherwise the cookie and the Location header together
 * would exceed a proxy's 4 KiB limit on response headers.
 */
const MAX_STORED_STATE_LENGTH = 500
/**
 * A longer return URL is kept whole only in the login cookie, and not in `state`. It would not fit
 * in one response with the session cookie, so the callback takes two redirects to reach it.
 */
const MAX_SHORT_URL_LENGTH = 1000
/** A path of this length can be in `state` as well, without overflowing the same 4 KiB. */
const MAX_FALLBACK_PATH_LENGTH = 150
/** The query parameter that marks the second of those two requests to the callback. */
const SECOND_STEP = 'signed_in'
/** A sign-in does not force an introspection. A token that needs one is still introspected. */
const FORCE_INTROSPECTION = false

export interface LoginFlowDeps {
  readonly authenticator: Authenticator
  readonly cookies: Cookies
  readonly storage: SessionStorage
  readonly oidcClient: OidcClient
  readonly sessionAuthenticator: SessionAuthenticator
  readonly urls: AppUrls
}

const isLongUrl = (url: string): boolean => url.length > MAX_SHORT_URL_LENGTH

export class SignInError extends Error {
  readonly statusCode = 400
  readonly code: 'login_failed' | 'return_to_invalid'

  constructor(code: SignInError['code'], message: string) {
    super(message)
    this.code = code
  }
}

const loginFailed = (): SignInError =>
  new SignInError('login_failed', 'The sign-in did not succeed. Start it again')

/**
 * The authorization code flow: the redirect to Keycloak's login page, and the callback. Both public
 * methods return the URL to redirect the browser to.
 */
export class LoginFlow {
  readonly #deps: LoginFlowDeps

  constructor(deps: LoginFlowDeps) {
    this.#deps = deps
  }

  /**
   * Sets the login cookie and returns the URL of Keycloak's login page. `stepUp` is set when a page
   * requires a stronger or more recent sign-in, or more OAuth scopes, from a signed-in user.
   */
  async start(reply: FastifyReply, intent: LoginIntent, stepUp?: StepUp): Promise<string> {
    const { authenticator, cookies, oidcClient, urls } = this.#deps
    const isLong = isLongUrl(intent.returnTo)
    // A callback that has lost its login cookie still reaches the path.
    const path = intent.returnTo.split(/[?#]/, 1).join()
    const fallbackUrl = path.length <= MAX_FALLBACK_PATH_LENGTH ? path : urls.home
    const state = encodeState(isLong ? { ...intent, returnTo: fallbackUrl } : intent, urls)
    const { request } = reply
    // A sign-out does not always reach the session at Keycloak or at an identity provider, as when a
    // script has sent it. The next person at this browser must still be asked for a password.
    const parameters = {
      ...(cookies.hasSignedOut(request) && { prompt: 'login' }),
      ...intent.parameters,
    }
    const loginRequest = { state, parameters, extraScopes: stepUp?.scopes ?? [] }
    const { url, nonce, verifier } = await authenticator
      .withDeadline((deadline) => oidcClient.startLogin(loginRequest, request.ip, deadline), reply)
      .catch((error: unknown) => {
        // With pushed authorization, Keycloak refuses bad parameters here and not at the callback.
        if (!(error instanceof GrantRejectedError)) throw errorFor(error)
        reply.log.info({ code: 'login_failed', actual: error.message }, 'realmgate: refused')
        throw loginFailed()
      })
    const stored =
      isLong || state.length <= MAX_STORED_STATE_LENGTH
        ? { state, returnTo: intent.returnTo }
        : { state: randomPartOf(state), returnTo: urls.home }
    await cookies.writeLogin(reply, {
      ...stored,
      nonce,
      verifier,
      [STEP_UP_FIELD]: stepUp,
      expiresAt: Math.floor(Date.now() / 1000) + LOGIN_TIMEOUT_SECONDS,
    })
    return url
  }

  /** Handles the callback from Keycloak. Throws a `SignInError` if the sign-in has failed. */
  async finish(reply: FastifyReply, query: Json): Promise<string> {
    const { cookies, urls } = this.#deps
    const state = typeof query.state === 'string' ? query.state : ''
    const { login, clearCookie } =
      (await cookies.findLogin(reply, [state, randomPartOf(state)])) ?? {}
    // The return URL comes from the login cookie if the cookie holds the whole `state`, and from
    // the `state` parameter otherwise.
    const intent = {
      ...decodeState(state, urls),
      ...(login?.state === state && { returnTo: login.returnTo }),
    }
    if (query[SECOND_STEP] !== undefined) {
      clearCookie?.()
      return intent.returnTo
    }
    const stepUp = login?.[STEP_UP_FIELD]
    let problem =
      'a state parameter with no matching login cookie. This browser did not start the sign-in, has already finished it, or did not send the cookie. Check that the appUrl option is the address that the browser uses.'
    if (login && clearCookie) {
      // `failure` is `undefined` if the sign-in has succeeded.
      const failure = await this.#exchangeCode(reply, { ...login, state }).catch(
        (error: unknown) => error,
      )
      // During an outage the login cookie is not cleared, so that a reload can finish the sign-in.
      // If the code is no longer valid by then, the sign-in restarts. A sign-in normally restarts
      // only once, so a marker cookie is set to allow this extra restart.
      if (isUnavailable(failure)) {
        if (intent.isRetry) cookies.setMarker(reply, state, LOGIN_TIMEOUT_SECONDS)
        throw errorFor(failure)
      }
      if (intent.isRetry && cookies.consumeMarker(reply, state)) intent.isRetry = false
      // The browser returns to the page after a success. It also does so if a step-up requested an
      // OAuth scope that the Keycloak client lacks, and the page then raises its own refusal.
      if (failure === undefined || (stepUp && query.error === 'invalid_scope')) {
        if (failure === undefined) cookies.clearSignedOut(reply)
        // This marker cookie stops the page from starting another step-up.
        if (stepUp) cookies.setMarker(reply, intent.returnTo)
        if (isLongUrl(intent.returnTo)) {
          const secondStep = new URLSearchParams({ state, [SECOND_STEP]: 'true' })
          return `${urls.routeUrl('/auth/callback')}?${secondStep.toString()}`
        }
        clearCookie()
        return intent.returnTo
      }
      clearCookie()
      if (!(failure instanceof GrantRejectedError)) throw errorFor(failure)
      problem = failure.message
    }
    const nextUrl = await this.#recoverStaleLogin(reply, query, intent, stepUp)
    reply.log.info(
      { code: 'login_failed', actual: problem },
      nextUrl ? 'realmgate: a stale sign-in goes on' : 'realmgate: refused',
    )
    if (nextUrl === undefined) throw loginFailed()
    return nextUrl
  }

  /** Exchanges the authorization code for tokens, and stores them as a new session. */
  #exchangeCode(reply: FastifyReply, login: PendingLogin): Promise<void> {
    const { authenticator, storage, oidcClient } = this.#deps
    const { url, ip } = reply.request
    const queryString = url.slice(url.indexOf('?') + 1)
    return authenticator.withDeadline(async (deadline) => {
      const session = await oidcClient.finishLogin(login, queryString, ip).join(deadline.signal)
      // A token that the plugin would refuse must fail the sign-in here. Otherwise the page would
      // redirect the browser straight back to the login. A 503 does not mean that the token is
      // invalid, so the session is then stored anyway.
      const refusal = await refusalOf(
        authenticator.fromBareToken(session.accessToken, FORCE_INTROSPECTION, deadline),
      )
      if (refusal && refusal.statusCode !== 503) throw refusal
      await storage.create(session, reply)
    }, reply)
  }

  /**
   * Recovers from a stale callback, which comes from the Back button, a bookmark or an old tab, by
   * restarting the sign-in or returning to the page. Returns `undefined` if the user cancelled,
   * Keycloak reported any other error, or the retry has failed too.
   */
  async #recoverStaleLogin(
    reply: FastifyReply,
    query: Json,
    intent: LoginIntent,
    stepUp: StepUp | undefined,
  ): Promise<string | undefined> {
    const isStale =
      query.error === undefined || query.error_description === 'authentication_expired'
    if (!isStale || !isNavigation(reply.request)) return undefined
    // An authorization code means that the user has completed the sign-up form (`prompt=create`) or
    // the account action (`kc_action`), so a retry must not request either again.
    const isCompletedAction = ([name, value]: [string, string]): boolean =>
      query.code !== undefined &&
      (name === 'kc_action' || (name === 'prompt' && value === 'create'))
    const parameters = Object.fromEntries(
      Object.entries(intent.parameters).filter((entry) => !isCompletedAction(entry)),
    )
    // These sign-ins request something that an existing session may lack, so they are restarted.
    const needsMoreThanSession =
      stepUp !== undefined ||
      (query.code === undefined && parameters.prompt === 'login') ||
      ['acr_values', 'max_age', 'kc_action'].some((name) => name in parameters)
    if (needsMoreThanSession && !intent.isRetry) {
      return this.start(reply, { ...intent, parameters, isRetry: true }, stepUp)
    }
    const { authenticator, sessionAuthenticator } = this.#deps
    const isSignedIn = !(await refusalOf(
      authenticator.withDeadline(
        (deadline) => sessionAuthenticator.callerOf(reply, FORCE_INTROSPECTION, deadline),
        reply,
      ),
    ))
    if (isSignedIn && stepUp === undefined) return intent.returnTo
    return intent.isRetry ? undefined : this.start(reply, { ...intent, parameters, isRetry: true })
  }
}
