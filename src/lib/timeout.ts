// Timeouts that count only the time in which this process runs. A blocked event loop or a frozen
// serverless function does not mean that the remote server is slow.
import type { PauseDetector } from './pause-detector.js'

const MAX_TICK_MS = 100
const MIN_TICKS = 10

export class TimeoutError extends Error {}

type Work<T> = (signal: AbortSignal) => T | Promise<T>

/** Rejects with a `TimeoutError` when `work` takes too long, even if `work` ignores the signal. */
export async function withTimeout<T>(seconds: number, work: Work<T>): Promise<T> {
  const controller = new AbortController()
  const ticks = Math.max(Math.ceil((seconds * 1000) / MAX_TICK_MS), MIN_TICKS)
  let ticksLeft = ticks
  let timer: NodeJS.Timeout | undefined
  const timedOut = new Promise<never>((_resolve, reject) => {
    // The timeout is counted in short interval ticks. Node does not replay missed ticks, so a pause
    // of any length counts as a single tick.
    const tick = (): void => {
      if (--ticksLeft !== 0) return
      const error = new TimeoutError(`no response within ${seconds} s`)
      controller.abort(error)
      // Reject on the next event-loop iteration. If `work` respects the signal, the more specific
      // error from `work` then wins the race.
      setImmediate(reject, error)
    }
    timer = setInterval(tick, (seconds * 1000) / ticks)
  })
  try {
    return await Promise.race([work(controller.signal), timedOut])
  } finally {
    clearInterval(timer)
  }
}

export interface TimeoutSettings {
  readonly timeoutSeconds: number
  /** Detects periods in which this process did not run. */
  readonly pauses: PauseDetector
}

/**
 * Like `withTimeout`, for work that is safe to repeat. A process pause can break the work's
 * connection or trigger a library's own timeout, so work that fails during a pause is retried once.
 * Work that reaches `timeoutSeconds` is not retried.
 */
export async function withTimeoutAndRetry<T>(
  { timeoutSeconds, pauses }: TimeoutSettings,
  work: Work<T>,
): Promise<T> {
  const stopDetecting = pauses.start()
  const pausesBefore = pauses.count()
  let firstSignal: AbortSignal | undefined
  try {
    return await withTimeout(timeoutSeconds, (signal) => work((firstSignal = signal)))
  } catch (error) {
    const hasTimedOut = firstSignal?.aborted === true
    if (hasTimedOut || pauses.count() === pausesBefore) throw error
    return await withTimeout(timeoutSeconds, work)
  } finally {
    stopDetecting()
  }
}
