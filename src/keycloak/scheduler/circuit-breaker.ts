import { StatusError } from '../transport.js'

const FIRST_PAUSE_MS = 200
const MAX_PAUSE_MS = 2000
const MAX_RETRY_AFTER_MS = 30_000
const FAILURES_TO_OPEN = 4
/**
 * If fewer users than this are affected, those users' own requests may be causing the failures. The
 * open circuit then rejects only the calls of those users.
 */
const USERS_TO_OPEN_FOR_ALL = 3
const MAX_TRACKED_LABELS = 100
/**
 * While other calls succeed, a 500 is probably specific to its call. For example, the call may
 * evaluate a broken authorization policy in Keycloak. This many consecutive 500s are tolerated
 * without starting a pause.
 */
const MAX_TOLERATED_ERRORS = 16
const RECENT_SUCCESS_MS = 1000

/**
 * Who a call is for (`user`) and what it requests (`topic`). A particular user or topic can cause a
 * 500 even though Keycloak is healthy.
 */
export interface CallLabels {
  readonly user: string
  readonly topic: string
}

/** Adds an item to a bounded set as its newest entry, and evicts the oldest if the set is full. */
function addBounded(items: Set<string>, item: string): void {
  items.delete(item)
  items.add(item)
  if (items.size > MAX_TRACKED_LABELS) items.delete(items.values().next().value as string)
}

const isInternalError = (error: unknown): boolean =>
  error instanceof StatusError && error.status === 500

/**
 * Pauses one realm's calls to Keycloak after a failure, with exponential backoff, and then lets one
 * call through as a probe. During the first short pauses, calls wait in the queue. If the failures
 * continue, the circuit opens, and calls are rejected during each pause.
 */
export class CircuitBreaker {
  readonly #timeoutMs: number
  readonly #onResume: () => void
  /** The users whose calls have failed since the last success. */
  readonly #failedUsers = new Set<string>()
  /** The topics whose last call got a 500. */
  readonly #failedTopics = new Set<string>()
  /** The topics whose last call got a normal response. */
  readonly #workingTopics = new Set<string>()
  /**
   * Incremented at each pause. The result of a call from an earlier generation is outdated, because
   * that call was sent before the latest pause.
   */
  #generation = 0
  #failureCount = 0
  #firstFailureAtMs = 0
  #lastError: unknown
  #succeededAtMs = -Infinity
  #toleratedErrors = 0
  #isOpen = false
  #isProbing = false
  /** The current pause. `retryAfterMs` is 0 unless a `Retry-After` header requested the pause. */
  #pause: { readonly timer: NodeJS.Timeout; readonly retryAfterMs: number } | undefined

  constructor(timeoutSeconds: number, onResume: () => void) {
    this.#timeoutMs = timeoutSeconds * 1000
    this.#onResume = onResume
  }

  get isHealthy(): boolean {
    return this.#failureCount === 0
  }

  get lastError(): unknown {
    return this.#lastError
  }

  /**
   * Returns filters that select the calls that may be sent now, in order of preference. An empty
   * list means that no call may be sent. The best probe is a call whose user and topic differ from
   * those of the failed calls.
   */
  eligibilityFilters(): Array<(call: CallLabels) => boolean> {
    if (this.#pause || this.#isProbing) {
      return this.#mayBeCallSpecificFailure() ? [(call) => this.#isKnownToWork(call)] : []
    }
    if (this.isHealthy) return [() => true]
    const isUnaffectedUser = ({ user }: CallLabels): boolean => !this.#failedUsers.has(user)
    return [
      (call) => this.#isKnownToWork(call),
      (call) => isUnaffectedUser(call) && !this.#failedTopics.has(call.topic),
      isUnaffectedUser,
      () => true,
    ]
  }

