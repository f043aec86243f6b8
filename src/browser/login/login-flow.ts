import type { FastifyReply } from 'fastify'
import type { Authenticator } from '../../http/authenticator.js'
import type { Json } from '../../lib/json.js'
import { isUnavailable, Refusal, throwIfRefusal } from '../../refusal.js'
import { isNavigation, type AppUrls } from '../app-urls.js'
import type { Cookies, PendingLogin } from '../session/cookies.js'
import { intentIn, randomPartOf, stateFor, type LoginIntent } from './state-parameter.js'
import { GrantRejectedError, type OidcClient } from './oidc-client.js'
import type { SessionStorage } from '../session/session.js'
import type { SessionAuthenticator } from '../session/session-authenticator.js'

/** As long as Keycloak itself waits for a login by default. */
const LOGIN_SECONDS = 1800
/** A longer one is not repeated in the cookie, or the two would not fit a proxy's 4 KiB of headers. */
const MAX_KEPT_STATE_LENGTH = 500

export interface LoginFlowDeps {
  readonly authenticator: Authenticator
  readonly cookies: Cookies
  readonly storage: SessionStorage
  readonly oidcClient: OidcClient
  readonly sessions: SessionAuthenticator
  readonly urls: AppUrls
}

export class SignInError extends Error {
  readonly statusCode = 400
  readonly code: 'login_failed' | 'return_to_invalid'

  constructor(code: SignInError['code'], message: string) {
    super(message)
    this.code = code
  }
}

/** The way to Keycloak's login page and back. Each method gives the URL that the browser goes to next. */
export class LoginFlow {
  readonly #deps: LoginFlowDeps

  constructor(deps: LoginFlowDeps) {
    this.#deps = deps
  }

  /** `trip` is for a page that asks more of a user who is signed in. */
  async start(
    reply: FastifyReply,
    intent: LoginIntent,
    trip?: PendingLogin['trip'],
  ): Promise<string> {
    const { cookies, oidcClient, urls } = this.#deps
    const state = stateFor(intent, urls)
    const { url, nonce, verifier } = await oidcClient.startLogin(
      state,
      intent.parameters,
      trip?.scopes,
    )
    const kept =
      state.length <= MAX_KEPT_STATE_LENGTH
        ? { state, returnTo: intent.returnTo }
        : { state: randomPartOf(state), returnTo: urls.home }
    await cookies.writeLogin(reply, {
      ...kept,
      nonce,
      verifier,
      trip,
      expiresAt: Math.floor(Date.now() / 1000) + LOGIN_SECONDS,
    })
    return url
  }

  async finish(reply: FastifyReply, query: Json): Promise<string> {
    const { cookies, urls } = this.#deps
    const state = typeof query.state === 'string' ? query.state : ''
    const { login, discard } = (await cookies.findLogin(reply, [state, randomPartOf(state)])) ?? {}
    const intent = {
      ...intentIn(state, urls),
      ...(login?.state === state && { returnTo: login.returnTo }),
    }
    let problem =
      'a state that this browser did not start, has used, or has no cookie for. Is appUrl the address that the browser uses?'
    if (login && discard) {
      const failure = await this.#redeem(reply, { ...login, state }).catch(
        (error: unknown) => error,
      )
      // The cookie stays, so that a reload can finish. If the code is spent by then, that starts again, even a second time.
      if (isUnavailable(failure)) {
        if (intent.isRepeated) cookies.markTrip(reply, state, LOGIN_SECONDS)
        throw failure
      }
      if (intent.isRepeated && cookies.takeTrip(reply, state)) intent.isRepeated = false
      discard()
      // For a scope that the client lacks, the page gives its own refusal.
      if (failure === undefined || (login.trip && query.error === 'invalid_scope')) {
        if (login.trip) cookies.markTrip(reply, intent.returnTo)
        return intent.returnTo
      }
      if (!(failure instanceof GrantRejectedError)) throw failure as Error
      problem = failure.message
    }
    const next = await this.#recover(reply, query, intent, login?.trip)
    reply.log.info(
      { code: 'login_failed', actual: problem },
      next ? 'realmgate: a stale sign-in goes on' : 'realmgate: refused',
    )
    if (next === undefined)
      throw new SignInError('login_failed', 'The sign-in did not succeed. Start it again')
    return next
  }

  async #redeem(reply: FastifyReply, login: PendingLogin): Promise<Refusal | undefined> {
    const { authenticator, storage, oidcClient } = this.#deps
    const { url, ip } = reply.request
    const waiter = authenticator.waiterFor(reply.request)
    const session = throwIfRefusal(
      await oidcClient.finishLogin(login, url.slice(url.indexOf('?') + 1), ip).join(waiter),
    )
    // A token that we would refuse must end here: sent on, the browser would come straight back.
    const caller = await authenticator.fromToken(
      { scheme: 'Bearer', token: session.accessToken },
      false,
      waiter,
    )
    return caller instanceof Refusal && caller.statusCode !== 503
      ? caller
      : storage.create(session, reply)
  }

  /** For Back, a bookmark or a stale tab. Nothing comes of a cancel, or of any other error of Keycloak's. */
  async #recover(
    reply: FastifyReply,
    query: Json,
    intent: LoginIntent,
    trip: PendingLogin['trip'],
  ): Promise<string | undefined> {
    const isStale =
      query.error === undefined || query.error_description === 'authentication_expired'
    if (!isStale || !isNavigation(reply.request)) return undefined
    // With a code, the user has been through the form for signing up, or for the action.
    const isDone = ([name, value]: [string, string]): boolean =>
      query.code !== undefined &&
      (name === 'kc_action' || (name === 'prompt' && value === 'create'))
    const parameters = Object.fromEntries(
      Object.entries(intent.parameters).filter((entry) => !isDone(entry)),
    )
    const asksMore =
      trip !== undefined ||
      (query.code === undefined && parameters.prompt === 'login') ||
      ['acr_values', 'max_age', 'kc_action'].some((name) => name in parameters)
    if (asksMore && !intent.isRepeated)
      return this.start(reply, { ...intent, parameters, isRepeated: true }, trip)
    if (
      !((await this.#deps.sessions.callerOf(reply, false)) instanceof Refusal) &&
      trip === undefined
    )
      return intent.returnTo
    return intent.isRepeated
      ? undefined
      : this.start(reply, { ...intent, parameters, isRepeated: true })
  }
}
