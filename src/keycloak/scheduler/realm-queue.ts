import { messageOf } from '../../lib/show.js'
import { withoutStackTraces } from '../../lib/stack-traces.js'
import { CallError, hintOf, isOutage } from '../transport.js'
import { CircuitBreaker, type CallLabels } from './circuit-breaker.js'
import { FairQueue } from './fair-queue.js'
import type { Demand } from './shared-call.js'
import { MAX_WAIT_IN_TIMEOUTS } from './waiter.js'

const MAX_IN_FLIGHT = 16
const MAX_QUEUED_PER_USER = 2000
/** Each arrival drops more than one call, so that a backlog shrinks. A burst that has ended loses nothing. */
const DROPS_PER_ARRIVAL = 2
const OVERLOAD_HINT =
  'Keycloak answers more slowly than calls arrive. Look at its load, and at what causes the calls.'

/** Must be called when the call has ended, with its error if it failed. */
export type Release = (error?: unknown) => void

export interface CallRequest extends CallLabels {
  /** Without it, the call is sent even if nobody waits for it. */
  readonly demand?: Demand
}

interface QueuedCall extends CallRequest {
  readonly queuedAtMs: number
  readonly start: (release: Release) => void
  readonly reject: (error: CallError) => void
}

/** Changes that the realm's server must know of. */
export interface QueueListener {
  readonly queued: (change: number) => void
  readonly released: () => void
  readonly resumed: () => void
}

/** The calls to one realm: those that wait, and those in flight. */
export class RealmQueue {
  readonly #url: string
  readonly #timeoutMs: number
  readonly #listener: QueueListener
  readonly #calls = new FairQueue<QueuedCall>()
  readonly #breaker: CircuitBreaker
  #inFlight = 0
  /** A moving average; 0 before the first answer. */
  #latencyMs = 0
  #overloadedAtMs = -Infinity

  constructor(url: string, timeoutSeconds: number, listener: QueueListener) {
    this.#url = url
    this.#timeoutMs = timeoutSeconds * 1000
    this.#listener = listener
    this.#breaker = new CircuitBreaker(timeoutSeconds, listener.resumed)
  }

  get size(): number {
    return this.#calls.size
  }

  get inFlight(): number {
    return this.#inFlight
  }

  get maySend(): boolean {
    return this.#inFlight < MAX_IN_FLIGHT && this.#breaker.eligible().length > 0
  }

  /** Resolves when the call may be sent, and rejects if it is dropped. */
  add({ user, topic, demand }: CallRequest): Promise<Release> {
    if (demand?.isAbandoned) return Promise.reject(this.#abandonedError())
    if (this.#breaker.rejects({ user, topic })) return Promise.reject(this.#outageError())
    if (this.#calls.sizeFor(user) >= MAX_QUEUED_PER_USER) {
      return Promise.reject(
        this.#unsent(`${MAX_QUEUED_PER_USER} calls of this user wait already`, OVERLOAD_HINT),
      )
    }
    this.#shedLoad()
    return new Promise((start, reject) => {
      const call = { user, topic, demand, queuedAtMs: performance.now(), start, reject }
      if (demand) demand.onAbandoned = () => this.#drop(call, this.#abandonedError())
      this.#calls.add(call, this.#isOverloaded())
      this.#listener.queued(1)
    })
  }

  /** Call it only while `maySend` is true. Returns false if none of the queued calls may be sent now. */
  startNext(): boolean {
    const call = this.#takeNext()
    if (!call) return false
    this.#dequeued(call)
    this.#inFlight++
    const [generation, sentAtMs] = [this.#breaker.sending(), performance.now()]
    call.start((error) => {
      this.#inFlight--
      this.#calls.release(call.user)
      if (isOutage(error)) this.#failed(generation, call, error)
      else this.#answered(generation, call, Math.min(performance.now() - sentAtMs, this.#timeoutMs))
      this.#listener.released()
    })
    return true
  }

  dropOne(): void {
    const call = this.#calls.nextToDrop()
    if (call)
      this.#drop(call, this.#unsent(`${this.size} calls wait for this realm`, OVERLOAD_HINT))
  }

  #takeNext(): QueuedCall | undefined {
    for (const isEligible of this.#breaker.eligible()) {
      // Under overload the oldest caller is about to give up, and an answer for it would be wasted.
      const call = this.#calls.take(this.#isOverloaded(), isEligible)
      if (call) return call
    }
    return undefined
  }

  #answered(generation: number, call: CallLabels, durationMs: number): void {
    this.#latencyMs = this.#latencyMs === 0 ? durationMs : this.#latencyMs * 0.8 + durationMs * 0.2
    this.#breaker.succeeded(generation, call)
  }

  #failed(generation: number, failed: CallLabels, error: unknown): void {
    this.#breaker.failed(generation, failed, error)
    if (!this.#breaker.rejects(failed)) return
    const [outage, nowMs] = [this.#outageError(), performance.now()]
    for (const call of this.#calls.items())
      if (this.#breaker.rejects(call, nowMs - call.queuedAtMs)) this.#drop(call, outage)
  }

  /** If the backlog cannot be answered within the time that a request may wait, its oldest calls get their 503 now. */
  #shedLoad(): void {
    for (let drops = 0; drops < DROPS_PER_ARRIVAL && this.#breaker.isHealthy; drops++) {
      const backlogMs = (this.size * this.#latencyMs) / Math.max(this.#inFlight, 1)
      const call =
        backlogMs > this.#timeoutMs * MAX_WAIT_IN_TIMEOUTS ? this.#calls.nextToDrop() : undefined
      if (!call || !this.#hasWaitedLong(call)) return
      this.dropOne()
    }
  }

  /** Whether a call has recently been dropped or abandoned after a long wait. */
  #isOverloaded(): boolean {
    return performance.now() - this.#overloadedAtMs < this.#timeoutMs
  }

  #hasWaitedLong({ queuedAtMs }: QueuedCall): boolean {
    return performance.now() - queuedAtMs >= this.#timeoutMs / 3
  }

  #drop(call: QueuedCall, error: CallError): void {
    if (this.#breaker.isHealthy && this.#hasWaitedLong(call))
      this.#overloadedAtMs = performance.now()
    this.#calls.remove(call)
    this.#dequeued(call)
    call.reject(error)
  }

  #dequeued({ demand }: QueuedCall): void {
    if (demand) demand.onAbandoned = undefined
    this.#listener.queued(-1)
  }

  #abandonedError(): CallError {
    return this.#unsent('nobody waits for the answer', OVERLOAD_HINT)
  }

  #outageError(): CallError {
    const { lastError } = this.#breaker
    return this.#unsent(
      `the last call failed (${messageOf(lastError)})`,
      hintOf(lastError) ?? 'Check that Keycloak runs.',
    )
  }

  /** A stack trace would keep the request that caused the call in memory, for as long as the error lives. */
  #unsent(reason: string, hint: string): CallError {
    return withoutStackTraces(
      () => new CallError(this.#url, `not called, because ${reason}`, hint, 'unsent'),
    )
  }
}
