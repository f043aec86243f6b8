import { isPromise, type MaybePromise } from '../../lib/maybe-promise.js'
import { Refusal } from '../../refusal.js'

/** A request's total wait for Keycloak, over all its calls, as a multiple of `timeoutSeconds`. */
export const MAX_WAIT_IN_TIMEOUTS = 5

/** Supplies a `WaitBudget` on demand, so that a request that never waits does not create one. */
export interface WaitBudgetSource {
  readonly waitBudget: WaitBudget
}

/**
 * The total time that one request may spend waiting for Keycloak. Waiting ends with a 503 when the
 * budget is used up or the client disconnects.
 */
export class WaitBudget {
  readonly #timeoutMs: number
  #remainingMs: number
  #refusal: Refusal | undefined
  /**
   * The functions that interrupt the pending waits. Created lazily, as most requests never wait.
   */
  #interrupts: Set<(refusal: Refusal) => void> | undefined
  #stopTimer: (() => void) | undefined
  #stopListening: (() => void) | undefined

  constructor(timeoutSeconds: number) {
    this.#timeoutMs = timeoutSeconds * 1000
    this.#remainingMs = this.#timeoutMs * MAX_WAIT_IN_TIMEOUTS
  }

  /**
   * The 503 refusal if the request has stopped waiting. Start no new calls once there is a refusal.
   */
  get refusal(): Refusal | undefined {
    if (this.isDisconnected()) this.#handleDisconnect()
    return this.#refusal
  }

  /**
   * Waits for `value`. If the budget runs out or the client disconnects before `value` settles, the
   * result is the 503 refusal. After that, a still pending `value` does not keep the request in
   * memory.
   */
  wait<T>(value: MaybePromise<T>): MaybePromise<T | Refusal> {
    return isPromise(value) ? this.#waitForPromise(value) : value
  }

  /** A subclass that is tied to an HTTP request overrides this method and `listen`. */
  protected isDisconnected(): boolean {
    return false
  }

  /**
   * Calls `check` whenever the client may have disconnected. Returns a function that removes the
   * listeners.
   */
  protected listen?(check: () => void): () => void

  async #waitForPromise<T>(promise: Promise<T>): Promise<T | Refusal> {
    const { result, interrupt } = interruptible(promise)
    const { refusal } = this
    if (refusal) {
      interrupt(refusal)
      return result
    }
    const interrupts = (this.#interrupts ??= new Set()).add(interrupt)
    if (interrupts.size === 1) {
      this.#startTimer()
      this.#stopListening = this.listen?.(() => this.isDisconnected() && this.#handleDisconnect())
    }
    try {
      return await result
    } finally {
      interrupts.delete(interrupt)
      if (interrupts.size === 0) {
        this.#stopTimer?.()
        this.#stopListening?.()
      }
    }
  }

  /**
   * Counts down the budget in steps of at most `timeoutSeconds`, so that a suspension of the
   * process, however long, uses up only one step.
   */
  #startTimer(): void {
    const stepMs = Math.min(this.#remainingMs, this.#timeoutMs)
    const startedAtMs = performance.now()
    const timer = setTimeout(() => {
      this.#remainingMs -= stepMs
      if (this.#remainingMs >= 1) return this.#startTimer()
      this.#abort(
        `none within ${(this.#timeoutMs * MAX_WAIT_IN_TIMEOUTS) / 1000} s`,
        'Keycloak is slow, or too many calls to it are queued. Check the load on Keycloak.',
      )
    }, stepMs)
    this.#stopTimer = () => {
      clearTimeout(timer)
      this.#remainingMs -= Math.min(performance.now() - startedAtMs, stepMs)
    }
  }

  #handleDisconnect(): void {
    this.#abort('a client that disconnected before the response arrived')
  }

  #abort(actual: string, hint?: string): void {
    this.#refusal ??= new Refusal('issuer_unavailable', {
      expected: 'a response from Keycloak',
      actual,
      hint,
    })
    for (const interrupt of this.#interrupts ?? []) interrupt(this.#refusal)
  }
}

/**
 * Wraps a promise so that it can be resolved early with a refusal. This function is outside the
 * class so that the callbacks attached to `promise` capture no reference to the request.
 */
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
