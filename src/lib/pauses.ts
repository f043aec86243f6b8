const HEARTBEAT_MS = 200
const MIN_PAUSE_MS = 600
const MIN_FREEZE_MS = 2000

/**
 * Detects the times when this process did not run: its event loop was blocked, or it was frozen, as serverless functions
 * are. A freeze is a pause that is long enough for pooled connections to have been dropped.
 */
export class PauseDetector {
  #count = 0
  #resumedAtMs = -Infinity
  #wallMs = 0
  #monotonicMs = 0
  #users = 0
  #timer: NodeJS.Timeout | undefined

  /** Pauses are detected until the returned function is called, which must happen once. */
  start(): () => void {
    if (this.#users === 0) {
      this.count()
      this.#timer = setInterval(() => this.count(), HEARTBEAT_MS).unref()
    }
    this.#users++
    return () => {
      if (--this.#users === 0) clearInterval(this.#timer)
    }
  }

  /** The number of pauses so far. After a pause a request can run before any timer does, so this reads the clocks itself. */
  count(): number {
    const [wallMs, monotonicMs] = [Date.now(), performance.now()]
    // The wall clock can be set, and the monotonic clock stops while the machine sleeps.
    const gapMs =
      this.#users === 0
        ? 0
        : Math.max(Math.abs(wallMs - this.#wallMs), monotonicMs - this.#monotonicMs)
    if (gapMs > MIN_PAUSE_MS) this.#count++
    if (gapMs > MIN_FREEZE_MS) this.#resumedAtMs = monotonicMs
    this.#wallMs = wallMs
    this.#monotonicMs = monotonicMs
    return this.#count
  }

  /** Whether a freeze ended within the last `seconds`. */
  wasFrozenWithin(seconds: number): boolean {
    this.count()
    return this.#monotonicMs - this.#resumedAtMs < seconds * 1000
  }
}
