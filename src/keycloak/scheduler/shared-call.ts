import { withTimeout } from '../../lib/timeout.js'
import type { Refusal } from '../../refusal.js'
import type { Waiter } from './waiter.js'

/** Tells the scheduler whether anybody still waits for a call. */
export interface Demand {
  isAbandoned: boolean
  /** The scheduler sets it while the call is queued. */
  onAbandoned?: () => void
}

/** A call whose result any number of requests wait for. It is abandoned while none of them waits. */
export class SharedCall<T> {
  readonly result: Promise<T>
  readonly #demand: Demand = { isAbandoned: false }
  #waiters = 0

  constructor(start: (demand: Demand) => Promise<T>) {
    this.result = start(this.#demand)
  }

  /** With `maxSeconds`, it rejects with a `TimeoutError` after that time. */
  async join(waiter: Waiter, maxSeconds?: number): Promise<T | Refusal> {
    this.#waiters++
    this.#demand.isAbandoned = false
    try {
      return await waiter.wait(
        maxSeconds === undefined ? this.result : withTimeout(maxSeconds, () => this.result),
      )
    } finally {
      this.#demand.isAbandoned = --this.#waiters === 0
      if (this.#demand.isAbandoned) this.#demand.onAbandoned?.()
    }
  }
}

/** Concurrent requests with the same key share one call. */
export class SingleFlight<T> {
  readonly #calls = new Map<string, SharedCall<T>>()

  callFor(key: string, start: (demand: Demand) => Promise<T>): SharedCall<T> {
    let call = this.#calls.get(key)
    if (!call)
      this.#calls.set(
        key,
        (call = new SharedCall((demand) => start(demand).finally(() => this.#calls.delete(key)))),
      )
    return call
  }
}
