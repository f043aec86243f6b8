import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Caller } from '../../access/decide.js'
import type { Authenticator, SessionSource } from '../../http/authenticator.js'
import type { RequestState } from '../../http/request-state.js'
import { andThen, type MaybePromise } from '../../lib/maybe-promise.js'
import { messageOf } from '../../lib/show.js'
import { Refusal, unlessRefused } from '../../refusal.js'
import type { AppUrls } from '../app-urls.js'
import type { CacheHeaders } from '../response/cache-headers.js'
import type { Cookies } from './cookies.js'
import type { LogoutFlow } from '../login/logout-flow.js'
import { GrantRejectedError } from '../login/oidc-client.js'
import { SessionSupersededError } from './refresh-coordinator.js'
import { hasExpired } from './seal.js'
import { isRefreshDue, type SessionStorage, type Session } from './session.js'

export interface SessionAuthenticatorDeps {
  readonly authenticator: Authenticator
  readonly cookies: Cookies
  readonly storage: SessionStorage
  readonly logoutFlow: LogoutFlow
  readonly urls: AppUrls
  readonly cacheHeaders: CacheHeaders
}

interface RequestContext {
  readonly reply: FastifyReply
  readonly cookieValue: string
  readonly introspect: boolean
}

/** The refusals that a refresh may fix. If Keycloak rejects the refresh, the session has ended. */
const REFRESHABLE_CODES: ReadonlyArray<Refusal['code']> = [
  'token_expired',
  'key_unknown',
  'token_inactive',
]

export const missingCookieRefusal = (hint: string): Refusal =>
  new Refusal('token_missing', {
    expected: 'a session cookie or a bearer token',
    actual: 'neither',
    hint,
  })

const refusalOrThrow = (error: unknown): Refusal => {
  if (error instanceof Refusal) return error
  throw error
}

/**
 * Authenticates a request without a Bearer or DPoP header by its session cookie. The session's
 * access token is verified like any bearer token, and is refreshed when needed.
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
   * This also applies to requests with a bearer token, because nginx would otherwise serve the
   * cached response to the next visitor.
   */
  markCallerDependent(reply: FastifyReply): void {
    this.#deps.cacheHeaders.preventSharedCaching(reply)
  }

  authenticate(
    { request, reply, policy }: RequestState,
    introspect: boolean,
  ): MaybePromise<Caller | Refusal> {
    const result = this.callerOf(reply, introspect)
    if (policy.mode !== 'optional') return result
    // On an `optional` route, a user whose session has ended is treated as anonymous.
    return andThen(result, (caller) =>
      caller instanceof Refusal && this.isSignedOut(request)
        ? new Refusal('token_missing', caller.reason)
        : caller,
    )
  }

  callerOf(reply: FastifyReply, introspect: boolean): MaybePromise<Caller | Refusal> {
    const { cookies, storage, urls } = this.#deps
    const cookieValue = cookies.sessionValue(reply.request)
    if (cookieValue === undefined) {
      return this.#markSignedOut(reply, missingCookieRefusal('Sign in at /auth/login.'))
    }
    const originRefusal = urls.checkOrigin(reply.request)
    if (originRefusal) return originRefusal
    const opened = storage.open(cookieValue, reply)
    return unlessRefused(
      opened instanceof Promise ? opened.catch(refusalOrThrow) : opened,
      (session) => {
        if (session && !hasExpired(session)) {
          return this.#authenticateSession(session, { reply, cookieValue, introspect })
        }
        // The cookie is not cleared: during a secret rotation, another instance may be able to
        // decrypt it.
        const actual =
          'a cookie that was edited, has expired, was sealed with a secret that is not in cookieSecrets, or is not in the store'
        return this.#markSignedOut(
          reply,
          new Refusal('token_malformed', { expected: 'a sealed session', actual }),
        )
      },
    )
  }

  #authenticateSession(session: Session, context: RequestContext): MaybePromise<Caller | Refusal> {
    return andThen(this.#verify(session, context), (caller) =>
      (caller instanceof Refusal ? REFRESHABLE_CODES.includes(caller.code) : isRefreshDue(session))
        ? this.#refresh(session, caller, context)
        : this.#endSessionIfRevoked(context, caller),
    )
  }

  async #refresh(
    session: Session,
    caller: Caller | Refusal,
    context: RequestContext,
  ): Promise<Caller | Refusal> {
    const { authenticator, storage, logoutFlow } = this.#deps
    // There is no refresh token, and a new sign-in might be refused in the same way. The request is
    // not marked as signed out, because a redirect to the login could loop.
    if (
      session.refreshToken === undefined &&
      !isRefreshDue(session) &&
      caller instanceof Refusal &&
      caller.code === 'token_inactive'
    ) {
      return caller
    }
    if (logoutFlow.isLoggedOut(session)) {
      return this.#endSession(
        context,
        new Refusal('token_revoked', {
          actual: 'a session that was logged out',
          hint: 'Sign in again.',
        }),
      )
    }
    let refreshed: Session
    try {
      const wait = {
        waitBudget: authenticator.waitBudgetFor(context.reply.request),
        isRequired: caller instanceof Refusal,
      }
      refreshed = await storage.refresh(context.cookieValue, session, context.reply, wait)
    } catch (error) {
      const reason = { expected: 'a session that can be refreshed', actual: messageOf(error) }
      if (error instanceof GrantRejectedError) {
        return this.#endSession(context, new Refusal('token_inactive', reason))
      }
      // The cookie is not cleared, because the browser has most likely received the newer cookie.
      if (error instanceof SessionSupersededError) {
        return this.#markSignedOut(context.reply, new Refusal('token_expired', reason))
      }
      if (error instanceof Refusal && error.statusCode !== 503) return error
      // During an outage the cookie is not cleared, and the old token is used while it is valid.
      if (!(caller instanceof Refusal)) return caller
      return error instanceof Refusal ? error : new Refusal('issuer_unavailable', reason)
    }
    return this.#endSessionIfRevoked(context, await this.#verify(refreshed, context))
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
   * Only a revocation ends the session. Any other refusal of a current token would also apply to
   * the next token, so a redirect to the login would loop.
   */
  #endSessionIfRevoked(context: RequestContext, caller: Caller | Refusal): Caller | Refusal {
    return caller instanceof Refusal && caller.code === 'token_revoked'
      ? this.#endSession(context, caller)
      : caller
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
