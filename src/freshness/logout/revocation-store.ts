import type { Log } from '../../lib/log.js'
import type { TimeoutSettings } from '../../lib/timeout.js'
import type { ReplayStore } from '../../token/used-proofs.js'
import type { Warnings } from '../../warnings.js'
import type { Revocation, RevocationTable } from './revocation-table.js'

/** The key of the internal method that connects to a revocation store. */
export const CONNECT = Symbol('realmgate.store')

/**
 * A store through which replicas share revocations. Create one with `redisStore`. Its members are
 * not public API.
 */
export interface RevocationStore {
  readonly [CONNECT]: (
    table: RevocationTable,
    context: TimeoutSettings & { log: Log },
  ) => StoreConnection
}

/**
 * One replica's connection to a store. The connection keeps the replica's in-memory table of
 * revocations up to date.
 */
export interface StoreConnection extends ReplayStore {
  /**
   * Makes a short attempt to catch up at boot. Rejects only if the store can never work as it is
   * configured.
   */
  start: (warnings: Warnings) => Promise<void>
  /** Returns why the table may be missing entries, or `undefined` while the table is current. */
  staleReason: () => string | undefined
  /**
   * Returns a promise if the table is behind because this process has just started, or was blocked
   * or suspended. The promise resolves when the table is current or the attempt times out. Returns
   * `undefined` if there is no need to wait, or if the store is known to be down.
   */
  catchUp: () => Promise<void> | undefined
  /**
   * Shares the entries with the other replicas. Never rejects. Entries that cannot be written yet
   * are retried later.
   */
  publish: (entries: readonly Revocation[]) => Promise<void>
  close: () => Promise<void>
}
