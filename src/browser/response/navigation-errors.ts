import { STATUS_CODES } from 'node:http'
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { credentialsOf } from '../../http/credentials.js'
import { STATE, type RequestWithState } from '../../http/request-state.js'
import type { Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { withoutTrailingSlash } from '../../lib/url.js'
import { Refusal, type ChallengeParams } from '../../refusal.js'
import { isNavigation, type AppUrls } from '../app-urls.js'
import type { Cookies } from '../session/cookies.js'
import { errorPage, type Situation } from './error-page.js'
import { parametersIn } from '../login/state-parameter.js'
import type { SessionStorage } from '../session/session.js'
import type { SessionAuthenticator } from '../session/session-authenticator.js'
import { SignInError, type LoginFlow } from '../login/login-flow.js'

export interface NavigationErrorsDeps {
  readonly cookies: Cookies
  readonly storage: SessionStorage
  readonly sessions: SessionAuthenticator
  readonly loginFlow: LoginFlow
  readonly urls: AppUrls
  readonly forbiddenPage: string | undefined
  readonly errorPage: string | undefined
}

type Failure = Refusal | SignInError

const withoutQuery = (url: string): string => withoutTrailingSlash(url.split(/[?#]/, 1).join())

/** Turns the refusal of a page into a redirect, or into a page. It is still thrown, logged and counted first. */
export class NavigationErrors {
  readonly #deps: NavigationErrorsDeps
  readonly #failures = new WeakMap<FastifyRequest, Failure>()

  constructor(deps: NavigationErrorsDeps) {
    this.#deps = deps
  }

  addHooks(app: FastifyInstance): void {
    app.addHook('onError', (request, _reply, error, done) => {
      const isOurs = error instanceof Refusal || error instanceof SignInError
      if (isOurs && isNavigation(request) && !credentialsOf(request.headers.authorization))
        this.#failures.set(request, error)
      done()
    })
    app.addHook('onSend', (request, reply, payload, done) => {
      const isBackFromTrip = this.#deps.cookies.takeTrip(reply, this.#returnAddress(request))
      const failure = this.#failures.get(request)
      if (!failure) return done(null, payload)
      this.#failures.delete(request)
      this.#answer(reply, failure, payload, isBackFromTrip).then(
        (answer) => done(null, answer),
        done,
      )
    })
  }

  async #answer(
    reply: FastifyReply,
    failure: Failure,
    payload: unknown,
    isBackFromTrip: boolean,
  ): Promise<unknown> {
    const { urls } = this.#deps
    const location =
      reply.request.method === 'GET'
        ? await this.#destination(reply, failure, isBackFromTrip)
        : undefined
    // The app's own error handler wins over our page.
    if (location === undefined && !isDefaultAnswer(payload, failure, reply.request)) return payload
    for (const name of ['content-type', 'content-encoding', 'content-length'])
      reply.removeHeader(name)
    reply.header('cache-control', 'no-store')
    if (location !== undefined) {
      reply.removeHeader('www-authenticate').code(302).header('location', location)
      return ''
    }
    const challengeParams = new URLSearchParams(
      parametersIn(failure instanceof Refusal ? { ...failure.challengeParams } : {}),
    ).toString()
    const login = urls.urlOf('/auth/login') + (challengeParams && `?${challengeParams}`)
    return errorPage(reply, this.#situation(reply.request, failure), failure.code, {
      login,
      home: urls.home,
    })
  }

  async #destination(
    reply: FastifyReply,
    failure: Failure,
    isBackFromTrip: boolean,
  ): Promise<string | undefined> {
    const { sessions, urls, forbiddenPage, errorPage } = this.#deps
    const { request } = reply
    const isAt = (page: string | undefined): boolean =>
      page !== undefined && withoutQuery(urls.pageOf(request)) === withoutQuery(page)
    if (failure instanceof SignInError || this.#isSigningIn(request)) {
      // After an outage, a reload of this URL goes on.
      if (errorPage === undefined || failure.statusCode === 503) return undefined
      const url = new URL(errorPage)
      url.searchParams.set('error', failure.code)
      return url.href
    }
    // An error page that needs a sign-in would send a failed one round in circles.
    if (failure.statusCode === 401 && sessions.isSignedOut(request) && !isAt(errorPage))
      return `${urls.urlOf('/auth/login')}?returnTo=${encodeURIComponent(this.#returnAddress(request) ?? urls.home)}`
    const trip =
      failure.challengeParams && !failure.challengeParams.scheme && !isBackFromTrip
        ? await this.#startTrip(reply, failure.challengeParams)
        : undefined
    return trip ?? (failure.statusCode === 403 && !isAt(forbiddenPage) ? forbiddenPage : undefined)
  }

  /** Asks for all that the route wants, and not only what it missed first, so that one trip is enough. */
  async #startTrip(reply: FastifyReply, missed: ChallengeParams): Promise<string | undefined> {
    const { cookies, storage, loginFlow } = this.#deps
    const request: RequestWithState = reply.request
    const [returnTo, policy] = [this.#returnAddress(request), request[STATE]?.policy]
    if (returnTo === undefined || !policy || !request.principal) return undefined
    const all = [...policy.requirements, ...policy.scopeGuards]
    const ages = all.flatMap(({ maxAgeSeconds }) => toList(maxAgeSeconds))
    const stated = {
      acr_values: all.find(({ acr }) => acr)?.acr?.join(' '),
      max_age: ages.length > 0 ? String(Math.min(...ages)) : undefined,
    }
    try {
      const session = await storage.open(cookies.sessionText(request) ?? '', reply)
      const held = request.principal.scopes
      const wanted = [
        ...all.flatMap(({ scopes }) => toList(scopes)),
        ...toList(missed.scope?.split(' ')),
      ].filter((scope) => !held.includes(scope))
      const trip = { scopes: [...new Set([...toList(session?.scopes), ...wanted])] }
      return await loginFlow.start(
        reply,
        { returnTo, parameters: parametersIn({ ...stated, ...missed }), isRepeated: false },
        trip,
      )
    } catch (error) {
      if (error instanceof Refusal) return undefined
      throw error
    }
  }

  #situation(request: FastifyRequest, { statusCode }: Failure): Situation {
    const isRead = request.method === 'GET'
    if (this.#deps.urls.isRoute(request, '/auth/logout')) return 'notSignedOut'
    if (statusCode === 503) return isRead ? 'unavailable' : 'notSent'
    if (this.#isSigningIn(request)) return 'signInFailed'
    if (statusCode === 403) return 'forbidden'
    if (!isRead) return 'formWithoutSession'
    return this.#deps.sessions.isSignedOut(request) ? 'signInFailed' : 'signInAgain'
  }

  #isSigningIn(request: FastifyRequest): boolean {
    return ['/auth/login', '/auth/callback'].some((route) =>
      this.#deps.urls.isRoute(request, route),
    )
  }

  #returnAddress(request: FastifyRequest): string | undefined {
    const { urls } = this.#deps
    return isNavigation(request) ? urls.allowedUrl(urls.pageOf(request)) : undefined
  }
}

/** Whether this is what Fastify's own error handler makes of it. A route's response schema may reorder that, and leave fields out. */
function isDefaultAnswer(
  payload: unknown,
  { statusCode, code, message }: Failure,
  { routeOptions }: FastifyRequest,
): boolean {
  const usual: Json = { statusCode, code, error: STATUS_CODES[statusCode], message }
  try {
    const fields = Object.entries(JSON.parse(payload as string) as Json)
    const mayBeFewer = routeOptions.schema?.response !== undefined
    return (
      fields.every(([name, value]) => usual[name] === value) &&
      (mayBeFewer || fields.length === Object.keys(usual).length)
    )
  } catch {
    return false
  }
}
