import type { Realm } from '../../keycloak/realms/realm.js'
import type { MaybePromise } from '../../lib/maybe-promise.js'
import type { Json } from '../../lib/json.js'
import type { Log } from '../../lib/log.js'
import { showTime } from '../../lib/show.js'
import type { TimeoutSettings } from '../../lib/timeout.js'
import { Refusal } from '../../refusal.js'
import { clientOf } from '../../token/principal-from-claims.js'
import type { VerifiedToken } from '../../token/verified-token.js'
import { CONNECT, type RevocationStore, type StoreConnection } from './store.js'
import { RevocationTable, type Kind, type Revocation } from './table.js'

/** What Keycloak has told us of one realm. */
export type RealmEvent = Omit<Revocation, 'issuer'>

export interface RevocationSettings extends TimeoutSettings {
  readonly revocation: { readonly store?: RevocationStore; readonly maxTokenSeconds: number }
  readonly clockToleranceSeconds: number
}

const CAUSES: Record<Kind, string> = {
  realm: "the realm's cut-off (a not-before push, a sign-out of all sessions, or a full store)",
  client: "its client's not-before",
  subject: 'a logout of its user',
  session: 'the end of its session',
}

/** Refuses revoked tokens from memory. No request waits for a store, unless the table has fallen behind. */
export class Revocations {
  readonly #table: RevocationTable
  readonly store: StoreConnection | undefined

  constructor(
    { revocation, clockToleranceSeconds, timeoutSeconds, pauses }: RevocationSettings,
    log: Log,
  ) {
    this.#table = new RevocationTable(revocation.maxTokenSeconds + clockToleranceSeconds)
    this.store = revocation.store?.[CONNECT](this.#table, { log, timeoutSeconds, pauses })
  }

  /** The event holds here at once, under each of the realm's names. */
  async record(realm: Realm, event: RealmEvent): Promise<void> {
    const news = realm.keys.address.issuers
      .map((issuer) => ({ issuer, ...event }))
      .filter((entry) => this.#table.add(entry))
    if (news.length > 0) await this.store?.publish(news)
  }

  /** Whether a logout covers a token with these claims, which may have expired long since. */
  hasLoggedOut({ options }: Realm, { iat, sid, sub }: Json): boolean {
    return (
      this.#table.covering(options.issuer, iat as number, {
        realm: undefined,
        client: undefined,
        subject: sub,
        session: sid,
      }) !== undefined
    )
  }

  /** Gives the token back unless it is revoked. `subject` is for a token that does not carry its own. */
  check(token: VerifiedToken, subject?: string): MaybePromise<VerifiedToken | Refusal> {
    if (!token.realm.options.logoutClients) return token
    const catchingUp = this.store?.catchUp()
    return catchingUp
      ? catchingUp.then(() => this.#lookUp(token, subject))
      : this.#lookUp(token, subject)
  }

  #lookUp(token: VerifiedToken, subject: string | undefined): VerifiedToken | Refusal {
    const trouble = this.store?.staleReason()
    if (trouble !== undefined) {
      return new Refusal('store_unavailable', {
        expected: 'current revocations',
        actual: trouble,
        hint: 'Check that Redis runs and that this server reaches it.',
      })
    }
    const { claims, realm } = token
    const ids = {
      realm: '',
      client: clientOf(claims),
      subject: subject ?? claims.sub,
      session: claims.sid,
    }
    const kind = this.#table.covering(realm.options.issuer, claims.iat as number, ids)
    if (kind !== undefined)
      return new Refusal('token_revoked', {
        actual: `a token of ${showTime(claims.iat)}, before ${CAUSES[kind]}`,
        hint: 'Sign in again.',
      })
    return token
  }
}
