import pLimit from 'p-limit'
import type { PauseDetector } from '../../lib/pauses.js'
import type { Warnings } from '../../warnings.js'

/** The time that a poll may take. With `everySeconds`, it makes the window within which a change counts. */
export const POLL_ALLOWANCE_MS = 1000
const MAX_POLLS = 500
/** Polls of realms that are failing or slow have a limit of their own, so that they cannot delay the polls of healthy ones. */
const MAX_TROUBLED_POLLS = 500

/** Bounds the polls that are under way, and warns when that bound makes one late. */
export class PollLimiter {
  readonly #pauses: PauseDetector
  readonly #warnings: Warnings
  readonly #polls = pLimit(MAX_POLLS)
  readonly #troubledPolls = pLimit(MAX_TROUBLED_POLLS)

  constructor(pauses: PauseDetector, warnings: Warnings) {
    this.#pauses = pauses
    this.#warnings = warnings
  }

  async run<T>(poll: () => Promise<T>, isTroubled: boolean): Promise<T> {
    if (isTroubled) return this.#troubledPolls(poll)
    const mustQueue = this.#polls.activeCount + this.#polls.pendingCount >= MAX_POLLS
    const [dueAtMs, pauseCount] = [performance.now(), this.#pauses.count()]
    const result = await this.#polls(poll)
    if (
      mustQueue &&
      performance.now() - dueAtMs > POLL_ALLOWANCE_MS &&
      this.#pauses.count() === pauseCount
    ) {
      this.#warnings.add({
        code: 'REALMGATE_WATCH_LATE',
        message: `More than ${MAX_POLLS} realms are due for a poll at once, so a change can take longer to count than watch promises`,
        fix: 'Raise watch.everySeconds, spread the tenants over more replicas, or make Keycloak answer faster.',
      })
    }
    return result
  }
}
