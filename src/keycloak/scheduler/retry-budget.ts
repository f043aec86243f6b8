import { withTimeout } from '../../lib/timeout.js'
import { isInternalError, isOutage, StatusError } from '../transport.js'
import type { Attempt } from './call.js'
import type { Demand } from './single-flight.js'

const INITIAL_RETRIES = 3
const MAX_SAVED_RETRIES = 16

/**
 * Retries a call once, since the next attempt may reach another Keycloak node or use another
 * connection. Each response from Keycloak earns one retry, so retries soon stop in an outage.
 */
export class RetryBudget {
  readonly #timeoutSeconds: number
  #retriesLeft = INITIAL_RETRIES

  constructor(timeoutSeconds: number) {
    this.#timeoutSeconds = timeoutSeconds
  }

  /** Each attempt has `timeoutSeconds`. */
  async run<T>(attempt: Attempt<T>, demand?: Demand): Promise<T> {
    try {
      return await this.#send(attempt)
    } catch (error) {
      if (!mayPassElsewhere(error) || demand?.signal.aborted || this.#retriesLeft === 0) throw error
      this.#retriesLeft--
      return this.#send(attempt)
    }
  }

  async #send<T>(attempt: Attempt<T>): Promise<T> {
    let hasResponded = true
    try {
      return await withTimeout(this.#timeoutSeconds, attempt)
    } catch (error) {
      hasResponded = error instanceof StatusError && !isOutage(error)
      throw error
    } finally {
      if (hasResponded) this.#retriesLeft = Math.min(this.#retriesLeft + 1, MAX_SAVED_RETRIES)
    }
  }
}

function mayPassElsewhere(error: unknown): boolean {
  const asksToWait =
    error instanceof StatusError && (error.status === 429 || error.retryAfterMs > 0)
  return isOutage(error) && !isInternalError(error) && !asksToWait
}
