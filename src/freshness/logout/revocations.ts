import type { Realm } from '../../keycloak/realms/realm.js'
import type { Json } from '../../lib/json.js'
import type { Log } from '../../lib/log.js'
import { showTime } from '../../lib/show.js'
import type { TimeoutSettings } from '../../lib/timeout.js'
import { Refusal, throwIfRefused } from '../../refusal.js'
import { clientIdOf } from '../../token/principal-from-claims.js'
import type { VerifiedToken } from '../../token/verified-token.js'
import { CONNECT, type RevocationStore, type StoreConnection } from './revocation-store.js'
import { REALM_WIDE_ID, RevocationTable, type Kind, type Revocation } from './revocation-table.js'

/** A revocation within one realm. */
export type RealmRevocation = Omit<Revocation, 'issuer'>

export interface RevocationSettings extends TimeoutSettings {
  readonly revocation: { readonly store?: RevocationStore; readonly maxTokenSeconds: number }
  readonly clockToleranceSeconds: number
}

/** Completes the sentence "a token issued at <time>, before ..." in a refusal. */
const CAUSES: Record<Kind, string> = {
  realm: "the realm's cut-off (a not-before push, a sign-out of all sessions, or a full store)",
  client: "its client's not-before",
  subject: 'a logout of its user',
  session: 'the end of its session',
}

/**
 * Records revocations and refuses revoked tokens, using an in-memory table. A request waits for the
 * shared store only when the table has fallen behind.
 */
export class Revocations {
  readonly #table: RevocationTable
  /** The store that replicas share, such as Redis. `undefined` if none is configured. */
  readonly store: StoreConnection | undefined
  #hasBrowserSessions = false

  constructor(
    { revocation, clockToleranceSeconds, timeoutSeconds, pauses }: RevocationSettings,
    log: Log,
  ) {
    this.#table = new RevocationTable(revocation.maxTokenSeconds + clockToleranceSeconds)
    this.store = revocation.store?.[CONNECT](this.#table, { log, timeoutSeconds, pauses })
  }

  /** The browser plugin records its own sign-outs, which count even without `logoutClients`. */
  enableForBrowserSessions(): void {
    this.#hasBrowserSessions = true
  }

  isEnabledFor({ options }: Realm): boolean {
    return this.#hasBrowserSessions || options.logoutClients !== undefined
  }

  /** Changes whenever a revocation is recorded here or arrives from another replica. */
  get version(): number {
    return this.#table.version
  }

  /**
   * Applies the revocation in this process immediately, under each of the realm's issuer URLs, and
   * then shares it with the other replicas.
   */
  async record(realm: Realm, revocation: RealmRevocation): Promise<void> {
    const newEntries = realm.keys.address.issuers
      .map((issuer) => ({ issuer, ...revocation }))
      .filter((entry) => this.#table.add(entry))
    if (newEntries.length > 0) await this.store?.publish(newEntries)
  }

  /**
   * Whether a token with these claims was revoked by a logout of its user or its session. The token
   * may have expired long ago.
   */
  hasLoggedOut({ options }: Realm, { iat, sid, sub }: Json): boolean {
    return (
      this.#table.findRevokingKind(options.issuer, iat as number, {
        // An `undefined` id matches no entry, so realm-wide and client-wide cut-offs are ignored.
        realm: undefined,
        client: undefined,
        subject: sub,
        session: sid,
      }) !== undefined
    )
  }

  /**
   * Refuses a revoked token, and any token while the table is stale. Pass `subject` for a token that
   * has no `sub` claim.
   */
  async verify(token: VerifiedToken, subject?: string): Promise<void> {
    if (!this.isEnabledFor(token.realm)) return
    await this.store?.catchUp()
    throwIfRefused(this.#lookUp(token, subject))
  }

  /** Whether `verify` would pass without waiting. */
  passesNow(token: VerifiedToken, subject: string): boolean {
    return (
      !this.isEnabledFor(token.realm) || !(this.store?.catchUp() ?? this.#lookUp(token, subject))
    )
  }

  #lookUp(token: VerifiedToken, subject: string | undefined): Refusal | undefined {
    const staleReason = this.store?.staleReason()
    if (staleReason !== undefined) {
      return new Refusal('store_unavailable', {
        expected: 'current revocations',
        actual: staleReason,
        hint: 'Check that Redis is running and that this server can reach it.',
      })
    }
    return this.findRevocation(token, subject)
  }

  /** Returns a refusal if a recorded revocation applies. The table may be stale. */
  findRevocation(
    { claims, realm }: VerifiedToken,
    subject: string | undefined,
  ): Refusal | undefined {
    const ids = {
      realm: REALM_WIDE_ID,
      client: clientIdOf(claims),
      subject: subject ?? claims.sub,
      session: claims.sid,
    }
    const kind = this.#table.findRevokingKind(realm.options.issuer, claims.iat as number, ids)
    if (kind !== undefined) {
      return new Refusal('token_revoked', {
        actual: `a token issued at ${showTime(claims.iat)}, before ${CAUSES[kind]}`,
        hint: 'Sign in again.',
      })
    }
    return undefined
  }
}
