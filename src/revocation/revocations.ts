import type { Log } from '../keycloak/key-set.js'
import type { Realm } from '../keycloak/realm.js'
import type { Settings } from '../options.js'
import { Refusal } from '../refusal.js'
import { clientOf } from '../token/principal.js'
import type { Verified } from '../token/verifier.js'
import { showTime, type Eventually, type Json } from '../values.js'
import { CONNECT, type Link } from './store.js'
import { RevocationTable, type Kind, type Revocation } from './table.js'

/** What Keycloak has told us of one realm. */
export type RealmEvent = Omit<Revocation, 'issuer'>

const CAUSES: Record<Kind, string> = {
  realm: "the realm's cut-off (a not-before push, a sign-out of all sessions, or a full store)",
  client: "its client's not-before",
  subject: 'a logout of its user',
  session: 'the end of its session',
}

/** Refuses revoked tokens from memory. No request waits for a store, unless the table has fallen behind. */
export class Revocations {
  readonly #table: RevocationTable
  readonly link: Link | undefined

  constructor({ revocation, clockToleranceSeconds, timeoutSeconds }: Settings, log: Log) {
    this.#table = new RevocationTable(revocation.maxTokenSeconds + clockToleranceSeconds)
    this.link = revocation.store?.[CONNECT](this.#table, { log, timeoutSeconds })
  }

  /** The event holds here at once, under each of the realm's names. */
  async record(realm: Realm, event: RealmEvent): Promise<void> {
    const news = realm.keys.address.issuers.map((issuer) => ({ issuer, ...event })).filter((entry) => this.#table.add(entry))
    if (news.length > 0) await this.link?.share(news)
  }

  /** Whether a logout covers a token with these claims, which may have expired long since. */
  hasLoggedOut({ options }: Realm, { iat, sid, sub }: Json): boolean {
    return (
      this.#table.covering(options.issuer, iat as number, { realm: undefined, client: undefined, subject: sub, session: sid }) !== undefined
    )
  }

  /** `subject` is for a token that does not carry its own. */
  check(verified: Verified, subject?: string): Eventually<Refusal | undefined> {
    if (!verified.revocable) return undefined
    // After a start or a pause of this process the table is old, though the store may be well.
    const catchingUp = this.link?.trouble() === undefined ? undefined : this.link.catchUp()
    return catchingUp ? catchingUp.then(() => this.#judge(verified, subject)) : this.#judge(verified, subject)
  }

  #judge(verified: Verified, subject: string | undefined): Refusal | undefined {
    const trouble = this.link?.trouble()
    if (trouble !== undefined) {
      return new Refusal('store_unavailable', {
        expected: 'current revocations',
        actual: trouble,
        hint: 'Check that Redis runs and that this server reaches it.',
      })
    }
    const { version } = this.#table
    if (verified.clearAtVersion === version && subject === undefined) return undefined
    const { claims, realm } = verified
    const ids = { realm: '', client: clientOf(claims), subject: subject ?? claims.sub, session: claims.sid }
    const kind = this.#table.covering(realm.options.issuer, claims.iat as number, ids)
    if (kind !== undefined)
      return new Refusal('token_revoked', { actual: `a token of ${showTime(claims.iat)}, before ${CAUSES[kind]}`, hint: 'Sign in again.' })
    verified.clearAtVersion = version
    return undefined
  }
}
