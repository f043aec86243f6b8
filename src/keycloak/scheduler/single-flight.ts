import { withTimeout } from '../../lib/timeout.js'
import type { Refusal } from '../../refusal.js'
import type { WaitBudget } from './wait-budget.js'

/**
 * Whether any request is still waiting for a call's result. The scheduler, which queues calls to
 * Keycloak, drops a queued call once it is abandoned.
 */
export interface Demand {
  isAbandoned: boolean
  /** The scheduler sets this callback while the call is queued. */
  onAbandoned?: () => void
}

/**
 * A call whose result is shared by any number of requests. The call is marked as abandoned when the
 * last request stops waiting. The mark is removed if another request joins.
 */
export class SharedCall<T> {
  readonly result: Promise<T>
  readonly #demand: Demand = { isAbandoned: false }
  #waiterCount = 0

  constructor(start: (demand: Demand) => Promise<T>) {
    this.result = start(this.#demand)
  }

  /**
   * Waits for the result. Resolves to a 503 refusal if the request's `waitBudget` (its total time
   * to wait for Keycloak) runs out or its client disconnects. If `maxSeconds` is set, rejects with
   * a `TimeoutError` after that time.
   */
  async join(waitBudget: WaitBudget, maxSeconds?: number): Promise<T | Refusal> {
    this.#waiterCount++
    this.#demand.isAbandoned = false
    try {
      return await waitBudget.wait(
        maxSeconds === undefined ? this.result : withTimeout(maxSeconds, () => this.result),
      )
    } finally {
      this.#demand.isAbandoned = --this.#waiterCount === 0
      if (this.#demand.isAbandoned) this.#demand.onAbandoned?.()
    }
  }
}

/** Deduplicates calls: concurrent requests with the same key share one call. */
export class SingleFlight<T> {
  readonly #calls = new Map<string, SharedCall<T>>()

  getOrStart(key: string, start: (demand: Demand) => Promise<T>): SharedCall<T> {
    let call = this.#calls.get(key)
    if (!call) {
      call = new SharedCall((demand) => start(demand).finally(() => this.#calls.delete(key)))
      this.#calls.set(key, call)
    }
    return call
  }
}
