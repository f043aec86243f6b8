import pLimit from 'p-limit'
import type { PauseDetector } from '../../lib/pause-detector.js'
import type { Warnings } from '../../warnings.js'

/** The time allowed for one poll. A change takes effect within `everySeconds` plus this time. */
export const POLL_ALLOWANCE_MS = 1000
const MAX_HEALTHY_POLLS = 500
/**
 * Failing or slow realms have a separate concurrency limit, so that they cannot delay the polls of
 * healthy realms.
 */
const MAX_UNHEALTHY_POLLS = 500

/** Limits the number of polls in flight, and warns when that limit makes a poll late. */
export class PollLimiter {
  readonly #pauses: PauseDetector
  readonly #warnings: Warnings
  readonly #healthyPolls = pLimit(MAX_HEALTHY_POLLS)
  readonly #unhealthyPolls = pLimit(MAX_UNHEALTHY_POLLS)

  constructor(pauses: PauseDetector, warnings: Warnings) {
    this.#pauses = pauses
    this.#warnings = warnings
  }

  async run<T>(poll: () => Promise<T>, isUnhealthy: boolean): Promise<T> {
    if (isUnhealthy) return this.#unhealthyPolls(poll)
    const mustQueue =
      this.#healthyPolls.activeCount + this.#healthyPolls.pendingCount >= MAX_HEALTHY_POLLS
    const dueAtMs = performance.now()
    const pauseCount = this.#pauses.count()
    const result = await this.#healthyPolls(poll)
    if (
      mustQueue &&
      performance.now() - dueAtMs > POLL_ALLOWANCE_MS &&
      this.#pauses.count() === pauseCount
    ) {
      this.#warnings.add({
        code: 'REALMGATE_WATCH_LATE',
        message: `More than ${MAX_HEALTHY_POLLS} realms are due for a poll at the same time, so a change can take longer to take effect than the watch option promises`,
        fix: 'Raise watch.everySeconds, spread the tenants over more replicas, or reduce the response time of Keycloak.',
      })
    }
    return result
  }
}
