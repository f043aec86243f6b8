import { StatusError } from '../transport.js'

const FIRST_PAUSE_MS = 200
const MAX_PAUSE_MS = 2000
const MAX_RETRY_AFTER_MS = 30_000
const FAILURES_TO_OPEN = 4
/** With fewer users affected, the cause may be what those users ask, so only their calls are rejected. */
const USERS_TO_OPEN_FOR_ALL = 3
const MAX_REMEMBERED = 100
/** While other calls succeed, a 500 is about its own call, such as a broken policy. Up to this many in a row start no pause. */
const MAX_TOLERATED_ERRORS = 16
const RECENT_SUCCESS_MS = 1000

/** Who asks, and what. A 500 may be caused by either, while Keycloak is well. */
export interface CallLabels {
  readonly user: string
  readonly topic: string
}

/** Adds an item as the newest, and evicts the oldest if there are too many. */
function remember(items: Set<string>, item: string): void {
  items.delete(item)
  items.add(item)
  if (items.size > MAX_REMEMBERED) items.delete(items.values().next().value as string)
}

const isInternalError = (error: unknown): boolean =>
  error instanceof StatusError && error.status === 500

/**
 * Pauses one realm's calls after a failure, and then lets one call through as a probe. Calls wait through the first short
 * pauses. If the failures go on, the circuit is open: during each pause, calls are rejected.
 */
export class CircuitBreaker {
  readonly #timeoutMs: number
  readonly #onResume: () => void
  /** The users whose calls have failed since the last success. */
  readonly #failedUsers = new Set<string>()
  /** The topics whose last call got a 500, and those whose last call was answered. */
  readonly #failedTopics = new Set<string>()
  readonly #workingTopics = new Set<string>()
  /** Counts the pauses. A call that was sent before the last pause says nothing new about Keycloak. */
  #generation = 0
  #failures = 0
  #firstFailureAtMs = 0
  #lastError: unknown
  #succeededAtMs = -Infinity
  #toleratedErrors = 0
  #isOpen = false
  #isProbing = false
  #pause: { readonly timer: NodeJS.Timeout; readonly retryAfterMs: number } | undefined

  constructor(timeoutSeconds: number, onResume: () => void) {
    this.#timeoutMs = timeoutSeconds * 1000
    this.#onResume = onResume
  }

  get isHealthy(): boolean {
    return this.#failures === 0
  }

  get lastError(): unknown {
    return this.#lastError
  }

  /** Which calls may be sent now, in order of preference. The best probe is unlike the calls that have failed. */
  eligible(): Array<(call: CallLabels) => boolean> {
    if (this.#pause || this.#isProbing)
      return this.#mayBeCallersFault() ? [(call) => this.#isKnownToWork(call)] : []
    if (this.isHealthy) return [() => true]
    const isNewUser = ({ user }: CallLabels): boolean => !this.#failedUsers.has(user)
    return [
      (call) => this.#isKnownToWork(call),
      (call) => isNewUser(call) && !this.#failedTopics.has(call.topic),
      isNewUser,
      () => true,
    ]
  }

  /** Whether this call should get a 503 now, and not wait any longer. */
  rejects(call: CallLabels, waitedMs = 0): boolean {
    if (!this.#pause || this.#isKnownToWork(call)) return false
    if (this.#pause.retryAfterMs > this.#timeoutMs) return true
    if (!this.#isOpen) return false
    if (this.#failedUsers.has(call.user)) return true
    // Callers may be able to provoke a 500, so the others' calls first get their chance to be the probe.
    return this.#mayBeCallersFault()
      ? waitedMs >= this.#timeoutMs
      : this.#failedUsers.size >= USERS_TO_OPEN_FOR_ALL
  }

  /** Returns the generation, which `succeeded` or `failed` must be given. */
  sending(): number {
    // A call that goes past a pause is no probe, so it counts like one that was sent before the pause.
    if (this.#pause || this.#isProbing) return this.#generation - 1
    this.#isProbing = !this.isHealthy
    return this.#generation
  }

  succeeded(generation: number, { topic }: CallLabels): void {
    this.#failedTopics.delete(topic)
    remember(this.#workingTopics, topic)
    this.#succeededAtMs = performance.now()
    this.#toleratedErrors = 0
    if (generation !== this.#generation) return
    this.#failures = 0
    this.#isProbing = false
    this.#failedUsers.clear()
  }

  failed(generation: number, { user, topic }: CallLabels, error: unknown): void {
    if (isInternalError(error)) {
      this.#workingTopics.delete(topic)
      remember(this.#failedTopics, topic)
    }
    const retryAfterMs =
      error instanceof StatusError ? Math.min(error.retryAfterMs, MAX_RETRY_AFTER_MS) : 0
    const othersSucceed =
      this.isHealthy && performance.now() - this.#succeededAtMs < RECENT_SUCCESS_MS
    if (
      isInternalError(error) &&
      retryAfterMs === 0 &&
      othersSucceed &&
      this.#toleratedErrors++ < MAX_TOLERATED_ERRORS
    )
      return
    if (generation === this.#generation || (retryAfterMs > 0 && !this.#pause?.retryAfterMs))
      this.#startPause(retryAfterMs)
    if (this.isHealthy) return
    this.#lastError = error
    remember(this.#failedUsers, user)
  }

  #mayBeCallersFault(): boolean {
    return isInternalError(this.#lastError) && !this.#pause?.retryAfterMs
  }

  /** A pause after a 500 does not hold back the calls that have worked so far. */
  #isKnownToWork({ topic }: CallLabels): boolean {
    return this.#mayBeCallersFault() && this.#workingTopics.has(topic)
  }

  #startPause(retryAfterMs: number): void {
    if (this.isHealthy) this.#firstFailureAtMs = performance.now()
    const backoffMs = Math.min(FIRST_PAUSE_MS * 2 ** this.#failures++, MAX_PAUSE_MS)
    this.#isOpen =
      this.#failures >= FAILURES_TO_OPEN ||
      performance.now() - this.#firstFailureAtMs >= this.#timeoutMs
    this.#isProbing = false
    this.#generation++
    // With jitter, replicas that failed together do not come back together.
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
