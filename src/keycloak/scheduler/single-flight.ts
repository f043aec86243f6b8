import { abortable } from './deadline.js'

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

  /** Waits for the result, until `signal` aborts. */
  async join(signal: AbortSignal): Promise<T> {
    if (this.#waiterCount++ === 0 && this.signal.aborted) this.#controller = new AbortController()
    try {
      return await abortable(this.result, signal)
    } finally {
      if (--this.#waiterCount === 0 && signal.aborted) this.#controller.abort(signal.reason)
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
