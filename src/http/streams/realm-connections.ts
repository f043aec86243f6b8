import type { Introspector } from '../../freshness/introspector.js'
import type { Revocations } from '../../freshness/logout/revocations.js'
import { ALL_PERMISSIONS, NEW_RESOURCE } from '../../freshness/watch/affected-tokens.js'
import type { RealmWatch } from '../../freshness/watch/realm-watch.js'
import type { Watches } from '../../freshness/watches.js'
import { concurrencyOf } from '../../keycloak/options.js'
import { isStillTrusted, type Realm } from '../../keycloak/realms/realm.js'
import { showTime } from '../../lib/show.js'
import type { TimeSlicer } from '../../lib/time-slicer.js'
import { Refusal } from '../../refusal.js'
import { needs, type Connection } from './connection.js'
import { RecheckQueue, type RecheckCause, type RecheckQueueDeps } from './recheck-queue.js'

export interface RealmConnectionsDeps extends RecheckQueueDeps {
  readonly introspector: Introspector
  readonly revocations: Revocations
  readonly watches: Watches
}

/** Called when a connection leaves its realm's set: it has ended, or has another `Realm` now. */
type OnLeave = (connection: Connection, refusal: Refusal | undefined) => void

const PERMISSION_TARGETS = [ALL_PERMISSIONS, NEW_RESOURCE]
/** The least time between two re-checks of a connection while the events cannot be trusted. */
const MIN_INTERVAL_MS = 1000

/**
 * Finds the open connections of one realm that have ended or need a re-check. It looks at them all
 * only when one of the realm's counters has changed, or a token's time has come.
 */
export class RealmConnections {
  readonly realm: Realm
  readonly #deps: RealmConnectionsDeps
  readonly #slicer: TimeSlicer
  readonly #onLeave: OnLeave
  readonly #rechecks: RecheckQueue
  /** Each connection, with the watch's generation up to which it has been compared with events. */
  readonly #generations = new Map<Connection, number>()
  /**
   * These are looked at in each inspection, because they are new or their guards are still pending.
   * The value is the watch's generation when they were added.
   */
  readonly #opening = new Map<Connection, number>()
  #lastSnapshot: readonly unknown[] = []
  #nextDueAtMs = Infinity
  #isInspecting = false

  constructor(realm: Realm, deps: RealmConnectionsDeps, slicer: TimeSlicer, onLeave: OnLeave) {
    this.realm = realm
    this.#deps = deps
    this.#slicer = slicer
    this.#onLeave = onLeave
    this.#rechecks = new RecheckQueue(
      deps,
      slicer,
      concurrencyOf(realm.options),
      (connection, refusal) => {
        if (refusal || connection.caller.token.realm !== realm) onLeave(connection, refusal)
        else if (this.#lacksEvents()) this.#noteDue(this.#nextIntrospectionAtMs(connection))
      },
    )
  }

  get size(): number {
    return this.#generations.size
  }

  add(connection: Connection): void {
    const { token, principal } = connection.caller
    const watch = this.#watch()
    this.#generations.set(connection, watch?.generation ?? 0)
    this.#opening.set(connection, watch?.generation ?? 0)
    // A handler may start to follow long after the route's decision.
    if (watch && !this.#deps.introspector.isCurrent(token, principal)) {
      this.#rechecks.add(connection, 'own change')
    }
  }

  delete(connection: Connection): void {
    this.#generations.delete(connection)
    this.#opening.delete(connection)
    this.#rechecks.delete(connection)
  }

