import { StatusError } from '../transport.js'

const FIRST_PAUSE_MS = 200
const MAX_PAUSE_MS = 2000
const MAX_RETRY_AFTER_MS = 30_000
const FAILURES_TO_OPEN = 4
/** With fewer users affected, the cause may be what those users ask, so only their calls are rejected. */
const USERS_TO_OPEN_FOR_ALL = 3
const MAX_FAILED_USERS = 1000
/** While other calls succeed, a 500 is about its own call, such as a broken policy. So many in a row start no pause. */
const MAX_TOLERATED_ERRORS = 16
const RECENT_SUCCESS_MS = 1000

const isInternalError = (error: unknown): boolean => error instanceof StatusError && error.status === 500

/**
 * Pauses one realm's calls after a failure, and then lets one call through as a probe. Calls wait through the first short
 * pauses. If the failures go on, the circuit is open: during each pause, calls are rejected.
 */
export class CircuitBreaker {
  readonly #timeoutMs: number
  readonly #onResume: () => void
  readonly #failedUsers = new Set<string>()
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

  get maySend(): boolean {
    return !this.#pause && !this.#isProbing
  }

  get lastError(): unknown {
    return this.#lastError
  }

  /** Since the last success. Another user's call makes a better probe. */
  hasFailed(user: string): boolean {
    return this.#failedUsers.has(user)
  }

  /** Whether this user's call should get a 503 now, and not wait any longer. */
  rejects(user: string, waitedMs = 0): boolean {
    if (!this.#pause) return false
    if (this.#pause.retryAfterMs > this.#timeoutMs) return true
    if (!this.#isOpen) return false
    if (this.hasFailed(user)) return true
    // Callers may be able to provoke a 500, so the others' calls first get their chance to be the probe.
    return isInternalError(this.#lastError) ? waitedMs >= this.#timeoutMs : this.#failedUsers.size >= USERS_TO_OPEN_FOR_ALL
  }

  /** Returns the generation, which `succeeded` or `failed` must be given. */
  sending(): number {
    this.#isProbing = !this.isHealthy
    return this.#generation
  }

  succeeded(generation: number): void {
    this.#succeededAtMs = performance.now()
    this.#toleratedErrors = 0
    if (generation !== this.#generation) return
    this.#failures = 0
    this.#isProbing = false
    this.#failedUsers.clear()
  }

  failed(generation: number, user: string, error: unknown): void {
    const retryAfterMs = error instanceof StatusError ? Math.min(error.retryAfterMs, MAX_RETRY_AFTER_MS) : 0
    const othersSucceed = this.isHealthy && performance.now() - this.#succeededAtMs < RECENT_SUCCESS_MS
    if (isInternalError(error) && retryAfterMs === 0 && othersSucceed && this.#toleratedErrors++ < MAX_TOLERATED_ERRORS) return
    if (generation === this.#generation || (retryAfterMs > 0 && !this.#pause?.retryAfterMs)) this.#startPause(retryAfterMs)
    if (this.isHealthy) return
    this.#lastError = error
    if (this.#failedUsers.size < MAX_FAILED_USERS) this.#failedUsers.add(user)
  }

  #startPause(retryAfterMs: number): void {
    if (this.isHealthy) this.#firstFailureAtMs = performance.now()
    const backoffMs = Math.min(FIRST_PAUSE_MS * 2 ** this.#failures++, MAX_PAUSE_MS)
    this.#isOpen = this.#failures >= FAILURES_TO_OPEN || performance.now() - this.#firstFailureAtMs >= this.#timeoutMs
    this.#isProbing = false
    this.#generation++
    // With jitter, replicas that failed together do not come back together.
    const pauseMs = Math.min(retryAfterMs + backoffMs * (0.5 + Math.random() / 2), MAX_RETRY_AFTER_MS)
    clearTimeout(this.#pause?.timer)
    const resume = (): void => {
      this.#pause = undefined
      this.#onResume()
    }
    this.#pause = { timer: setTimeout(resume, pauseMs).unref(), retryAfterMs }
  }
}
