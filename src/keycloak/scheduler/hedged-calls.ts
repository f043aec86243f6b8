import { messageOf } from '../../lib/show.js'
import { withTimeoutAndRetry, type TimeoutSettings } from '../../lib/timeout.js'
import { mayBeDeadSocket } from '../transport.js'

/**
 * How long calls are hedged after a freeze, as a multiple of `timeoutSeconds`. A pause is a period
 * in which this process did not run, and a freeze is a long pause (see `PauseDetector`).
 */
const HEDGE_WINDOW_IN_TIMEOUTS = 10
/** The budget of extra attempts, shared by all calls. Each process pause refills it. */
const MAX_EXTRA_ATTEMPTS = 64
const HEDGE_INTERVALS_PER_TIMEOUT = 8
/** How long hedging stays off after it has not helped. */
const SUSPENSION_MS = 60_000

/** Sends a call to Keycloak once. */
export type Attempt<T> = (signal: AbortSignal) => Promise<T>

/**
 * Runs calls that are safe to repeat, each with a timeout of `timeoutSeconds`.
 *
 * While the process is frozen, a NAT may drop its pooled connections. A call on a dead connection
 * fails or hangs, and `fetch` cannot be told to open a new one. Calls are therefore hedged after a
 * freeze: extra attempts run in parallel with a slow one, and each attempt uses up one dead
 * connection.
 */
export class HedgedCalls {
  readonly #settings: TimeoutSettings
  #lastPauseCount = 0
  #extraAttemptsLeft = 0
  /**
   * Hedging is suspended when it has not helped, because the extra attempts then only add load. If
   * Keycloak was merely slow, the next broken connection or timeout ends the suspension early. If
   * Keycloak was down, the next successful call ends it.
   */
  #suspension: { readonly cause: 'slow' | 'down'; readonly untilMs: number } | undefined

  constructor(settings: TimeoutSettings) {
    this.#settings = settings
  }

  async run<T>(attempt: Attempt<T>): Promise<T> {
    const { pauses, timeoutSeconds } = this.#settings
    const isHedged = pauses.wasFrozenWithin(timeoutSeconds * HEDGE_WINDOW_IN_TIMEOUTS)
    if (this.#lastPauseCount !== pauses.count()) this.#extraAttemptsLeft = MAX_EXTRA_ATTEMPTS
    this.#lastPauseCount = pauses.count()
    const result = await withTimeoutAndRetry(
      this.#settings,
      isHedged ? (timeoutSignal) => this.#hedge(attempt, timeoutSignal) : attempt,
    )
    this.#endSuspension('down')
    return result
  }

  /**
   * Runs parallel attempts and settles with the first response, whatever its HTTP status. The
   * number of running attempts doubles at each interval.
   */
  #hedge<T>(attempt: Attempt<T>, timeoutSignal: AbortSignal): Promise<T> {
    const running = new Set<AbortController>()
    const abortAll = (): void =>
      running.forEach((controller) => controller.abort(timeoutSignal.reason))
    let attemptCount = 0
    let isFinished = false
    return new Promise<T>((resolve, reject) => {
      /**
       * The outcome is `helped` if an extra attempt got the response, `slow` if the first attempt
       * got the response after all, and `down` if no attempt got one.
       */
      const finish = (outcome: 'helped' | 'slow' | 'down'): void => {
        if (isFinished) return
        isFinished = true
        clearInterval(timer)
        abortAll()
        if (attemptCount > 1 && outcome !== 'helped') {
          this.#suspension = { cause: outcome, untilMs: performance.now() + SUSPENSION_MS }
        }
      }
      const startAttempt = async (): Promise<void> => {
        const controller = new AbortController()
        const outcomeOnResponse = attemptCount++ === 0 ? 'slow' : 'helped'
        running.add(controller)
        try {
          resolve(await attempt(controller.signal).finally(() => running.delete(controller)))
          finish(outcomeOnResponse)
        } catch (error) {
          const isConnectionBroken = mayBeDeadSocket(error)
          if (isConnectionBroken && !isFinished) this.#endSuspension('slow')
          if (isConnectionBroken && (startExtraAttempt() || running.size > 0)) return
          reject(error instanceof Error ? error : new Error(messageOf(error)))
          finish(isConnectionBroken ? 'down' : outcomeOnResponse)
        }
      }
      const startExtraAttempt = (): boolean => {
        if (isFinished || !this.#takeExtraAttempt()) return false
        void startAttempt()
        return true
      }
      const timer = setInterval(
        () => [...running].forEach(startExtraAttempt),
        (this.#settings.timeoutSeconds * 1000) / HEDGE_INTERVALS_PER_TIMEOUT,
      )
      timeoutSignal.addEventListener('abort', () => {
        this.#endSuspension('slow')
        finish('down')
      })
      void startAttempt()
    })
  }

  #takeExtraAttempt(): boolean {
    if (this.#extraAttemptsLeft === 0 || performance.now() < (this.#suspension?.untilMs ?? 0)) {
      return false
    }
    this.#extraAttemptsLeft--
    return true
  }

  #endSuspension(cause: 'slow' | 'down'): void {
    if (this.#suspension?.cause === cause) this.#suspension = undefined
  }
}
