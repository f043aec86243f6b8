import type { TimeoutSettings } from '../lib/timeout.js'

/** The symbol that names the internal method that opens a session store. */
export const OPEN_SESSION_STORE = Symbol('realmgate.sessions')

/**
 * A store through which instances of an app share browser sessions. Create one with
 * `redisSessions`. Its members are not public API.
 */
export interface SessionStore {
  readonly [OPEN_SESSION_STORE]: (timeoutSettings: TimeoutSettings) => KeyValueStore
}

/** The storage behind a `SessionStore`. Every method rejects if the store is unavailable. */
export interface KeyValueStore {
  get: (key: string) => Promise<string | undefined>
  /**
   * Writes the value only if the key is absent or present, as `when` specifies. Resolves to whether
   * the value was written.
   */
  set: (key: string, value: string, ttlMs: number, when: 'absent' | 'present') => Promise<boolean>
  delete: (key: string) => Promise<void>
}
