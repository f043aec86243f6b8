import type { TimeoutSettings } from '../lib/timeout.js'

export const OPEN = Symbol('realmgate.sessions')

/** Where instances share browser sessions. Get one from `redisSessions`; what is inside is not public. */
export interface SessionStore {
  readonly [OPEN]: (timing: TimeoutSettings) => KeyValueStore
}

/** Each method rejects if the store is away. */
export interface KeyValueStore {
  get: (key: string) => Promise<string | undefined>
  /** Whether it was written, which it is only if the key is as `when` says. */
  set: (key: string, value: string, ttlMs: number, when: 'absent' | 'present') => Promise<boolean>
  delete: (key: string) => Promise<void>
}
