import { messageOf } from '../../lib/show.js'
import { withTimeoutAndRetry, type TimeoutSettings } from '../../lib/timeout.js'
import { mayBeDeadSocket } from '../transport.js'

/** In multiples of `timeoutSeconds`: for how long after a freeze calls are hedged. */
const TIMEOUTS_AFTER_FREEZE = 10
const MAX_EXTRA_ATTEMPTS = 64
const BATCHES_PER_TIMEOUT = 8
const SUSPEND_MS = 60_000

export type Attempt<T> = (signal: AbortSignal) => Promise<T>

/**
 * Runs calls that are safe to repeat, each within `timeoutSeconds`.
 *
 * After a freeze, a NAT may have dropped the pooled connections. A call on one fails or hangs, and we cannot tell `fetch`
 * to open a new one. So we hedge: further attempts start beside a slow one, and each uses up one dead connection.
 */
export class HedgedCalls {
  readonly #timing: TimeoutSettings
  #pauseCount = 0
  #extraAttemptsLeft = 0
  /**
   * Hedging is suspended when it has not helped, since it then only adds load. If Keycloak was merely slow, the next
   * broken connection ends the suspension. If it was down, the next answer does.
   */
  #suspension: { readonly cause: 'slow' | 'down'; readonly untilMs: number } | undefined

  constructor(timing: TimeoutSettings) {
    this.#timing = timing
  }

  async run<T>(attempt: Attempt<T>): Promise<T> {
    const { pauses, timeoutSeconds } = this.#timing
    const isHedged = pauses.wasFrozenWithin(timeoutSeconds * TIMEOUTS_AFTER_FREEZE)
    if (this.#pauseCount !== pauses.count()) this.#extraAttemptsLeft = MAX_EXTRA_ATTEMPTS
    this.#pauseCount = pauses.count()
    const result = await withTimeoutAndRetry(
      this.#timing,
      isHedged ? (timeout) => this.#hedge(attempt, timeout) : attempt,
    )
    this.#endSuspension('down')
    return result
  }

  /** The first answer wins, whatever its status. The number of attempts doubles at each step. */
  #hedge<T>(attempt: Attempt<T>, timeout: AbortSignal): Promise<T> {
    const running = new Set<AbortController>()
    const abortAll = (): void => running.forEach((controller) => controller.abort(timeout.reason))
    let [started, isOver] = [0, false]
    return new Promise<T>((resolve, reject) => {
      /** `slow` means that the first attempt was answered after all. */
      const finish = (outcome: 'helped' | 'slow' | 'down'): void => {
        if (isOver) return
        isOver = true
        clearInterval(timer)
        abortAll()
        if (started > 1 && outcome !== 'helped')
          this.#suspension = { cause: outcome, untilMs: performance.now() + SUSPEND_MS }
      }
      const start = async (): Promise<void> => {
        const controller = new AbortController()
        const ifAnswered = started++ === 0 ? 'slow' : 'helped'
        running.add(controller)
        try {
          resolve(await attempt(controller.signal).finally(() => running.delete(controller)))
          finish(ifAnswered)
        } catch (error) {
          const isBroken = mayBeDeadSocket(error)
          if (isBroken && !isOver) this.#endSuspension('slow')
          if (isBroken && (startExtra() || running.size > 0)) return
          reject(error instanceof Error ? error : new Error(messageOf(error)))
          finish(isBroken ? 'down' : ifAnswered)
        }
      }
      const startExtra = (): boolean => {
        if (isOver || !this.#takeExtraAttempt()) return false
        void start()
        return true
      }
      const timer = setInterval(
        () => [...running].forEach(startExtra),
        (this.#timing.timeoutSeconds * 1000) / BATCHES_PER_TIMEOUT,
      )
      timeout.addEventListener('abort', () => {
        this.#endSuspension('slow')
        finish('down')
      })
      void start()
    })
  }

  #takeExtraAttempt(): boolean {
    if (this.#extraAttemptsLeft === 0 || performance.now() < (this.#suspension?.untilMs ?? 0))
      return false
    this.#extraAttemptsLeft--
    return true
  }

  #endSuspension(cause: 'slow' | 'down'): void {
    if (this.#suspension?.cause === cause) this.#suspension = undefined
  }
}
