import { withTimeoutAndRetry, type Timing } from '../lib/time-limit.js'
import { mayBeDeadSocket } from './transport.js'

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
  readonly #timing: Timing
  #pauseCount = 0
  #extraAttemptsLeft = 0
  /** Hedging is suspended when it has not helped, since it would only add load to a slow Keycloak. */
  #suspendedUntilMs = -Infinity

  constructor(timing: Timing) {
    this.#timing = timing
  }

  run<T>(attempt: Attempt<T>): Promise<T> {
    const { pauses, timeoutSeconds } = this.#timing
    if (!pauses.wasFrozenWithin(timeoutSeconds * TIMEOUTS_AFTER_FREEZE)) return withTimeoutAndRetry(this.#timing, attempt)
    if (this.#pauseCount !== pauses.count()) this.#extraAttemptsLeft = MAX_EXTRA_ATTEMPTS
    this.#pauseCount = pauses.count()
    return withTimeoutAndRetry(this.#timing, (timeout) => this.#hedge(attempt, timeout))
  }

  /** The first answer wins, whatever its status. */
  async #hedge<T>(attempt: Attempt<T>, timeout: AbortSignal): Promise<T> {
    const controllers = new Set<AbortController>()
    const abortAll = (): void => controllers.forEach((controller) => controller.abort(timeout.reason))
    let [started, running, isOver, hasHelped] = [0, 0, false, false]
    let timer: NodeJS.Timeout | undefined
    const result = new Promise<T>((resolve, reject) => {
      const start = (): void => {
        const [controller, isExtra] = [new AbortController(), started++ > 0]
        controllers.add(controller)
        running++
        attempt(controller.signal).then(
          (value) => {
            hasHelped ||= isExtra
            resolve(value)
          },
          (error: Error) => {
            running--
            if (!mayBeDeadSocket(error)) {
              hasHelped ||= isExtra
              reject(error)
            } else if (!startExtra() && running === 0) reject(error)
          },
        )
      }
      const startExtra = (): boolean => {
        if (isOver || timeout.aborted || this.#extraAttemptsLeft === 0 || performance.now() < this.#suspendedUntilMs) return false
        this.#extraAttemptsLeft--
        start()
        return true
      }
      const doubleAttempts = (): void => {
        for (let count = running; count > 0; count--) startExtra()
      }
      timer = setInterval(doubleAttempts, (this.#timing.timeoutSeconds * 1000) / BATCHES_PER_TIMEOUT)
      // A `fetch` of the app's may ignore its signal.
      timeout.addEventListener('abort', () => (abortAll(), setImmediate(reject, timeout.reason)))
      start()
    })
    try {
      return await result
    } finally {
      isOver = true
      clearInterval(timer)
      abortAll()
      if (started > 1 && !hasHelped) this.#suspendedUntilMs = performance.now() + SUSPEND_MS
    }
  }
}
