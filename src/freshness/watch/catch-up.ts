// A watch polls one realm's events from Keycloak. It falls behind whenever it does not poll: before
// this process starts, while the process is blocked or suspended, and while the watch sleeps
// because it is idle. Keycloak may be healthy all that time. So requests wait while the watch
// catches up.
import { MAX_WAIT_IN_TIMEOUTS } from '../../keycloak/scheduler/wait-budget.js'
import { mayBeDeadSocket } from '../../keycloak/transport.js'
import { withTimeout } from '../../lib/timeout.js'
import { EventFeedError } from './event-settings.js'

const RETRY_MS = 500
/**
 * The maximum number of polls when they fail with an error such as a 502. The limit does not apply
 * to a failure that may be due to a dead connection. An `EventFeedError` (a configuration problem)
 * is not retried, because that error makes the plugin introspect every token anyway.
 */
const MAX_ATTEMPTS = 3

export interface CatchUpPlan {
  /** Resolves to the poll's error, or to `undefined` on success. */
  readonly poll: () => Promise<unknown>
  /** Whether polling can stop, because a poll has succeeded or a later catch-up has taken over. */
  readonly isFinished: () => boolean
  /**
   * Whether tokens would be admitted based on the events read so far. If not, every token is
   * introspected anyway, so a short wait is enough.
   */
  readonly isTrusted: boolean
  /** Whether Keycloak was known to be down before this catch-up. */
  readonly isKnownOutage: boolean
}

/**
 * Polls until a poll succeeds, or until the failures have lasted long enough to count as an outage.
 * One failed poll is not enough, because it may only have used a dead pooled connection. Never
 * rejects.
 */
export async function catchUp(
  { poll, isFinished, isTrusted, isKnownOutage }: CatchUpPlan,
  timeoutSeconds: number,
): Promise<void> {
  const pollWithRetries = async (signal: AbortSignal): Promise<void> => {
    for (let attempt = 1; !signal.aborted && !isFinished(); attempt++) {
      const failure = await poll()
      const isWorthRetrying =
        mayBeDeadSocket(failure) ||
        (failure !== undefined && !(failure instanceof EventFeedError) && attempt < MAX_ATTEMPTS)
      if (!isWorthRetrying || !isTrusted || isKnownOutage || isFinished()) return
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS))
    }
  }
  // A request may wait for Keycloak for `MAX_WAIT_IN_TIMEOUTS` timeouts in total. Leave one timeout
  // unused, because the request's token may need an introspection afterwards.
  const maxWaitSeconds = timeoutSeconds * (isTrusted ? MAX_WAIT_IN_TIMEOUTS - 1 : 1)
  await withTimeout(maxWaitSeconds, pollWithRetries).catch(() => undefined)
}
