import type { Realm } from '../../keycloak/realms/realm.js'
import { isNonEmptyString, isFiniteNumber } from '../../lib/json.js'
import type { Log } from '../../lib/log.js'
import { messageOf } from '../../lib/show.js'
import { RateLimitedLog } from '../../lib/rate-limited-log.js'
import { Refusal } from '../../refusal.js'
import type { Revocations } from '../../freshness/logout/revocations.js'
import { GrantRejectedError, type OidcClient } from './oidc-client.js'
import { claimsOf, type Session } from '../session/session.js'

const FIRST_RETRY_DELAY_MS = 2000
const MAX_RETRY_DELAY_MS = 16_000
const RETRY_PERIOD_MS = 3_600_000
const MAX_PENDING_RETRIES = 10_000
/** All failures share this key, so the rate-limited log treats them as duplicates. */
const FAILURE_LOG_KEY = ''

/** Ends sessions, both in the plugin's revocation list and at Keycloak. */
export class LogoutFlow {
  readonly #realm: Realm
  readonly #revocations: Revocations
  readonly #oidcClient: OidcClient
  /** The refresh tokens of the sessions whose logout has not reached Keycloak yet. */
  readonly #pendingRetries = new Set<string>()
  readonly #failureLog: RateLimitedLog

  constructor(realm: Realm, revocations: Revocations, oidcClient: OidcClient, log: Log) {
    this.#realm = realm
    this.#revocations = revocations
    this.#oidcClient = oidcClient
    this.#failureLog = new RateLimitedLog((fields) =>
      log.error(fields, 'realmgate/browser: Keycloak could not be told of a sign-out'),
    )
  }

  /**
   * Whether a recorded logout applies to the session. A logged-out session must not be refreshed:
   * the new token would be issued after the logout, so the revocation would not match it.
   */
  isLoggedOut(session: Session): boolean {
    return this.#revocations.hasLoggedOut(this.#realm, claimsOf(session))
  }

  /**
   * Waits for a refresh, and rejects if the session was logged out in the meantime. The new token
   * may have been issued after the logout, so the revocation would not match it.
   */
  async rejectIfLoggedOut(session: Session, refresh: Promise<Session>): Promise<Session> {
    const refreshed = await refresh
    if (this.isLoggedOut(session)) {
      throw new GrantRejectedError('a session that was signed out during its refresh')
    }
    return refreshed
  }

  /**
   * Ends the session at Keycloak. With the `logoutClients` option, the session is first revoked
   * locally, without waiting for Keycloak's back-channel logout request. Returns whether the
   * browser's Keycloak session has definitely ended. If the call to Keycloak fails, this rejects
   * and keeps retrying in the background.
   */
  async end(session: Session): Promise<boolean> {
    const { sid, iat } = claimsOf(session)
    if (this.#realm.options.logoutClients && isNonEmptyString(sid) && isFiniteNumber(iat)) {
      await this.#revocations.record(this.#realm, {
        kind: 'session',
        id: sid,
        // Tokens issued before this time are revoked. `iat` is included in case Keycloak's clock is
        // ahead of this server's.
        before: Math.floor(Math.max(Date.now() / 1000, iat)) + 1,
      })
    }
    try {
      return await this.#oidcClient.endSession(session)
    } catch (error) {
      void this.#retryLogout(session)
      throw error
    }
  }

  /**
   * Retries the logout with exponential backoff. The browser's cookie is already cleared, so the
   * user cannot retry. If Keycloak's session stayed open, it would sign in the next person at that
   * browser.
   */
  async #retryLogout(session: Session): Promise<void> {
    const { refreshToken = '' } = session
    if (this.#pendingRetries.has(refreshToken)) return
    if (this.#pendingRetries.size >= MAX_PENDING_RETRIES) {
      return this.#failureLog.add(FAILURE_LOG_KEY, {
        problem: `${MAX_PENDING_RETRIES} sign-outs are already waiting for a retry`,
      })
    }
    this.#pendingRetries.add(refreshToken)
    let failure: unknown
    let waitedMs = 0
    let delayMs = FIRST_RETRY_DELAY_MS
    while (waitedMs < RETRY_PERIOD_MS) {
      await new Promise((resolve) => setTimeout(resolve, delayMs).unref())
      waitedMs += delayMs
      failure = await this.#oidcClient.postLogout(session).then(
        () => undefined,
        (error: unknown) => error,
      )
      if (failure === undefined) break
      delayMs = Math.min(delayMs * 2, MAX_RETRY_DELAY_MS)
    }
    this.#pendingRetries.delete(refreshToken)
    if (failure !== undefined) {
      this.#failureLog.add(FAILURE_LOG_KEY, {
        problem: failure instanceof Refusal ? failure.reason.actual : messageOf(failure),
      })
    }
  }
}
