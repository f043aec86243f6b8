import type { FastifyReply } from 'fastify'
import type { Revocations } from '../../freshness/logout/revocations.js'
import type { Authenticator } from '../../http/authenticator.js'
import type { Realm } from '../../keycloak/realms/realm.js'
import { isNonEmptyString, isFiniteNumber } from '../../lib/json.js'
import { abortable } from '../../keycloak/scheduler/deadline.js'
import { errorFor, isUnavailable } from '../../refusal.js'
import { isNavigation } from '../app-urls.js'
import type { Cookies } from '../session/cookies.js'
import { claimsOf, isOffline, type Session, type SessionStorage } from '../session/session.js'
import { SignedOutError } from './grant-errors.js'
import type { OidcClient } from './oidc-client.js'
import type { PendingLogouts } from './pending-logouts.js'

export interface LogoutFlowDeps {
  readonly authenticator: Authenticator
  readonly realm: Realm
  readonly revocations: Revocations
  readonly cookies: Cookies
  readonly storage: SessionStorage
  readonly oidcClient: OidcClient
  readonly pendingLogouts: PendingLogouts
}

/**
 * After an RP-initiated logout, the server ends Keycloak's session too, in case the browser never
 * got there. It waits this long first, because Keycloak tells identity providers and front-channel
 * clients only of a logout in which the browser finds the session still open.
 */
const BROWSER_LOGOUT_MS = 30_000

/**
 * Signs a user out. Both methods clear the cookie, remove the session from the store, and revoke
 * it. If Keycloak is unavailable, they then reject with a 503 and retry in the background.
 */
export class LogoutFlow {
  readonly #deps: LogoutFlowDeps

  constructor(deps: LogoutFlowDeps) {
    this.#deps = deps
  }

  /**
   * Ends Keycloak's session with a call from the server. Returns whether the browser's Keycloak
   * session has definitely ended.
   */
  async endFromServer(reply: FastifyReply): Promise<boolean> {
    const { storage, oidcClient } = this.#deps
    const opened = await this.#open(reply)
    // A refresh token that has just been spent would make the session look as if it had ended.
    const session = opened && (await storage.newest(this.#cookieValueOf(reply), opened))
    await this.#endInApp(reply, session)
    if (session === undefined) return false
    return this.#callKeycloak(session, oidcClient.endSession(session))
  }

  /**
   * Starts an RP-initiated logout (OpenID Connect), in which the browser ends Keycloak's session.
   * Returns the ID token with which Keycloak skips its confirmation page, if there is one.
   *
   * A double click cancels the first request at any point. The second then comes with a session that
   * has been removed, or with no session cookie, and needs the same ID token.
   */
  async startInBrowser(reply: FastifyReply): Promise<string | undefined> {
    const { cookies, oidcClient, pendingLogouts } = this.#deps
    const opened = await this.#open(reply)
    // The refresh comes first, because a session that has ended in the app is not refreshed.
    const { session, failure } = await this.#withIdToken(reply, opened)
    await this.#endInApp(reply, session, session?.idToken)
    if (session === undefined) {
      return (
        cookies.logoutIdToken(reply.request) ??
        this.#useStorage(reply, (storage, cookieValue) => storage.removedIdToken(cookieValue))
      )
    }
    if (isUnavailable(failure)) {
      pendingLogouts.add(session)
      throw errorFor(failure)
    }
    // An offline token survives the browser's logout. Revoking it leaves the browser's Keycloak
    // session open for that logout.
    if (isOffline(session)) await this.#callKeycloak(session, oidcClient.revoke(session))
    else pendingLogouts.add(session, BROWSER_LOGOUT_MS)
    return session.idToken
  }

  /** A session cookie has no room for the ID token, so a refresh fetches a new one. */
  async #withIdToken(
    reply: FastifyReply,
    session: Session | undefined,
  ): Promise<{ session: Session | undefined; failure?: unknown }> {
    if (session === undefined || session.idToken !== undefined) return { session }
    const { storage } = this.#deps
    try {
      const cookieValue = this.#cookieValueOf(reply)
      return {
        session: await this.#wait((signal) => storage.refresh(cookieValue, session, signal)),
      }
    } catch (failure) {
      const idToken = failure instanceof SignedOutError ? failure.idToken : undefined
      return { session: { ...session, idToken }, failure }
    }
  }

  #open(reply: FastifyReply): Promise<Session | undefined> {
    return this.#useStorage(reply, async (storage, cookieValue) => storage.open(cookieValue, reply))
  }

  async #endInApp(
    reply: FastifyReply,
    session: Session | undefined,
    idToken?: string,
  ): Promise<void> {
    const { cookies, realm, revocations } = this.#deps
    if (session) {
      await this.#useStorage(reply, (storage, cookieValue) => storage.remove(cookieValue, idToken))
    }
    cookies.clearSession(reply)
    cookies.setSignedOut(reply)
    // Otherwise the Back button could restore a signed-in page from the back/forward cache.
    reply.header('clear-site-data', '"cache"')
    const { sid, iat } = session ? claimsOf(session) : {}
    if (!isNonEmptyString(sid) || !isFiniteNumber(iat)) return
    // This does not wait for Keycloak's back-channel logout request, which may never come.
    await revocations.record(realm, {
      kind: 'session',
      id: sid,
      // Tokens issued before this time are revoked. `iat` is included in case Keycloak's clock is
      // ahead of this server's.
      before: Math.floor(Math.max(Date.now() / 1000, iat)) + 1,
    })
  }

  /**
   * If the store is unavailable, a script gets the error and keeps its cookie, so that it can
   * retry. A form submission continues to Keycloak's logout page.
   */
  async #useStorage<T>(
    reply: FastifyReply,
    operation: (storage: SessionStorage, cookieValue: string) => Promise<T>,
  ): Promise<T | undefined> {
    try {
      return await operation(this.#deps.storage, this.#cookieValueOf(reply))
    } catch (error) {
      if (isNavigation(reply.request)) return undefined
      throw error
    }
  }

  /** The call continues even if the request stops waiting. If it fails, the logout is retried. */
  async #callKeycloak<T>(session: Session, call: Promise<T>): Promise<T> {
    this.#deps.pendingLogouts.addIfFails(session, call)
    return this.#wait((signal) => abortable(call, signal))
  }

  #cookieValueOf({ request }: FastifyReply): string {
    return this.#deps.cookies.sessionValue(request) ?? ''
  }

  /** A sign-out must go on if its request is cancelled, so only the time ends this wait. */
  #wait<T>(work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return this.#deps.authenticator.withDeadline(({ signal }) => work(signal))
  }
}
