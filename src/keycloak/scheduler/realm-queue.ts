import { messageOf } from '../../lib/show.js'
import { withoutStackTraces } from '../../lib/stack-traces.js'
import { CallError, hintOf, isOutage } from '../transport.js'
import { CircuitBreaker, type CallLabels } from './circuit-breaker.js'
import { FairQueue } from './fair-queue.js'
import type { Demand } from './single-flight.js'
import { MAX_WAIT_IN_TIMEOUTS } from './wait-budget.js'

const MAX_IN_FLIGHT = 16
const MAX_QUEUED_PER_USER = 2000
/**
 * Under overload, each new call drops more than one queued call, so that the backlog shrinks. Only
 * arrivals trigger drops, so nothing more is dropped once a burst has ended.
 */
const DROPS_PER_ARRIVAL = 2
const OVERLOAD_HINT =
  'Calls arrive faster than Keycloak can respond. Check the load on Keycloak, and find out which requests cause the calls.'

/**
 * Frees a call's slot in the concurrency limit. Call it when the call has ended, and pass the error
 * if the call failed.
 */
export type Release = (error?: unknown) => void

/** A request to send one call to Keycloak. */
export interface CallRequest extends CallLabels {
  /**
   * Tracks whether any HTTP request is still waiting for the result, so that an abandoned call can
   * be dropped. If this is absent, the call is sent even when no request is waiting.
   */
  readonly demand?: Demand
}

interface QueuedCall extends CallRequest {
  readonly queuedAtMs: number
  readonly start: (release: Release) => void
  readonly reject: (error: CallError) => void
}

/** The callbacks through which a `RealmQueue` notifies its `ServerQueue`. */
export interface QueueListener {
  /** The number of queued calls has changed by `delta`. */
  readonly onQueueChange: (delta: number) => void
  /** A call in flight has ended. */
  readonly onRelease: () => void
  /** The circuit breaker, which pauses calls after a failure, has ended its pause. */
  readonly onResume: () => void
}

/**
 * Manages the queued and in-flight calls to one realm. It applies the realm's concurrency limit and
 * circuit breaker, and sheds load when the backlog grows too long.
 */
export class RealmQueue {
  readonly #realmUrl: string
  readonly #timeoutMs: number
  readonly #listener: QueueListener
  readonly #calls = new FairQueue<QueuedCall>()
  readonly #breaker: CircuitBreaker
  #inFlight = 0
  /** An exponential moving average of the response time; 0 before the first response. */
  #latencyMs = 0
  #overloadedAtMs = -Infinity

  constructor(realmUrl: string, timeoutSeconds: number, listener: QueueListener) {
    this.#realmUrl = realmUrl
    this.#timeoutMs = timeoutSeconds * 1000
    this.#listener = listener
    this.#breaker = new CircuitBreaker(timeoutSeconds, listener.onResume)
  }

  get size(): number {
    return this.#calls.size
  }

  get inFlight(): number {
    return this.#inFlight
  }

  get canSend(): boolean {
    return this.#inFlight < MAX_IN_FLIGHT && this.#breaker.eligibilityFilters().length > 0
  }

  /** Resolves when the call may be sent, and rejects if it is dropped. */
  add({ user, topic, demand }: CallRequest): Promise<Release> {
    if (demand?.isAbandoned) return Promise.reject(this.#abandonedError())
    if (this.#breaker.shouldReject({ user, topic })) return Promise.reject(this.#outageError())
    if (this.#calls.sizeFor(user) >= MAX_QUEUED_PER_USER) {
      return Promise.reject(
        this.#unsentError(
          `${MAX_QUEUED_PER_USER} calls are already queued for this user`,
          OVERLOAD_HINT,
        ),
      )
    }
    this.#shedLoad()
    return new Promise((start, reject) => {
      const call = { user, topic, demand, queuedAtMs: performance.now(), start, reject }
      if (demand) demand.onAbandoned = () => this.#drop(call, this.#abandonedError())
      this.#calls.add(call, this.#isOverloaded())
      this.#listener.onQueueChange(1)
    })
  }

  /**
   * Starts the next queued call, or returns false if none is eligible. Call this only while
   * `canSend` is true.
   */
  startNext(): boolean {
    const call = this.#takeNext()
    if (!call) return false
    this.#handleDequeue(call)
    this.#inFlight++
    // The generation tells the breaker whether a call was sent before the breaker's last pause.
    const generation = this.#breaker.recordSend()
    const sentAtMs = performance.now()
    call.start((error) => {
      this.#inFlight--
      this.#calls.release(call.user)
      if (isOutage(error)) {
        this.#handleOutage(generation, call, error)
      } else {
        const durationMs = Math.min(performance.now() - sentAtMs, this.#timeoutMs)
        this.#handleResponse(generation, call, durationMs)
      }
      this.#listener.onRelease()
    })
    return true
  }

  /** Drops the oldest call of the user with the longest queue. */
  dropOne(): void {
    const call = this.#calls.nextToDrop()
    if (call) {
      this.#drop(
        call,
        this.#unsentError(`${this.size} calls are queued for this realm`, OVERLOAD_HINT),
      )
    }
  }

  #takeNext(): QueuedCall | undefined {
    for (const isEligible of this.#breaker.eligibilityFilters()) {
      // Under overload, take the newest call first. The request behind the oldest call is about to
      // time out, so that call's response would be wasted.
      const call = this.#calls.take(this.#isOverloaded(), isEligible)
      if (call) return call
    }
    return undefined
  }

  #handleResponse(generation: number, call: CallLabels, durationMs: number): void {
    const isFirstResponse = this.#latencyMs === 0
    this.#latencyMs = isFirstResponse ? durationMs : this.#latencyMs * 0.8 + durationMs * 0.2
    this.#breaker.recordSuccess(generation, call)
  }

  /**
   * Reports a failure to the circuit breaker, and drops the queued calls that the breaker rejects.
   */
  #handleOutage(generation: number, failedCall: CallLabels, error: unknown): void {
    this.#breaker.recordFailure(generation, failedCall, error)
    if (!this.#breaker.shouldReject(failedCall)) return
    const outageError = this.#outageError()
    const nowMs = performance.now()
    for (const call of this.#calls.items()) {
      if (this.#breaker.shouldReject(call, nowMs - call.queuedAtMs)) this.#drop(call, outageError)
    }
  }

  /**
   * Drops the oldest calls if the backlog cannot be cleared within a request's maximum wait. Their
   * requests get a 503 immediately instead of timing out later.
   */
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
    if (this.#breaker.isHealthy && this.#hasWaitedLong(call)) {
      this.#overloadedAtMs = performance.now()
    }
    this.#calls.remove(call)
    this.#handleDequeue(call)
    call.reject(error)
  }

  #handleDequeue({ demand }: QueuedCall): void {
    if (demand) demand.onAbandoned = undefined
    this.#listener.onQueueChange(-1)
  }

  #abandonedError(): CallError {
    return this.#unsentError('no request is waiting for the response', OVERLOAD_HINT)
  }

  #outageError(): CallError {
    const { lastError } = this.#breaker
    return this.#unsentError(
      `the last call failed (${messageOf(lastError)})`,
      hintOf(lastError) ?? 'Check that Keycloak is running.',
    )
  }

  /**
   * Creates the error for a call that was never sent. The error has no stack trace, because a trace
   * would keep the originating request in memory for as long as the error lives.
   */
  #unsentError(reason: string, hint: string): CallError {
    return withoutStackTraces(
      () => new CallError(this.#realmUrl, `not called, because ${reason}`, hint, 'unsent'),
    )
  }
}
