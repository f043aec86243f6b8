import type { Refusal } from '../../refusal.js'
import type { WaitBudget } from './wait-budget.js'

export interface Demand {
  /**
   * Aborts when the last request stops waiting for the result. Read it at each use, because it is
   * replaced if another request then joins.
   */
  readonly signal: AbortSignal
}

/** A call whose result is shared by any number of requests. */
export class SharedCall<T> implements Demand {
  readonly result: Promise<T>
  #controller = new AbortController()
  #waiterCount = 0

  constructor(start: (demand: Demand) => Promise<T>) {
    this.result = start(this)
  }

  get signal(): AbortSignal {
    return this.#controller.signal
  }

  /** Resolves to the result, or to a 503 refusal if the request stops waiting first. */
  async join(waitBudget: WaitBudget): Promise<T | Refusal> {
    if (this.#waiterCount++ === 0 && this.signal.aborted) this.#controller = new AbortController()
    try {
      return await waitBudget.wait(this.result)
    } finally {
      const { refusal } = waitBudget
      if (--this.#waiterCount === 0 && refusal) this.#controller.abort(refusal)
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
