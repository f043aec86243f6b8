import type { Log } from './lib/log.js'

export type WarningCode =
  | 'REALMGATE_ACCESS_MISTAKE'
  | 'REALMGATE_STORE_NOT_CONNECTED'
  | 'REALMGATE_WATCH_LATE'
  | 'REALMGATE_WATCH_UNTRUSTED'

/** A problem that shows only at run time. Whatever the boot can see stops the boot instead. */
export interface Warning {
  readonly code: WarningCode
  readonly message: string
  readonly fix: string
}

const MAX_PER_CODE = 20

/**
 * Reports each warning once. A warning goes both to the log and to `process.emitWarning`, because
 * Fastify's logger is off by default.
 */
export class Warnings {
  readonly #log: Log
  readonly #messagesByCode = new Map<WarningCode, Set<string>>()

  constructor(log: Log) {
    this.#log = log
  }

  add({ code, message, fix }: Warning): void {
    const messages = this.#messagesByCode.get(code) ?? new Set()
    if (messages.has(message) || messages.size >= MAX_PER_CODE) return
    this.#messagesByCode.set(code, messages.add(message))
    const limitNotice =
      messages.size === MAX_PER_CODE ? ' Further warnings with this code are not shown.' : ''
    this.#log.warn({ warning: code, hint: fix }, `realmgate: ${message}`)
    process.emitWarning(`${message}. ${fix}${limitNotice}`, { type: 'RealmgateWarning', code })
  }
}
