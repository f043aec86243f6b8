import type { Log } from './lib/log.js'

export type WarningCode =
  | 'REALMGATE_ACCESS_IGNORED'
  | 'REALMGATE_ACCESS_MISTAKE'
  | 'REALMGATE_ANSWERED_UNGUARDED'
  | 'REALMGATE_MIDDLEWARE_UNGUARDED'
  | 'REALMGATE_NO_ROUTES'
  | 'REALMGATE_OPTION_QUOTED'
  | 'REALMGATE_ROUTE_UNLISTED'
  | 'REALMGATE_RULE_TOO_NARROW'
  | 'REALMGATE_STORE_NOT_CONNECTED'
  | 'REALMGATE_STORE_UNUSED'
  | 'REALMGATE_WATCH_LATE'
  | 'REALMGATE_WATCH_UNTRUSTED'

/** Something in the set-up that is probably a mistake, but that the app might mean. */
export interface SetupWarning {
  readonly code: WarningCode
  readonly message: string
  readonly fix: string
}

const MAX_EMITTED_OF_A_CODE = 20

/** Tells each warning once. It goes to `process.emitWarning` too, since Fastify's logger is off by default. */
export class Warnings {
  readonly #log: Log
  readonly #isInspected: boolean
  readonly #byMessage = new Map<string, SetupWarning>()
  readonly #counts = new Map<WarningCode, number>()

  /** With `isInspected`, a tool reports them, and none is emitted. */
  constructor(log: Log, isInspected: boolean) {
    this.#log = log
    this.#isInspected = isInspected
  }

  get all(): SetupWarning[] {
    return [...this.#byMessage.values()]
  }

  /** Only for `realmgate check` to report. */
  list(warning: SetupWarning): void {
    this.#byMessage.set(warning.message, warning)
  }

  /** The message must not depend on what a client sent, or clients could fill the memory. */
  add(warning: SetupWarning): void {
    const { code, message, fix } = warning
    if (this.#byMessage.has(message)) return
    this.list(warning)
    const count = (this.#counts.get(code) ?? 0) + 1
    this.#counts.set(code, count)
    if (count > MAX_EMITTED_OF_A_CODE || this.#isInspected) return
    const more =
      count === MAX_EMITTED_OF_A_CODE
        ? ' No more of this code are shown; "realmgate check --app" lists all.'
        : ''
    this.#log.warn({ warning: code, hint: fix }, `realmgate: ${message}`)
    process.emitWarning(`${message}. ${fix}${more}`, { type: 'RealmgateWarning', code })
  }
}
