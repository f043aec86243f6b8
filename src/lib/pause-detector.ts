const HEARTBEAT_MS = 200
const MIN_PAUSE_MS = 600
const MIN_FREEZE_MS = 2000

/**
 * Detects pauses: periods in which this process did not run, because its event loop was blocked or
 * because it was suspended, as serverless functions are. A freeze is a pause so long that pooled
 * connections may have been dropped.
 */
export class PauseDetector {
  #pauseCount = 0
  #freezeEndedAtMs = -Infinity
  #lastWallMs = 0
  #lastMonotonicMs = 0
  #refCount = 0
  #timer: NodeJS.Timeout | undefined

  /**
   * Starts detection and returns a stop function. Call that function exactly once. The heartbeat
   * timer runs until every `start` has been matched by a stop.
   */
  start(): () => void {
    if (this.#refCount === 0) {
      // Take the first reading of the clocks.
      this.count()
      this.#timer = setInterval(() => this.count(), HEARTBEAT_MS).unref()
    }
    this.#refCount++
    return () => {
      if (--this.#refCount === 0) clearInterval(this.#timer)
    }
  }

  /**
   * Returns the number of pauses so far. This method reads the clocks itself, because after a pause
   * a request can run before the heartbeat timer fires.
   */
  count(): number {
    const wallMs = Date.now()
    const monotonicMs = performance.now()
    // The gap is the time since the last reading. It means nothing while the heartbeat is off.
    // Neither clock is enough alone: the wall clock can be adjusted, and the monotonic clock stops
    // while the machine sleeps.
    const gapMs =
      this.#refCount === 0
        ? 0
        : Math.max(Math.abs(wallMs - this.#lastWallMs), monotonicMs - this.#lastMonotonicMs)
    if (gapMs > MIN_PAUSE_MS) this.#pauseCount++
    if (gapMs > MIN_FREEZE_MS) this.#freezeEndedAtMs = monotonicMs
    this.#lastWallMs = wallMs
    this.#lastMonotonicMs = monotonicMs
    return this.#pauseCount
  }

  /** Whether a freeze ended within the last `seconds`. */
  wasFrozenWithin(seconds: number): boolean {
    this.count()
    return this.#lastMonotonicMs - this.#freezeEndedAtMs < seconds * 1000
  }
}
