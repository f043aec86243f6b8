import type { Revocations } from '../../freshness/logout/revocations.js'
import type { Realm } from '../../keycloak/realms/realm.js'
import type { Demand } from '../../keycloak/scheduler/single-flight.js'
import type { Log } from '../../lib/log.js'
import { RateLimitedLog } from '../../lib/rate-limited-log.js'
import { Refusal } from '../../refusal.js'
import { GrantRejectedError, SignedOutError } from '../login/grant-errors.js'
import type { OidcClient } from '../login/oidc-client.js'
import { claimsOf, type Session } from './session.js'

/**
 * Exchanges a session's refresh token for new tokens. It logs each failure itself, because the
 * request that started the refresh may have succeeded, or may have finished long ago.
 */
export class Refresher {
  readonly #realm: Realm
  readonly #revocations: Revocations
  readonly #oidcClient: OidcClient
  readonly #log: Log
  readonly #outageLog: RateLimitedLog

  constructor(realm: Realm, revocations: Revocations, oidcClient: OidcClient, log: Log) {
    this.#realm = realm
    this.#revocations = revocations
    this.#oidcClient = oidcClient
    this.#log = log
    this.#outageLog = new RateLimitedLog((fields) =>
      log.warn(fields, 'realmgate/browser: a session could not be refreshed'),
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
   * Rejects with a `GrantRejectedError` if the session has ended, and with a 503 refusal for any
   * other failure. `demand` shows whether any request is still waiting for the result.
   */
  async refresh(session: Session, demand: Demand): Promise<Session> {
    try {
      const refreshed = await this.#oidcClient.refresh(session, demand)
      if (this.isLoggedOut(session)) {
        throw new SignedOutError(refreshed.idToken)
      }
      return refreshed
    } catch (error) {
      if (error instanceof GrantRejectedError) {
        this.#log.info(
          { subject: claimsOf(session).sub, actual: error.message },
          'realmgate/browser: a session has ended, because its refresh was refused',
        )
      } else if (error instanceof Refusal) {
        this.#outageLog.add(error.reason.actual ?? '', { code: error.code, ...error.reason })
      }
      throw error
    }
  }
}
