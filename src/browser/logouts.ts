import { setTimeout as sleep } from 'node:timers/promises'
import type { Realm } from '../keycloak/realm.js'
import { isText, isTime, type Json } from '../lib/json.js'
import { Refusal } from '../refusal.js'
import type { Revocations } from '../revocation/revocations.js'
import { decode } from '../token/decode.js'
import type { Provider } from './provider.js'
import type { Session } from './session.js'

const RETRY_SECONDS = [2, 10, 30, 60, 200]
const MAX_RETRYING = 1000

/** The token came from Keycloak and was sealed by us, so its claims can be read even after it has expired. */
function claimsOf({ accessToken }: Session): Json {
  const decoded = decode(accessToken)
  return decoded instanceof Refusal ? {} : decoded.claims
}

/** Ends sessions, here and at Keycloak. */
export class Logouts {
  readonly #realm: Realm
  readonly #revocations: Revocations
  readonly #provider: Provider
  #retrying = 0

  constructor(realm: Realm, revocations: Revocations, provider: Provider) {
    this.#realm = realm
    this.#revocations = revocations
    this.#provider = provider
  }

  /** A session that has been logged out must not be refreshed: the new token would be later than its logout. */
  covers(session: Session): boolean {
    return this.#revocations.hasLoggedOut(this.#realm, claimsOf(session))
  }

  /** It holds here without waiting for Keycloak's event. Gives whether the browser's session there has surely ended, and rejects if Keycloak could not be told yet. */
  async end(session: Session): Promise<boolean> {
    const { sid, iat } = claimsOf(session)
    if (this.#realm.options.logoutClients && isText(sid) && isTime(iat)) {
      await this.#revocations.record(this.#realm, { kind: 'session', id: sid, before: Math.floor(Math.max(Date.now() / 1000, iat)) + 1 })
    }
    try {
      return await this.#provider.endSession(session)
    } catch (error) {
      if (this.#retrying < MAX_RETRYING) void this.#retry(session)
      throw error
    }
  }

  /** The browser's cookie is gone, so only we can still end the session that would sign the next person in. */
  async #retry(session: Session): Promise<void> {
    this.#retrying++
    for (const seconds of RETRY_SECONDS) {
      await sleep(seconds * 1000, undefined, { ref: false })
      if (
        await this.#provider.endSession(session).then(
          () => true,
          () => false,
        )
      )
        break
    }
    this.#retrying--
  }
}
