import { STATUS_CODES } from 'node:http'
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { parseCredentials } from '../../http/credentials.js'
import { STATE, type RequestWithState } from '../../http/request-state.js'
import type { Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { withoutTrailingSlash } from '../../lib/url.js'
import { Refusal, type ChallengeParams } from '../../refusal.js'
import { isInFrame, isNavigation, type AppUrls } from '../app-urls.js'
import type { Cookies } from '../session/cookies.js'
import { renderErrorPage, type ErrorPageKind } from './error-page.js'
import { pickLoginParameters } from '../login/state-parameter.js'
import type { SessionStorage } from '../session/session.js'
import type { SessionAuthenticator } from '../session/session-authenticator.js'
import { SignInError, type LoginFlow } from '../login/login-flow.js'

export interface NavigationErrorsDeps {
  readonly cookies: Cookies
  readonly storage: SessionStorage
  readonly sessionAuthenticator: SessionAuthenticator
  readonly loginFlow: LoginFlow
  readonly urls: AppUrls
  /** The `forbiddenPage` option, as an absolute URL. */
  readonly forbiddenPage: string | undefined
  /** The `errorPage` option, as an absolute URL. */
  readonly errorPage: string | undefined
}

type Failure = Refusal | SignInError

const withoutQuery = (url: string): string => withoutTrailingSlash(url.split(/[?#]/, 1).join())

/**
 * Replaces the JSON error of a refused page navigation with a redirect or an HTML page. This
 * happens in `onSend`, so the refusal is still thrown, logged and counted as usual.
 *
 * One kind of redirect is a step-up. It sends a signed-in user to Keycloak again, because the page
 * requires a stronger or more recent sign-in, or more OAuth scopes.
 */
export class NavigationErrors {
  readonly #deps: NavigationErrorsDeps
  readonly #failures = new WeakMap<FastifyRequest, Failure>()

  constructor(deps: NavigationErrorsDeps) {
    this.#deps = deps
  }

  addHooks(app: FastifyInstance): void {
    app.addHook('onError', (request, _reply, error, done) => {
      const isPluginError = error instanceof Refusal || error instanceof SignInError
      if (
        isPluginError &&
        isNavigation(request) &&
        !parseCredentials(request.headers.authorization)
      ) {
        this.#failures.set(request, error)
      }
      done()
    })
    app.addHook('onSend', (request, reply, payload, done) => {
      // A marker cookie shows that the page has just had its step-up, which prevents a redirect
      // loop. Any response for the page clears the marker, whether or not it is a refusal.
      const isBackFromStepUp = this.#deps.cookies.consumeMarker(reply, this.#returnUrl(request))
      const failure = this.#failures.get(request)
      if (!failure) return done(null, payload)
      this.#failures.delete(request)
      this.#rewriteResponse(reply, failure, payload, isBackFromStepUp).then(
        (body) => done(null, body),
        done,
      )
    })
  }

  /** Sets the headers of the redirect or the error page, and returns the body to send. */
  async #rewriteResponse(
    reply: FastifyReply,
    failure: Failure,
    payload: unknown,
    isBackFromStepUp: boolean,
  ): Promise<unknown> {
    const { urls } = this.#deps
    const location =
      reply.request.method === 'GET'
        ? await this.#redirectLocation(reply, failure, isBackFromStepUp)
        : undefined
    // A response from the app's own error handler takes precedence over the built-in page.
    if (location === undefined && !isDefaultErrorPayload(payload, failure, reply.request)) {
      return payload
    }
    for (const name of ['content-type', 'content-encoding', 'content-length']) {
      reply.removeHeader(name)
    }
    reply.header('cache-control', 'no-store')
    if (location !== undefined) {
      reply.removeHeader('www-authenticate').code(302).header('location', location)
      return ''
    }
    // The page's sign-in link requests what the refusal reports as missing, such as `acr_values`.
    const loginQuery = new URLSearchParams(
      pickLoginParameters(failure instanceof Refusal ? { ...failure.challengeParams } : {}),
    ).toString()
    const loginUrl = urls.routeUrl('/auth/login') + (loginQuery && `?${loginQuery}`)
    return renderErrorPage(reply, this.#errorPageKind(reply.request, failure), failure.code, {
      loginUrl,
      homeUrl: urls.home,
    })
  }

  /** Returns where to redirect the browser, or `undefined` if the error should be shown. */
  async #redirectLocation(
    reply: FastifyReply,
    failure: Failure,
    isBackFromStepUp: boolean,
  ): Promise<string | undefined> {
    const { sessionAuthenticator, urls, forbiddenPage, errorPage } = this.#deps
    const { request } = reply
    const isCurrentPage = (page: string | undefined): boolean =>
      page !== undefined && withoutQuery(urls.requestUrl(request)) === withoutQuery(page)
    if (failure instanceof SignInError || this.#isLoginRoute(request)) {
      // A 503 is not redirected, so that reloading this URL after the outage resumes the sign-in.
      if (errorPage === undefined || failure.statusCode === 503) return undefined
      const url = new URL(errorPage)
      url.searchParams.set('error', failure.code)
      return url.href
    }
    // Keycloak does not allow its login page in a frame, so a frame gets the error page.
    const canShowLogin = !isInFrame(request)
    // `errorPage` is never redirected to the login, even if it requires a sign-in. Otherwise a
    // failed sign-in would cause a redirect loop.
    if (
      failure.statusCode === 401 &&
      sessionAuthenticator.isSignedOut(request) &&
      canShowLogin &&
      !isCurrentPage(errorPage)
    ) {
      const returnTo = this.#returnUrl(request) ?? urls.home
      this.#logIfShortened(request, returnTo)
      return `${urls.routeUrl('/auth/login')}?returnTo=${encodeURIComponent(returnTo)}`
    }
    // `challengeParams` lists what a new token needs. If it has a `scheme`, the request lacks a
    // proof such as a client certificate, which a step-up cannot supply.
    const { challengeParams } = failure
    const stepUpUrl =
      challengeParams && !challengeParams.scheme && canShowLogin && !isBackFromStepUp
        ? await this.#startStepUp(reply, challengeParams)
        : undefined
    return (
      stepUpUrl ??
      (failure.statusCode === 403 && !isCurrentPage(forbiddenPage) ? forbiddenPage : undefined)
    )
  }

  /**
   * Starts a step-up redirect and returns Keycloak's URL, or `undefined` if none can be started. It
   * requests everything that the route requires, not only what `challenge` reports as missing, so
   * that a single redirect is enough.
   */
  async #startStepUp(reply: FastifyReply, challenge: ChallengeParams): Promise<string | undefined> {
    const { cookies, storage, loginFlow } = this.#deps
    const request: RequestWithState = reply.request
    const returnTo = this.#returnUrl(request)
    const policy = request[STATE]?.policy
    if (returnTo === undefined || !policy || !request.principal) return undefined
    this.#logIfShortened(request, returnTo)
    const requirements = [...policy.requirements, ...policy.scopeGuards]
    const maxAges = requirements.flatMap(({ maxAgeSeconds }) => toList(maxAgeSeconds))
    const routeParameters = {
      acr_values: requirements.find(({ acr }) => acr)?.acr?.join(' '),
      max_age: maxAges.length > 0 ? String(Math.min(...maxAges)) : undefined,
    }
    try {
      const session = await storage.open(cookies.sessionValue(request) ?? '', reply)
      const grantedScopes = request.principal.scopes
      const missingScopes = [
        ...requirements.flatMap(({ scopes }) => toList(scopes)),
        ...toList(challenge.scope?.split(' ')),
      ].filter((scope) => !grantedScopes.includes(scope))
      // The scopes of earlier step-ups are requested again, or the new token would lose them.
      const stepUp = { scopes: [...new Set([...toList(session?.scopes), ...missingScopes])] }
      return await loginFlow.start(
        reply,
        {
          returnTo,
          parameters: pickLoginParameters({ ...routeParameters, ...challenge }),
          isRetry: false,
        },
        stepUp,
      )
    } catch (error) {
      if (error instanceof Refusal || error instanceof SignInError) return undefined
      throw error
    }
  }

  #errorPageKind(request: FastifyRequest, { statusCode }: Failure): ErrorPageKind {
    const isGet = request.method === 'GET'
    if (this.#deps.urls.isRoute(request, '/auth/logout')) return 'notSignedOut'
    if (statusCode === 503) return isGet ? 'unavailable' : 'formNotSent'
    if (this.#isLoginRoute(request)) return 'signInFailed'
    if (statusCode === 403) return 'forbidden'
    if (!isGet) return 'formWithoutSession'
    if (isInFrame(request)) return 'signInFromFrame'
    return this.#deps.sessionAuthenticator.isSignedOut(request) ? 'signInFailed' : 'signInAgain'
  }

  #isLoginRoute(request: FastifyRequest): boolean {
    return ['/auth/login', '/auth/callback'].some((route) =>
      this.#deps.urls.isRoute(request, route),
    )
  }

  /** Returns the URL to return to after a sign-in, or `undefined` if the request has none. */
  #returnUrl(request: FastifyRequest): string | undefined {
    return isNavigation(request) ? this.#deps.urls.returnUrlOf(request) : undefined
  }

  #logIfShortened(request: FastifyRequest, returnTo: string): void {
    const { urls } = this.#deps
    const requestUrl = urls.requestUrl(request)
    if (urls.allowedUrl(requestUrl) !== undefined) return
    request.log.warn(
      { route: request.routeOptions.url, urlLength: requestUrl.length },
      `realmgate/browser: the URL is too long to return to after the sign-in, so the user will land on ${returnTo === urls.home ? 'the start page' : 'its path, without the query'}`,
    )
  }
}

/**
 * Whether `payload` is what Fastify's default error handler produces for the failure. A route's
 * response schema may reorder the fields or omit some.
 */
function isDefaultErrorPayload(
  payload: unknown,
  { statusCode, code, message }: Failure,
  { routeOptions }: FastifyRequest,
): boolean {
  const defaultFields: Json = { statusCode, code, error: STATUS_CODES[statusCode], message }
  try {
    const fields = Object.entries(JSON.parse(payload as string) as Json)
    const mayOmitFields = routeOptions.schema?.response !== undefined
    return (
      fields.every(([name, value]) => defaultFields[name] === value) &&
      (mayOmitFields || fields.length === Object.keys(defaultFields).length)
    )
  } catch {
    return false
  }
}
