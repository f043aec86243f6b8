import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Caller } from '../../access/decide.js'
import type { Authenticator, SessionSource } from '../../http/authenticator.js'
import type { RequestState } from '../../http/request-state.js'
import { andThen, isPromise, type MaybePromise } from '../../lib/maybe-promise.js'
import { messageOf } from '../../lib/show.js'
import { Refusal, unlessRefused } from '../../refusal.js'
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
  readonly introspect: boolean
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

/**
 * Such a token may pass within the clock tolerance, but the handler could not use it at other APIs.
 */
const isExpiring = ({ token }: Caller): boolean =>
  token.expiresAt - Date.now() / 1000 < EXPIRING_SECONDS

/** Turns a rejection with a `Refusal` into a return value, and rethrows any other error. */
const refusalOrThrow = (error: unknown): Refusal => {
  if (error instanceof Refusal) return error
  throw error
}

/**
 * Uses the session cookie to authenticate a request that has no Bearer or DPoP header. The
 * session's access token is verified like any bearer token, and is refreshed when needed. The
 * result is a `Caller` (the verified token with its principal) or a `Refusal`.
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

  authenticate(
    { request, reply, policy }: RequestState,
    introspect: boolean,
  ): MaybePromise<Caller | Refusal> {
    const pendingResult = this.callerOf(reply, introspect)
    if (policy.mode !== 'optional') return pendingResult
    // On a route whose access is `optional`, a user whose session has ended is treated as
    // anonymous. `token_missing` is the refusal that such a route ignores.
    return andThen(pendingResult, (result) =>
      result instanceof Refusal && this.isSignedOut(request)
        ? new Refusal('token_missing', result.reason)
        : result,
    )
  }

  /** Authenticates the request by its session cookie, whatever the route's access is. */
  callerOf(reply: FastifyReply, introspect: boolean): MaybePromise<Caller | Refusal> {
    const { cookies, storage, urls } = this.#deps
    const cookieValue = cookies.sessionValue(reply.request)
    if (cookieValue === undefined) {
      return this.#markSignedOut(reply, missingCookieRefusal('Sign in at /auth/login.'))
    }
    const originRefusal = urls.checkOrigin(reply.request)
    if (originRefusal) return originRefusal
    const opened = storage.open(cookieValue, reply)
    return unlessRefused(isPromise(opened) ? opened.catch(refusalOrThrow) : opened, (session) => {
      if (session && !hasExpired(session)) {
        return this.#authenticateSession(session, { reply, cookieValue, introspect })
      }
      // The cookie is not cleared: during a secret rotation, another instance may be able to
      // decrypt it.
      const actual =
        'a cookie that was edited, has expired, was sealed with a secret that is not in the cookieSecrets option, or has no session in the store'
      return this.#markSignedOut(
        reply,
        new Refusal('token_malformed', { expected: 'a sealed session', actual }),
      )
    })
  }

  #authenticateSession(session: Session, context: RequestContext): MaybePromise<Caller | Refusal> {
    return andThen(this.#verify(session, context), (result) => {
      const needsRefresh =
        result instanceof Refusal ? REFRESHABLE_CODES.includes(result.code) : isRefreshDue(session)
      // A handler may ask about its caller on an open stream, which can take no new cookie.
      const { sent, raw } = context.reply
      return needsRefresh && !sent && !raw.headersSent
        ? this.#refresh(session, result, context)
        : this.#endSessionIfRevoked(context, result)
    })
  }

  /** Refreshes the session, and verifies the new access token. */
  async #refresh(
    session: Session,
    oldTokenResult: Caller | Refusal,
    context: RequestContext,
  ): Promise<Caller | Refusal> {
    const { authenticator, storage, refresher } = this.#deps
    // Keycloak reports an unexpired token as inactive, and there is no refresh token to show
    // whether the session has ended. The token of a new sign-in might be inactive too, so a
    // redirect to the login could loop. The request is therefore not marked as signed out.
    if (
      session.refreshToken === undefined &&
      !isRefreshDue(session) &&
      oldTokenResult instanceof Refusal &&
      oldTokenResult.code === 'token_inactive'
    ) {
      return oldTokenResult
    }
    if (refresher.isLoggedOut(session)) {
      return this.#endSession(
        context,
        new Refusal('token_revoked', {
          actual: 'a session that was logged out',
          hint: 'Sign in again.',
        }),
      )
    }
    const { reply, cookieValue } = context
    let refreshed: Session | undefined
    try {
      refreshed = await (oldTokenResult instanceof Refusal || isExpiring(oldTokenResult)
        ? storage.refresh(cookieValue, session, authenticator.waitBudgetFor(reply.request))
        : storage.refreshEarly(cookieValue, session))
    } catch (error) {
      const reason = { expected: 'a session that can be refreshed', actual: messageOf(error) }
      if (error instanceof GrantRejectedError) {
        return this.#endSession(context, new Refusal('token_inactive', reason))
      }
      // Another request has replaced or removed the session. The cookie is not cleared, because the
      // browser has most likely received the newer cookie.
      if (error instanceof SessionSupersededError) {
        return this.#markSignedOut(reply, new Refusal('token_expired', reason))
      }
      // During an outage the cookie is not cleared, and the old token is used while it is valid.
      if (!(oldTokenResult instanceof Refusal)) return oldTokenResult
      return error instanceof Refusal ? error : new Refusal('issuer_unavailable', reason)
    }
    if (refreshed === undefined) return oldTokenResult
    return (
      (await storage.updateCookie(refreshed, reply)) ??
      this.#endSessionIfRevoked(context, await this.#verify(refreshed, context))
    )
  }

  #verify(
    { accessToken: token }: Session,
    { reply, introspect }: RequestContext,
  ): MaybePromise<Caller | Refusal> {
    const { authenticator } = this.#deps
    return authenticator.fromToken({ scheme: 'Bearer', token }, introspect, {
      waitBudget: authenticator.waitBudgetFor(reply.request),
    })
  }

  /**
   * Ends the session if its token was revoked. Any other refusal of a current token would also
   * apply to the token of a new sign-in, so ending the session would cause a redirect loop.
   */
  #endSessionIfRevoked(context: RequestContext, result: Caller | Refusal): Caller | Refusal {
    return result instanceof Refusal && result.code === 'token_revoked'
      ? this.#endSession(context, result)
      : result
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
