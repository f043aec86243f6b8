import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Caller } from '../../access/decide.js'
import type { Authenticator, SessionSource, Introspect } from '../../http/authenticator.js'
import type { RequestState } from '../../http/request-state.js'
import { messageOf } from '../../lib/show.js'
import type { Deadline } from '../../keycloak/scheduler/deadline.js'
import { asRefusal, Refusal, throwIfRefused } from '../../refusal.js'
import type { AppUrls } from '../app-urls.js'
import type { CacheHeaders } from '../response/cache-headers.js'
import type { Cookies } from './cookies.js'
import { GrantRejectedError } from '../login/grant-errors.js'
import { SessionSupersededError } from './refresh-coordinator.js'
import type { Refresher } from './refresher.js'
import { hasExpired } from './seal.js'
import { isRefreshDue, type SessionStorage, type Session } from './session.js'

export interface SessionAuthenticatorDeps {
  readonly authenticator: Authenticator
  readonly cookies: Cookies
  readonly storage: SessionStorage
  readonly refresher: Refresher
  readonly urls: AppUrls
  readonly cacheHeaders: CacheHeaders
}

interface RequestContext {
  readonly reply: FastifyReply
  readonly cookieValue: string
  /** Whether Keycloak must introspect the token during this request, bypassing the cache. */
  readonly introspect: Introspect
  readonly deadline: Deadline
}

/** The refusals that a refresh may fix. If Keycloak rejects the refresh, the session has ended. */
const REFRESHABLE_CODES: ReadonlyArray<Refusal['code']> = [
  'token_expired',
  'key_unknown',
  'token_inactive',
]

/** This close to its token's expiry, a request waits for the refresh. */
const EXPIRING_SECONDS = 5

export const missingCookieRefusal = (hint: string): Refusal =>
  new Refusal('token_missing', {
    expected: 'a session cookie or a bearer token',
    actual: 'neither',
    hint,
  })

const unreadableCookieRefusal = (): Refusal =>
  new Refusal('token_malformed', {
    expected: 'a sealed session',
    actual:
      'a cookie that was edited, has expired, was sealed with a secret that is not in the cookieSecrets option, or has no session in the store',
  })

function needsRefresh(session: Session, result: Caller | Refusal, reply: FastifyReply): boolean {
  // A handler may ask about its caller on an open stream, which can take no new cookie.
  if (reply.sent || reply.raw.headersSent) return false
  if (!(result instanceof Refusal)) return isRefreshDue(session)
  // Without a refresh token, nothing shows whether the session of an inactive token has ended. The
  // token of a new sign-in might be inactive too, so a redirect to the login could loop.
  if (result.code === 'token_inactive' && session.refreshToken === undefined) {
    return isRefreshDue(session)
  }
  return REFRESHABLE_CODES.includes(result.code)
}

/**
 * Such a token may pass within the clock tolerance, but the handler could not use it at other APIs.
 */
const isExpiring = ({ token }: Caller): boolean =>
  token.expiresAt - Date.now() / 1000 < EXPIRING_SECONDS

/**
 * Uses the session cookie to authenticate a request that has no Bearer or DPoP header. The
 * session's access token is verified like any bearer token, and is refreshed when needed.
 */
export class SessionAuthenticator implements SessionSource {
  readonly #deps: SessionAuthenticatorDeps
  readonly #signedOut = new WeakSet<FastifyRequest>()

  constructor(deps: SessionAuthenticatorDeps) {
    this.#deps = deps
  }

  /**
   * Whether the request's session turned out to be missing or to have ended. Only then does a
   * redirect to the login help.
   */
  isSignedOut(request: FastifyRequest): boolean {
    return this.#signedOut.has(request)
  }

  /**
   * Keeps the response out of shared caches, because it depends on who sent the request. This also
   * applies to requests with a bearer token, because nginx would otherwise serve the cached
   * response to the next visitor.
   */
  preventSharedCaching(reply: FastifyReply): void {
    this.#deps.cacheHeaders.preventSharedCaching(reply)
  }

  cachedToken(request: FastifyRequest): string | undefined {
    const { cookies, storage, urls } = this.#deps
    const cookieValue = storage.cached && cookies.sessionValue(request)
    const session = cookieValue ? storage.cached?.(cookieValue) : undefined
    if (!session || hasExpired(session) || isRefreshDue(session)) return undefined
    return urls.checkOrigin(request) ? undefined : session.accessToken
  }

