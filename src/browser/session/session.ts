import type { FastifyReply } from 'fastify'
import type { Json } from '../../lib/json.js'
import { unverifiedClaimsOf } from '../../keycloak/token-request.js'
import type { Expiring } from './seal.js'

/**
 * A signed-in user's tokens. The field names are stored in cookies and Redis, so must not change.
 */
export interface Session extends Expiring {
  readonly accessToken: string
  /** `undefined` if Keycloak issues no refresh tokens to the client. */
  readonly refreshToken: string | undefined
  /**
   * When to refresh the session, in epoch seconds. This is some time before either token expires.
   */
  readonly renewAt: number
  /**
   * The OAuth scopes that step-ups have requested. The next step-up requests these scopes again.
   */
  readonly scopes?: readonly string[]
  /**
   * Set only with the `rpInitiatedLogout` option. A cookie omits it if a refresh can supply a new
   * one.
   */
  readonly idToken?: string
}

/** The maximum lifetime that browsers allow for a cookie. */
export const MAX_SESSION_SECONDS = 400 * 86_400

/** How long a repeated sign-out, as from a double click, can go on where the first one was. */
export const LOGOUT_REPEAT_SECONDS = 60

export const isRefreshDue = ({ renewAt }: Session): boolean => Date.now() / 1000 >= renewAt

/**
 * Returns the access token's claims without verifying it, even after it has expired. This is safe
 * because the token came directly from Keycloak and the plugin sealed it.
 */
export const claimsOf = ({ accessToken }: Session): Json => unverifiedClaimsOf(accessToken)

/** Whether the refresh token is an offline token, which outlives the browser's Keycloak session. */
export const isOffline = ({ refreshToken = '' }: Session): boolean =>
  unverifiedClaimsOf(refreshToken).typ === 'Offline'

/**
 * Stores sessions, either in the cookie or in a server-side store. If the store is unavailable,
 * a method that needs it rejects with a 503 refusal.
 */
export interface SessionStorage {
  /** Returns the cookie's session if that takes neither a decryption nor a call to the store. */
  cached?: (cookieValue: string) => Session | undefined
  /**
   * Returns the cookie's session, or `undefined` if there is no readable one. An expired session is
   * returned too, since its refresh token may still be able to end Keycloak's session.
   */
  open: (cookieValue: string, reply: FastifyReply) => Promise<Session | undefined>
  /** Stores a new session and sets the cookie. A session that is too large is refused. */
  create: (session: Session, reply: FastifyReply) => Promise<void>
  /** Refreshes the session. Concurrent requests share a single use of the refresh token. */
  refresh: (cookieValue: string, session: Session, signal: AbortSignal) => Promise<Session>
  /**
   * Refreshes a session whose access token is still valid. The result is `undefined` if the request
   * should go on with the old token, while the refresh continues in the background.
   */
  refreshEarly: (cookieValue: string, session: Session) => Promise<Session | undefined>
  /**
   * Returns the newest version of the session, whose refresh token is not spent. It waits briefly
   * for a refresh that is in flight, but starts none. It never rejects.
   */
  newest: (cookieValue: string, session: Session) => Promise<Session>
  /** Updates the cookie after a refresh. A session that has become too large is refused. */
  updateCookie: (session: Session, reply: FastifyReply) => Promise<void>
  /** At a sign-out, `idToken` is kept for `LOGOUT_REPEAT_SECONDS`, if the cookie cannot supply it. */
  remove: (cookieValue: string, idToken?: string) => Promise<void>
  /** Returns the ID token that `remove` has kept. */
  removedIdToken: (cookieValue: string) => Promise<string | undefined>
}
