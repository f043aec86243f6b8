import { mayBeDeadSocket } from '../../keycloak/transport.js'

/** This many polls in a row have to fail before it counts as an outage. */
export const FAILURES_IN_OUTAGE = 6
/**
 * During a freeze, a NAT may drop the pooled connections, and each attempt uses up one. So it then
 * takes this many timeouts or resets to show that Keycloak itself is down.
 */
const DEAD_SOCKETS_IN_OUTAGE = 128

interface CatchUp {
  /** Only polls that start after this one count. */
  readonly afterPoll: number
  readonly followsFreeze: boolean
  readonly finish: () => void
}

/**
 * A watch falls behind whenever it does not poll: before this process starts, during a pause, and
 * while it sleeps. Keycloak may be healthy all that time. So requests wait until a poll succeeds,
 * or until the failures show an outage.
 */
export class CatchUps {
  /** Resolves when the newest catch-up has finished. `undefined` if it has. */
  pending: Promise<void> | undefined
  /** The failed polls since the last success. */
  failures = 0
  #isOutage = false
  readonly #unfinished = new Set<CatchUp>()

  /** Whether polls are worth repeating sooner than usual. */
  get isUrgent(): boolean {
    return this.pending !== undefined && !this.#isOutage
  }

  /** Requests that wait for an earlier catch-up do not wait for this one. */
  start(afterPoll: number, followsFreeze: boolean): void {
    this.pending = new Promise((finish) =>
      this.#unfinished.add({ afterPoll, followsFreeze, finish }),
    )
  }

  /** `isTrusted` is false if every token is introspected anyway, so that one attempt is enough. */
  recordPoll(poll: number, failure: unknown, isTrusted: boolean): void {
    this.failures = failure === undefined ? 0 : this.failures + 1
    const isInconclusive =
      mayBeDeadSocket(failure) && [...this.#unfinished].some((each) => each.followsFreeze)
    const limit = isInconclusive ? DEAD_SOCKETS_IN_OUTAGE : FAILURES_IN_OUTAGE
    this.#isOutage = this.failures > 0 && (this.#isOutage || this.failures >= limit)
    if (failure === undefined || this.#isOutage || !isTrusted) this.finishBefore(poll)
  }

  finishBefore(poll: number): void {
    for (const catchUp of this.#unfinished) {
      if (catchUp.afterPoll >= poll) return
      this.#unfinished.delete(catchUp)
      catchUp.finish()
    }
    this.pending = undefined
  }

  /** What was known about an outage is out of date after a sleep or a freeze. */
  reset(): void {
    this.failures = 0
    this.#isOutage = false
  }
}
