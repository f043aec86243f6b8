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
  #spentMs = 0
  readonly #timeoutMs: number
  readonly #disconnected: (() => AbortSignal | undefined) | undefined
  #refusal: Refusal | undefined
  /** The functions that end the pending waits. */
  #waits: Set<(refusal: Refusal) => void> | undefined
  #stopTimer: (() => void) | undefined
  #stopListening: (() => void) | undefined

  /** `disconnected` is a function, because most requests never need the signal. */
  constructor(timeoutSeconds: number, disconnected?: () => AbortSignal | undefined) {
    this.#timeoutMs = timeoutSeconds * 1000
    this.#disconnected = disconnected
  }

  /** Set once the request has stopped waiting. Start no new calls then. */
  get refusal(): Refusal | undefined {
    if (this.#disconnected?.()?.aborted) this.#onDisconnect()
    return this.#refusal
  }

  /** Once the result is the 503, a `value` that is still pending does not keep the request in memory. */
  wait<T>(value: MaybePromise<T>): MaybePromise<T | Refusal> {
    return isPromise(value) ? this.#waitFor(value) : value
  }

  async #waitFor<T>(promise: Promise<T>): Promise<T | Refusal> {
    const { result, interrupt } = interruptible(promise)
    const { refusal } = this
    const waits = (this.#waits ??= new Set()).add(interrupt)
    if (refusal) interrupt(refusal)
    else if (waits.size === 1) this.#start()
    try {
      return await result
    } finally {
      waits.delete(interrupt)
      if (waits.size === 0) this.#stop()
    }
  }

  #start(): void {
    const signal = this.#disconnected?.()
    const listener = (): void => this.#onDisconnect()
    signal?.addEventListener('abort', listener)
    this.#stopListening = () => signal?.removeEventListener('abort', listener)
    this.#startTimer()
  }

  #stop(): void {
    this.#stopTimer?.()
    this.#stopListening?.()
    this.#stopTimer = this.#stopListening = undefined
  }

  /** Counts in steps of `timeoutSeconds`, so that a freeze, however long, uses up only one. */
  #startTimer(): void {
    const totalMs = this.#timeoutMs * MAX_WAIT_IN_TIMEOUTS
    const stepMs = Math.min(totalMs - this.#spentMs, this.#timeoutMs)
    const startedAtMs = performance.now()
    const timer = setTimeout(() => {
      this.#spentMs += stepMs
      if (totalMs - this.#spentMs >= 1) return this.#startTimer()
      this.#stopTimer = undefined
      this.#giveUp(
        `none within ${totalMs / 1000} s`,
        'Keycloak is slow, or too many calls to it are queued. Check the load on Keycloak.',
      )
    }, stepMs)
    this.#stopTimer = () => {
      clearTimeout(timer)
      this.#spentMs += Math.min(performance.now() - startedAtMs, stepMs)
    }
  }

  #onDisconnect(): void {
    this.#giveUp('a client that disconnected before the response arrived')
  }

  #giveUp(actual: string, hint?: string): void {
    const expected = 'a response from Keycloak'
    this.#refusal ??= new Refusal('issuer_unavailable', { expected, actual, hint })
    for (const interrupt of this.#waits ?? []) interrupt(this.#refusal)
  }
}

/** This is outside the class, so that the callbacks on `promise` hold no reference to the request. */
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