  /** Whether the call should get a 503 immediately instead of waiting in the queue. */
  shouldReject(call: CallLabels, waitedMs = 0): boolean {
    if (!this.#pause || this.#isKnownToWork(call)) return false
    if (this.#pause.retryAfterMs > this.#timeoutMs) return true
    if (!this.#isOpen) return false
    if (this.#failedUsers.has(call.user)) return true
    // A user may be able to provoke a 500. Other users' calls therefore stay queued for up to the
    // timeout, so that one of those calls can become the probe.
    return this.#mayBeCallSpecificFailure()
      ? waitedMs >= this.#timeoutMs
      : this.#failedUsers.size >= USERS_TO_OPEN_FOR_ALL
  }

  /**
   * Records that a call is being sent. Returns the generation to pass to `recordSuccess` or
   * `recordFailure`.
   */
  recordSend(): number {
    // A call that bypasses a pause or a running probe is not itself a probe, so it is treated like
    // a call that was sent before the pause.
    if (this.#pause || this.#isProbing) return this.#generation - 1
    this.#isProbing = !this.isHealthy
    return this.#generation
  }

  recordSuccess(generation: number, { topic }: CallLabels): void {
    this.#failedTopics.delete(topic)
    addBounded(this.#workingTopics, topic)
    this.#succeededAtMs = performance.now()
    this.#toleratedErrors = 0
    if (generation !== this.#generation) return
    this.#failureCount = 0
    this.#isProbing = false
    this.#failedUsers.clear()
  }

  recordFailure(generation: number, { user, topic }: CallLabels, error: unknown): void {
    if (isInternalError(error)) {
      this.#workingTopics.delete(topic)
      addBounded(this.#failedTopics, topic)
    }
    const retryAfterMs =
      error instanceof StatusError ? Math.min(error.retryAfterMs, MAX_RETRY_AFTER_MS) : 0
    const hasRecentSuccess =
      this.isHealthy && performance.now() - this.#succeededAtMs < RECENT_SUCCESS_MS
    if (
      isInternalError(error) &&
      retryAfterMs === 0 &&
      hasRecentSuccess &&
      this.#toleratedErrors++ < MAX_TOLERATED_ERRORS
    ) {
      return
    }
    // The failure of an outdated call starts a pause only if it brings a new `Retry-After`.
    const hasNewRetryAfter = retryAfterMs > 0 && !this.#pause?.retryAfterMs
    if (generation === this.#generation || hasNewRetryAfter) {
      this.#startPause(retryAfterMs)
    }
    if (this.isHealthy) return
    this.#lastError = error
    addBounded(this.#failedUsers, user)
  }

  /**
   * Whether the last failure was a 500 and no `Retry-After` pause is running. The call itself may
   * have caused such a failure.
   */
  #mayBeCallSpecificFailure(): boolean {
    return isInternalError(this.#lastError) && !this.#pause?.retryAfterMs
  }

  /**
   * Whether the call may bypass a pause: the pause follows a 500, and the call's topic has worked
   * so far.
   */
  #isKnownToWork({ topic }: CallLabels): boolean {
    return this.#mayBeCallSpecificFailure() && this.#workingTopics.has(topic)
  }

  #startPause(retryAfterMs: number): void {
    if (this.isHealthy) this.#firstFailureAtMs = performance.now()
    const backoffMs = Math.min(FIRST_PAUSE_MS * 2 ** this.#failureCount++, MAX_PAUSE_MS)
    this.#isOpen =
      this.#failureCount >= FAILURES_TO_OPEN ||
      performance.now() - this.#firstFailureAtMs >= this.#timeoutMs
    this.#isProbing = false
    this.#generation++
    // Jitter keeps replicas that failed together from retrying at the same time.
    const pauseMs = Math.min(
      retryAfterMs + backoffMs * (0.5 + Math.random() / 2),
      MAX_RETRY_AFTER_MS,
    )
    clearTimeout(this.#pause?.timer)
    const resume = (): void => {
      this.#pause = undefined
      this.#onResume()
    }
    this.#pause = { timer: setTimeout(resume, pauseMs).unref(), retryAfterMs }
  }
}
