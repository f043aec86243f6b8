import type { Realm } from '../../keycloak/realms/realm.js'
import { TimeSlicer } from '../../lib/time-slicer.js'
import { copyOf, type Refusal } from '../../refusal.js'
import { notify, type DecisionDeps } from '../decision-log.js'
import type { Connection } from './connection.js'
import { RealmConnections, type RealmConnectionsDeps } from './realm-connections.js'

export interface ConnectionMonitorDeps extends RealmConnectionsDeps, DecisionDeps {
  readonly settings: { readonly clockToleranceSeconds: number }
}

/** This adds to every window after which access ends. */
const INSPECTION_INTERVAL_MS = 100

/**
 * Ends open connections when their access ends. One timer serves them all, and runs only while
 * there are any. A connection is never ended during `add`, so that the caller can still attach
 * listeners.
 */
export class ConnectionMonitor {
  readonly #deps: ConnectionMonitorDeps
  readonly #byRealm = new Map<Realm, RealmConnections>()
  readonly #realmOf = new WeakMap<Connection, RealmConnections>()
  readonly #slicer = new TimeSlicer()
  #timer: NodeJS.Timeout | undefined
  #isClosed = false

  constructor(deps: ConnectionMonitorDeps) {
    this.#deps = deps
  }

  add(connection: Connection): void {
    if (this.#isClosed) return
    const { realm } = connection.caller.token
    const connections =
      this.#byRealm.get(realm) ??
      new RealmConnections(realm, this.#deps, this.#slicer, (leaving, refusal) =>
        this.#onLeave(leaving, refusal),
      )
    this.#byRealm.set(realm, connections)
    this.#realmOf.set(connection, connections)
    connections.add(connection)
    this.#timer ??= setInterval(() => this.#inspect(), INSPECTION_INTERVAL_MS).unref()
  }

  delete(connection: Connection): void {
    this.#remove(connection)
    if (this.#byRealm.size === 0) this.#stopTimer()
  }

  /** Follows the connection's new token, unless the connection has closed. */
  restart(connection: Connection): void {
    if (!this.#realmOf.has(connection)) return
    this.#remove(connection)
    this.add(connection)
  }

  /**
   * Ends the connection now, instead of at the next inspection, if a new request with its token is
   * known to be refused. So the clock tolerance applies here.
   */
  endIfKnownToHaveEnded(connection: Connection): void {
    const nowMs = Date.now() - this.#deps.settings.clockToleranceSeconds * 1000
    const refusal = this.#realmOf.get(connection)?.knownRefusal(connection, nowMs)
    if (refusal) this.#onLeave(connection, refusal)
  }

  /** Closing the app discards its keys, which must not look like the end of anyone's access. */
  close(): void {
    this.#isClosed = true
    this.#stopTimer()
    for (const connections of this.#byRealm.values()) connections.clear()
  }

  #remove(connection: Connection): void {
    const connections = this.#realmOf.get(connection)
    if (!connections) return
    this.#realmOf.delete(connection)
    connections.delete(connection)
    if (connections.size === 0) this.#byRealm.delete(connections.realm)
  }

  #inspect(): void {
    for (const connections of this.#byRealm.values()) {
      void connections.inspect(INSPECTION_INTERVAL_MS)
    }
  }

  #onLeave(connection: Connection, refusal: Refusal | undefined): void {
    // A tenant's options have changed, and the connection has passed under the new ones.
    if (!refusal) return this.restart(connection)
    this.delete(connection)
    if (this.#isClosed) return
    const { state, caller } = connection
    const log = state?.request.log ?? this.#deps.log
    log[refusal.statusCode === 503 ? 'warn' : 'info'](
      {
        route: state?.request.routeOptions.url,
        subject: caller.principal.subject,
        client: caller.principal.clientId,
        code: refusal.code,
        ...refusal.reason,
      },
      'realmgate: access has ended',
    )
    notify(this.#deps, connection, refusal)
    try {
      connection.refusal = copyOf(refusal)
      connection.end(connection.refusal)
    } catch (error) {
      log.error({ err: error }, 'realmgate: a connection could not be closed')
    }
  }

  #stopTimer(): void {
    clearInterval(this.#timer)
    this.#timer = undefined
  }
}