  async authenticate(
    { reply, policy }: RequestState,
    introspect: Introspect,
    deadline: Deadline,
  ): Promise<Caller> {
    try {
      return await this.callerOf(reply, introspect, deadline)
    } catch (error) {
      // An `optional` route treats a user whose session has ended as a visitor.
      const isVisitor = policy.mode === 'optional' && this.isSignedOut(reply.request)
      throw isVisitor ? new Refusal('token_missing', asRefusal(error).reason) : error
    }
  }

  /** Authenticates the request by its session cookie, whatever the route's access is. */
  async callerOf(reply: FastifyReply, introspect: Introspect, deadline: Deadline): Promise<Caller> {
    const { cookies, storage, urls } = this.#deps
    const cookieValue = cookies.sessionValue(reply.request)
    if (cookieValue === undefined) {
      throw this.#markSignedOut(reply, missingCookieRefusal('Sign in at /auth/login.'))
    }
    throwIfRefused(urls.checkOrigin(reply.request))
    const session = await storage.open(cookieValue, reply)
    // The cookie is not cleared: during a secret rotation, another instance may be able to decrypt it.
    if (!session || hasExpired(session)) throw this.#markSignedOut(reply, unreadableCookieRefusal())

    const context = { reply, cookieValue, introspect, deadline }
    let result = await this.#tryToken(session, context)
    if (needsRefresh(session, result, reply)) {
      const refreshed = await this.#refresh(session, result, context)
      if (refreshed) {
        await storage.updateCookie(refreshed, reply)
        result = await this.#tryToken(refreshed, context)
      }
    }
    if (!(result instanceof Refusal)) return result
    // Any other refusal would apply to a new sign-in too, so ending the session would cause a loop.
    throw result.code === 'token_revoked' ? this.#endSession(context, result) : result
  }

  /** A refusal is a result here, because a refresh may mend it. */
  #tryToken(
    { accessToken }: Session,
    { introspect, deadline }: RequestContext,
  ): Promise<Caller | Refusal> {
    return this.#deps.authenticator
      .fromBareToken(accessToken, introspect, deadline)
      .catch(asRefusal)
  }

  /** Returns the refreshed session, or `undefined` if the request goes on with its old token. */
  async #refresh(
    session: Session,
    oldTokenResult: Caller | Refusal,
    context: RequestContext,
  ): Promise<Session | undefined> {
    const { storage, refresher } = this.#deps
    const { reply, cookieValue, deadline } = context
    if (refresher.isLoggedOut(session)) {
      const reason = { actual: 'a session that was logged out', hint: 'Sign in again.' }
      throw this.#endSession(context, new Refusal('token_revoked', reason))
    }
    try {
      return await (oldTokenResult instanceof Refusal || isExpiring(oldTokenResult)
        ? storage.refresh(cookieValue, session, deadline.signal)
        : storage.refreshEarly(cookieValue, session))
    } catch (error) {
      const reason = { expected: 'a session that can be refreshed', actual: messageOf(error) }
      if (error instanceof GrantRejectedError) {
        throw this.#endSession(context, new Refusal('token_inactive', reason))
      }
      // Another request has replaced or removed the session. The cookie is not cleared, because the
      // browser has most likely received the newer cookie.
      if (error instanceof SessionSupersededError) {
        throw this.#markSignedOut(reply, new Refusal('token_expired', reason))
      }
      // During an outage the cookie is not cleared, and the old token is used while it is valid.
      if (!(oldTokenResult instanceof Refusal)) return undefined
      throw error instanceof Refusal ? error : new Refusal('issuer_unavailable', reason)
    }
  }

  #endSession({ reply, cookieValue }: RequestContext, refusal: Refusal): Refusal {
    this.#deps.cookies.clearSession(reply)
    this.#deps.storage.remove(cookieValue).catch(() => undefined)
    return this.#markSignedOut(reply, refusal)
  }

  #markSignedOut({ request }: FastifyReply, refusal: Refusal): Refusal {
    this.#signedOut.add(request)
    return refusal
  }
}
