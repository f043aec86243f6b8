// Time limits count only the time in which this process runs. A blocked event loop, or a frozen serverless function,
// says nothing about the other side.
import type { Eventually } from './eventually.js'

const MAX_TICK_MS = 100
const MIN_TICKS = 10
const MIN_PAUSE_MS = 1000

export class TimeoutError extends Error {}

type Work<T> = (signal: AbortSignal) => Eventually<T>

/** Rejects when `work` takes too long, whether or not it heeds the signal. */
export async function withTimeout<T>(seconds: number, work: Work<T>, onTick?: () => void): Promise<T> {
  const controller = new AbortController()
  const ticks = Math.max(Math.ceil((seconds * 1000) / MAX_TICK_MS), MIN_TICKS)
  let ticksLeft = ticks
  let timer: NodeJS.Timeout | undefined
  const late = new Promise<never>((_resolve, reject) => {
    // Node does not make up for the ticks that it missed, so a pause of any length counts as one.
    const tick = (): void => {
      onTick?.()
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

/** For work that can be repeated. A pause can cost it its connection, or set off a library's own timer; it then gets a second try. */
export async function withTimeoutAndRetry<T>(seconds: number, work: Work<T>): Promise<T> {
  let seenAtMs = performance.now()
  let wasPaused = false
  const notePause = (): boolean => {
    wasPaused ||= performance.now() - seenAtMs > MIN_PAUSE_MS
    seenAtMs = performance.now()
    return wasPaused
  }
  let limit: AbortSignal | undefined
  try {
    return await withTimeout(seconds, (signal) => work((limit = signal)), notePause)
  } catch (error) {
    if (limit?.aborted === true || !notePause()) throw error
    return withTimeout(seconds, work)
  }
}
