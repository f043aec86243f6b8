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
  | 'REALMGATE_SERVICE_TOKEN_ADMIN'
  | 'REALMGATE_STORE_NOT_CONNECTED'
  | 'REALMGATE_STORE_UNUSED'
  | 'REALMGATE_WATCH_LATE'
  | 'REALMGATE_WATCH_UNTRUSTED'

/** A part of the app's setup that is probably a mistake, but could be intentional. */
export interface SetupWarning {
  readonly code: WarningCode
  readonly message: string
  readonly fix: string
}

const MAX_EMITTED_PER_CODE = 20

/**
 * Collects setup warnings and reports each one once. A warning goes both to the log and to
 * `process.emitWarning`, because Fastify's logger is off by default.
 */
export class Warnings {
  readonly #log: Log
  readonly #isInspected: boolean
  readonly #byMessage = new Map<string, SetupWarning>()
  readonly #countsByCode = new Map<WarningCode, number>()

  /**
   * `isInspected` is true when a CLI tool has loaded the app. The tool then reports the warnings,
   * so none is logged or emitted.
   */
  constructor(log: Log, isInspected: boolean) {
    this.#log = log
    this.#isInspected = isInspected
  }

  get all(): SetupWarning[] {
    return [...this.#byMessage.values()]
  }

  /** Records a warning for `realmgate check` to report, without logging or emitting it. */
  addSilently(warning: SetupWarning): void {
    this.#byMessage.set(warning.message, warning)
  }

  /**
   * Records, logs and emits a warning. Every distinct message is stored, so the message must not
   * depend on client input, or clients could exhaust the memory.
   */
  add(warning: SetupWarning): void {
    const { code, message, fix } = warning
    if (this.#byMessage.has(message)) return
    this.addSilently(warning)
    const count = (this.#countsByCode.get(code) ?? 0) + 1
    this.#countsByCode.set(code, count)
    if (count > MAX_EMITTED_PER_CODE || this.#isInspected) return
    const limitNotice =
      count === MAX_EMITTED_PER_CODE
        ? ' Further warnings with this code are not shown; "realmgate check --app" lists them all.'
        : ''
    this.#log.warn({ warning: code, hint: fix }, `realmgate: ${message}`)
    process.emitWarning(`${message}. ${fix}${limitNotice}`, { type: 'RealmgateWarning', code })
  }
}
