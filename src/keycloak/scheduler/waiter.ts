import type { MaybePromise } from '../../lib/maybe-promise.js'
import { Refusal } from '../../refusal.js'

/** A request waits for Keycloak for at most this many times `timeoutSeconds`, over all of its calls. */
export const MAX_WAIT_IN_TIMEOUTS = 5

/** One caller's wait for Keycloak. It ends with a 503 when its time is used up, or when the client disconnects. */
export class Waiter {
  readonly #timeoutMs: number
  #remainingMs: number
  #refusal: Refusal | undefined
  /** The `resolve` of each wait that is under way. Most requests never wait, so it is made on demand. */
  #waits: Set<(refusal: Refusal) => void> | undefined
  #stopTimer: (() => void) | undefined
  #stopListening: (() => void) | undefined

  constructor(timeoutSeconds: number) {
    this.#timeoutMs = timeoutSeconds * 1000
    this.#remainingMs = this.#timeoutMs * MAX_WAIT_IN_TIMEOUTS
  }

  /** The 503, once this caller has stopped waiting. No call should be started for it then. */
  get refusal(): Refusal | undefined {
    if (this.isDisconnected()) this.#disconnected()
    return this.#refusal
  }

  /** Settles as `value` does, or earlier with the 503. A pending `value` then no longer keeps the request in memory. */
  wait<T>(value: MaybePromise<T>): MaybePromise<T | Refusal> {
    return value instanceof Promise ? this.#wait(value) : value
  }

  protected isDisconnected(): boolean {
    return false
  }

  /** Calls `check` whenever the client may have disconnected. Returns the function that stops listening. */
  protected listen?(check: () => void): () => void

  async #wait<T>(promise: Promise<T>): Promise<T | Refusal> {
    const { result, interrupt } = interruptible(promise)
    const { refusal } = this
    if (refusal) {
      interrupt(refusal)
      return result
    }
    const waits = (this.#waits ??= new Set()).add(interrupt)
    if (waits.size === 1) {
      this.#startTimer()
      this.#stopListening = this.listen?.(() => this.isDisconnected() && this.#disconnected())
    }
    try {
      return await result
    } finally {
      waits.delete(interrupt)
      if (waits.size === 0) {
        this.#stopTimer?.()
        this.#stopListening?.()
      }
    }
  }

  /** The time runs in steps, so that a freeze of any length costs only one step. */
  #startTimer(): void {
    const [stepMs, startedAtMs] = [Math.min(this.#remainingMs, this.#timeoutMs), performance.now()]
    const timer = setTimeout(() => {
      this.#remainingMs -= stepMs
      if (this.#remainingMs >= 1) return this.#startTimer()
      this.#end(
        `none within ${(this.#timeoutMs * MAX_WAIT_IN_TIMEOUTS) / 1000} s`,
        'Keycloak is slow, or too many calls wait for it.',
      )
    }, stepMs)
    this.#stopTimer = () => {
      clearTimeout(timer)
      this.#remainingMs -= Math.min(performance.now() - startedAtMs, stepMs)
    }
  }

  #disconnected(): void {
    this.#end('a client that disconnected before it came')
  }

  #end(actual: string, hint?: string): void {
    this.#refusal ??= new Refusal('issuer_unavailable', {
      expected: "Keycloak's answer",
      actual,
      hint,
    })
    for (const interrupt of this.#waits ?? []) interrupt(this.#refusal)
  }
}

/** Outside the class, so that the callbacks which `promise` holds refer to no request. */
function interruptible<T>(promise: Promise<T>): {
  result: Promise<T | Refusal>
  interrupt: (refusal: Refusal) => void
} {
  let interrupt!: (refusal: Refusal) => void
  const result = new Promise<T | Refusal>((resolve, reject) => {
    interrupt = resolve
    promise.then(resolve, reject)
  })
  return { result, interrupt }
}
