import type { Log } from '../../lib/log.js'
import type { TimeoutSettings } from '../../lib/timeout.js'
import type { ReplayStore } from '../../token/dpop.js'
import type { Warnings } from '../../warnings.js'
import type { Revocation, RevocationTable } from './table.js'

export const CONNECT = Symbol('realmgate.store')

/** Where replicas share revocations. Get one from `redisStore`; what is inside is not public. */
export interface RevocationStore {
  readonly [CONNECT]: (
    table: RevocationTable,
    context: TimeoutSettings & { log: Log },
  ) => StoreConnection
}

/** One replica's connection to a store. It fills the table by itself. */
export interface StoreConnection extends ReplayStore {
  /** For the boot: a short try to catch up. Rejects only if the store can never work as it is set up. */
  start: (warnings: Warnings) => Promise<void>
  /** Why the table may be missing entries; `undefined` while it can be relied on. */
  staleReason: () => string | undefined
  /**
   * Returns a promise if the table is behind after a start or a pause of this process, unless the store is known to be down.
   * It resolves when the table is current, or the store has not answered in time.
   */
  catchUp: () => Promise<void> | undefined
  /** Never rejects: what cannot be shared now is shared later. */
  publish: (entries: readonly Revocation[]) => Promise<void>
  close: () => Promise<void>
}
