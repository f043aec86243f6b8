const BEAT_MS = 200
const MIN_PAUSE_MS = 600

/** Notices when this process did not run: its event loop was blocked, or it was frozen, as serverless functions are. */
export class Pauses {
  #seenAtMs = Date.now()
  #count = 0
  readonly #timer = setInterval(() => this.count(), BEAT_MS).unref()

  /** How many there have been. A request can come before the first timer does, so asking is a beat too. */
  count(): number {
    const nowMs = Date.now()
    if (Math.abs(nowMs - this.#seenAtMs) > MIN_PAUSE_MS) this.#count++
    this.#seenAtMs = nowMs
    return this.#count
  }

  close(): void {
    clearInterval(this.#timer)
  }
}
