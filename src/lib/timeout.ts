// Time limits count only the time in which this process runs. A blocked event loop, or a frozen serverless function,
// says nothing about the other side.
import type { MaybePromise } from './maybe-promise.js'
import type { PauseDetector } from './pauses.js'

const MAX_TICK_MS = 100
const MIN_TICKS = 10

export class TimeoutError extends Error {}

type Work<T> = (signal: AbortSignal) => MaybePromise<T>

/** Rejects when `work` takes too long, whether or not it heeds the signal. */
export async function withTimeout<T>(seconds: number, work: Work<T>): Promise<T> {
  const controller = new AbortController()
  const ticks = Math.max(Math.ceil((seconds * 1000) / MAX_TICK_MS), MIN_TICKS)
  let ticksLeft = ticks
  let timer: NodeJS.Timeout | undefined
  const late = new Promise<never>((_resolve, reject) => {
    // Node does not make up for the ticks that it missed, so a pause of any length counts as one.
    const tick = (): void => {
      if (--ticksLeft !== 0) return
      const error = new TimeoutError(`no answer within ${seconds} s`)
      controller.abort(error)
      // A turn later, so that work which does heed the signal gets to say where it was.
      setImmediate(reject, error)
    }
    timer = setInterval(tick, (seconds * 1000) / ticks)
  })
  try {
    return await Promise.race([work(controller.signal), late])
  } finally {
    clearInterval(timer)
  }
}

export interface TimeoutSettings {
  readonly timeoutSeconds: number
  readonly pauses: PauseDetector
}

/** For work that can be repeated. A pause can cost it its connection, or set off a library's own timer; it then gets a second try. */
export async function withTimeoutAndRetry<T>(
  { timeoutSeconds, pauses }: TimeoutSettings,
  work: Work<T>,
): Promise<T> {
  const stopDetecting = pauses.start()
  const pausesBefore = pauses.count()
  let limit: AbortSignal | undefined
  try {
    return await withTimeout(timeoutSeconds, (signal) => work((limit = signal)))
  } catch (error) {
    if (limit?.aborted === true || pauses.count() === pausesBefore) throw error
    return await withTimeout(timeoutSeconds, work)
  } finally {
    stopDetecting()
  }
}