  clear(): void {
    for (const connection of this.#generations.keys()) this.delete(connection)
  }

  async inspect(elapsedMs: number): Promise<void> {
    this.#rechecks.tick(elapsedMs)
    if (this.#isInspecting) return
    this.#isInspecting = true
    try {
      const hasChanged = this.#takeSnapshot()
      const inspectsAll = hasChanged || Date.now() >= this.#nextDueAtMs
      if (inspectsAll) this.#nextDueAtMs = Infinity
      for (const connection of [...(inspectsAll ? this.#generations : this.#opening).keys()]) {
        while (this.#slicer.isSliceOver) await this.#slicer.nextSlice()
        if (this.#generations.has(connection)) this.#inspectOne(connection, hasChanged)
      }
      this.#rechecks.start()
    } finally {
      this.#isInspecting = false
    }
  }

  /** Returns the refusal if access has ended in a way that needs no re-check. */
  knownRefusal({ caller: { token, principal } }: Connection, nowMs: number): Refusal | undefined {
    if (nowMs >= token.expiresAt * 1000) {
      return new Refusal('token_expired', {
        actual: `a token that expired at ${showTime(token.expiresAt)}`,
      })
    }
    const { revocations } = this.#deps
    return revocations.isEnabledFor(token.realm)
      ? revocations.findRevocation(token, principal.subject)
      : undefined
  }

  /** Returns whether anything has changed that can affect a connection. */
  #takeSnapshot(): boolean {
    const { realm } = this
    const { revocations } = this.#deps
    const watch = this.#watch()
    // This counts as a use, which keeps an idle tenant's watch polling.
    void watch?.catchUp()
    const previous = this.#lastSnapshot
    this.#lastSnapshot = [
      watch?.isTrusted(),
      watch?.generation,
      revocations.version,
      revocations.store?.staleReason() === undefined,
      realm.keys.keys,
      realm.keys.isUsable(Date.now()),
      realm.hasOutdatedOptions,
    ]
    return this.#lastSnapshot.some((value, index) => value !== previous[index])
  }

  #inspectOne(connection: Connection, hasChanged: boolean): void {
    const nowMs = Date.now()
    const expiresAtMs = connection.caller.token.expiresAt * 1000
    const generationAtOpening = this.#opening.get(connection)
    if (generationAtOpening !== undefined && !connection.hasPendingGuards) {
      this.#opening.delete(connection)
      // A guard that was running during a re-check may have passed on what was true before.
      this.#generations.set(connection, generationAtOpening)
      // A policy may have changed between the route's decision and the following.
      if (this.#watch() && needs(connection, 'permissions')) {
        this.#rechecks.add(connection, 'opening')
      }
    }
    if (hasChanged || generationAtOpening !== undefined || nowMs >= expiresAtMs) {
      const refusal = this.knownRefusal(connection, nowMs)
      if (refusal) return this.#onLeave(connection, refusal)
      const cause = this.#findChange(connection, nowMs)
      if (cause) this.#rechecks.add(connection, cause)
    }
    this.#noteDue(expiresAtMs)
    // Without the events, a token is introspected as often as it would be for requests.
    if (!this.#lacksEvents()) return
    if (nowMs < this.#deps.introspector.cachedUntilMs(connection.caller.token)) {
      this.#noteDue(this.#nextIntrospectionAtMs(connection))
    } else if (!this.#rechecks.has(connection)) this.#rechecks.add(connection, 'no events')
  }

  #findChange(connection: Connection, nowMs: number): RecheckCause | undefined {
    const { token, principal } = connection.caller
    const { revocations } = this.#deps
    const watch = this.#watch()
    const seen = this.#generations.get(connection) ?? 0
    if (watch && seen !== watch.generation) {
      this.#generations.set(connection, watch.generation)
      const { claims } = token
      if (watch.lastEventNaming(claims, principal.subject) > seen) return 'own change'
      const targets = needs(connection, 'permissions') ? PERMISSION_TARGETS : []
      if (watch.lastInvalidationOf(claims, principal.subject, targets) > seen) return 'realm change'
    }
    const isStoreStale =
      revocations.isEnabledFor(this.realm) && revocations.store?.staleReason() !== undefined
    return isStoreStale || !isStillTrusted(token, nowMs) ? 'realm change' : undefined
  }

  #lacksEvents(): boolean {
    return this.#watch()?.isTrusted() === false
  }

  #nextIntrospectionAtMs({ caller }: Connection): number {
    const cachedUntilMs = this.#deps.introspector.cachedUntilMs(caller.token)
    return Math.max(cachedUntilMs, Date.now() + MIN_INTERVAL_MS)
  }

  #noteDue(atMs: number): void {
    this.#nextDueAtMs = Math.min(this.#nextDueAtMs, atMs)
  }

  #watch(): RealmWatch | undefined {
    return this.#deps.watches.watchFor(this.realm)
  }
}
