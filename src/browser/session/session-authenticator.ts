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
import { isDue, type SessionStorage, type Session } from './session.js'

export interface SessionAuthenticatorDeps {
  readonly authenticator: Authenticator
  readonly cookies: Cookies
  readonly storage: SessionStorage
  readonly logoutFlow: LogoutFlow
  readonly urls: AppUrls
  readonly cacheHeaders: CacheHeaders
}

interface Visit {
  readonly reply: FastifyReply
  /** The cookie's value. */
  readonly text: string
  readonly introspect: boolean
}

/** A new token may cure these. If none is to be had, the session has ended. */
const CURABLE: ReadonlyArray<Refusal['code']> = ['token_expired', 'key_unknown', 'token_inactive']

export const noCookie = (hint: string): Refusal =>
  new Refusal('token_missing', {
    expected: 'a session cookie or a bearer token',
    actual: 'neither',
    hint,
  })

const refusalOrThrow = (error: unknown): Refusal => {
  if (error instanceof Refusal) return error
  throw error
}

/** Finds the caller of a request that brings no token of its own. The session's token is judged as any bearer token is. */
export class SessionAuthenticator implements SessionSource {
  readonly #deps: SessionAuthenticatorDeps
  readonly #signedOut = new WeakSet<FastifyRequest>()

  constructor(deps: SessionAuthenticatorDeps) {
    this.#deps = deps
  }

  /** Whether the session was looked for, and was missing or had ended. Signing in helps only then. */
  isSignedOut(request: FastifyRequest): boolean {
    return this.#signedOut.has(request)
  }

  /** A bearer token's too: nginx would give it to the next visitor. */
  dependsOnCaller(reply: FastifyReply): void {
    this.#deps.cacheHeaders.preventSharedCaching(reply)
  }

  authenticate(
    { request, reply, policy }: RequestState,
    introspect: boolean,
  ): MaybePromise<Caller | Refusal> {
    const found = this.callerOf(reply, introspect)
    if (policy.mode !== 'optional') return found
    // A visitor whose session has ended is just a visitor.
    return andThen(found, (caller) =>
      caller instanceof Refusal && this.isSignedOut(request)
        ? new Refusal('token_missing', caller.reason)
        : caller,
    )
  }

  callerOf(reply: FastifyReply, introspect: boolean): MaybePromise<Caller | Refusal> {
    const { cookies, storage, urls } = this.#deps
    const text = cookies.sessionText(reply.request)
    if (text === undefined) return this.#without(reply, noCookie('Sign in at /auth/login.'))
    const foreign = urls.checkOrigin(reply.request)
    if (foreign) return foreign
    const opened = storage.open(text, reply)
    return unlessRefused(
      opened instanceof Promise ? opened.catch(refusalOrThrow) : opened,
      (session) => {
        if (session && !hasExpired(session))
          return this.#judge(session, { reply, text, introspect })
        // It is not cleared: while secrets rotate, another instance may be able to open it.
        const actual =
          'a cookie that was edited, has expired, needs another of cookieSecrets, or is not in the store'
        return this.#without(
          reply,
          new Refusal('token_malformed', { expected: 'a sealed session', actual }),
        )
      },
    )
  }

  #judge(session: Session, visit: Visit): MaybePromise<Caller | Refusal> {
    return andThen(this.#verify(session, visit), (caller) =>
      (caller instanceof Refusal ? CURABLE.includes(caller.code) : isDue(session))
        ? this.#renew(session, caller, visit)
        : this.#unlessRevoked(visit, caller),
    )
  }

  async #renew(
    session: Session,
    caller: Caller | Refusal,
    visit: Visit,
  ): Promise<Caller | Refusal> {
    const { authenticator, storage, logoutFlow } = this.#deps
    // A new sign-in might be refused like this one, and go round in circles.
    if (
      session.refreshToken === undefined &&
      !isDue(session) &&
      caller instanceof Refusal &&
      caller.code === 'token_inactive'
    )
      return caller
    if (logoutFlow.covers(session))
      return this.#ended(
        visit,
        new Refusal('token_revoked', {
          actual: 'a session that was logged out',
          hint: 'Sign in again.',
        }),
      )
    let renewed: Session
    try {
      const wait = {
        waiter: authenticator.waiterFor(visit.reply.request),
        isNeeded: caller instanceof Refusal,
      }
      renewed = await storage.renew(visit.text, session, visit.reply, wait)
    } catch (error) {
      const reason = { expected: 'a session that can be refreshed', actual: messageOf(error) }
      if (error instanceof GrantRejectedError)
        return this.#ended(visit, new Refusal('token_inactive', reason))
      // The browser's cookie is left alone: it is most likely the newer one by now.
      if (error instanceof SessionSupersededError)
        return this.#without(visit.reply, new Refusal('token_expired', reason))
      if (error instanceof Refusal && error.statusCode !== 503) return error
      // While Keycloak is away the cookie stays, and the old token serves for as long as it is good.
      if (!(caller instanceof Refusal)) return caller
      return error instanceof Refusal ? error : new Refusal('issuer_unavailable', reason)
    }
    return this.#unlessRevoked(visit, await this.#verify(renewed, visit))
  }

  #verify(
    { accessToken: token }: Session,
    { reply, introspect }: Visit,
  ): MaybePromise<Caller | Refusal> {
    const { authenticator } = this.#deps
    return authenticator.fromToken(
      { scheme: 'Bearer', token },
      introspect,
      authenticator.waiterFor(reply.request),
    )
  }

  /** Any other refusal of a current token would meet the next one too, so sending the browser to the login would loop. */
  #unlessRevoked(visit: Visit, caller: Caller | Refusal): Caller | Refusal {
    return caller instanceof Refusal && caller.code === 'token_revoked'
      ? this.#ended(visit, caller)
      : caller
  }

  #ended({ reply, text }: Visit, refusal: Refusal): Refusal {
    this.#deps.cookies.clearSession(reply)
    this.#deps.storage.remove(text).catch(() => undefined)
    return this.#without(reply, refusal)
  }

  #without({ request }: FastifyReply, refusal: Refusal): Refusal {
    this.#signedOut.add(request)
    return refusal
  }
}
