import pLimit from 'p-limit'
import type { PauseDetector } from '../../lib/pause-detector.js'
import type { Warnings } from '../../warnings.js'

/**
 * The time allowed for one poll. A change in Keycloak takes effect within `watch.everySeconds` plus
 * this time.
 */
export const POLL_ALLOWANCE_MS = 1000
const MAX_HEALTHY_POLLS = 500
/**
 * Failing or slow realms have a separate concurrency limit, so that they cannot delay the polls of
 * healthy realms.
 */
const MAX_UNHEALTHY_POLLS = 500

/**
 * Limits how many polls of Keycloak's events are in flight across all realms, and warns when that
 * limit makes a poll late.
 */
export class PollLimiter {
  readonly #pauseDetector: PauseDetector
  readonly #warnings: Warnings
  readonly #healthyPolls = pLimit(MAX_HEALTHY_POLLS)
  readonly #unhealthyPolls = pLimit(MAX_UNHEALTHY_POLLS)

  constructor(pauseDetector: PauseDetector, warnings: Warnings) {
    this.#pauseDetector = pauseDetector
    this.#warnings = warnings
  }

  async run<T>(poll: () => Promise<T>, isUnhealthy: boolean): Promise<T> {
    if (isUnhealthy) return this.#unhealthyPolls(poll)
    const mustQueue =
      this.#healthyPolls.activeCount + this.#healthyPolls.pendingCount >= MAX_HEALTHY_POLLS
    const dueAtMs = performance.now()
    const pauseCount = this.#pauseDetector.count()
    const result = await this.#healthyPolls(poll)
    // Do not warn if this process was blocked or suspended meanwhile, because the limit may then
    // not be the cause of the delay.
    if (
      mustQueue &&
      performance.now() - dueAtMs > POLL_ALLOWANCE_MS &&
      this.#pauseDetector.count() === pauseCount
    ) {
      this.#warnings.add({
        code: 'REALMGATE_WATCH_LATE',
        message: `More than ${MAX_HEALTHY_POLLS} realms are due for a poll at the same time, so a change can take longer to take effect than the watch option promises`,
        fix: 'Raise the watch.everySeconds option, spread the tenants over more replicas, or reduce the response time of Keycloak.',
      })
    }
    return result
  }
}
