import type { Realm } from '../../keycloak/realms/realm.js'
import { isNonEmptyString, isFiniteNumber } from '../../lib/json.js'
import type { Log } from '../../lib/log.js'
import { messageOf } from '../../lib/show.js'
import { RateLimitedLog } from '../../lib/rate-limited-log.js'
import { Refusal } from '../../refusal.js'
import type { Revocations } from '../../freshness/logout/revocations.js'
import { GrantRejectedError, type OidcClient } from './oidc-client.js'
import { claimsOf, type Session } from '../session/session.js'

const FIRST_RETRY_MS = 2000
const MAX_RETRY_MS = 16_000
const RETRY_FOR_MS = 3_600_000
const MAX_RETRYING = 10_000

/** Ends sessions, here and at Keycloak. */
export class LogoutFlow {
  readonly #realm: Realm
  readonly #revocations: Revocations
  readonly #oidcClient: OidcClient
  /** The refresh tokens of the sign-outs that Keycloak has not been told of yet. */
  readonly #retrying = new Set<string>()
  readonly #failures: RateLimitedLog

  constructor(realm: Realm, revocations: Revocations, oidcClient: OidcClient, log: Log) {
    this.#realm = realm
    this.#revocations = revocations
    this.#oidcClient = oidcClient
    this.#failures = new RateLimitedLog((fields) =>
      log.error(fields, 'realmgate/browser: Keycloak could not be told of a sign-out'),
    )
  }

  /** A session that has been logged out must not be refreshed: the new token would be later than its logout. */
  covers(session: Session): boolean {
    return this.#revocations.hasLoggedOut(this.#realm, claimsOf(session))
  }

  /** A sign-out can come while a refresh waits. The new token would be later than the logout, so it is thrown away. */
  async unlessEnded(session: Session, refresh: Promise<Session>): Promise<Session> {
    const renewed = await refresh
    if (this.covers(session))
      throw new GrantRejectedError('a session that was signed out during its refresh')
    return renewed
  }

  /** It holds here without waiting for Keycloak's event. Gives whether the browser's session there has surely ended, and rejects if Keycloak could not be told yet. */
  async end(session: Session): Promise<boolean> {
    const { sid, iat } = claimsOf(session)
    if (this.#realm.options.logoutClients && isNonEmptyString(sid) && isFiniteNumber(iat)) {
      await this.#revocations.record(this.#realm, {
        kind: 'session',
        id: sid,
        before: Math.floor(Math.max(Date.now() / 1000, iat)) + 1,
      })
    }
    try {
      return await this.#oidcClient.endSession(session)
    } catch (error) {
      void this.#retry(session)
      throw error
    }
  }

  /** The browser's cookie is gone, so only we can still end the session that would sign the next person in. */
  async #retry(session: Session): Promise<void> {
    const { refreshToken = '' } = session
    if (this.#retrying.has(refreshToken)) return
    if (this.#retrying.size >= MAX_RETRYING)
      return this.#failures.add('', { problem: `${MAX_RETRYING} sign-outs wait already` })
    this.#retrying.add(refreshToken)
    let failure: unknown
    for (
      let [waitedMs, delayMs] = [0, FIRST_RETRY_MS];
      waitedMs < RETRY_FOR_MS;
      delayMs = Math.min(delayMs * 2, MAX_RETRY_MS)
    ) {
      await new Promise((resolve) => setTimeout(resolve, delayMs).unref())
      waitedMs += delayMs
      failure = await this.#oidcClient.postLogout(session).then(
        () => undefined,
        (error: unknown) => error,
      )
      if (failure === undefined) break
    }
    this.#retrying.delete(refreshToken)
    if (failure !== undefined)
      this.#failures.add('', {
        problem: failure instanceof Refusal ? failure.reason.actual : messageOf(failure),
      })
  }
}
