// After a start, a sleep or a pause of this process, the events are old although Keycloak may be well. Requests wait for this.
import { MAX_WAIT_IN_TIMEOUTS } from '../../keycloak/scheduler/waiter.js'
import { mayBeDeadSocket } from '../../keycloak/transport.js'
import { withTimeout } from '../../lib/timeout.js'
import { EventFeedError } from './event-settings.js'

const RETRY_MS = 500
/** For failures that no dead connection explains, such as a 502. After a `EventFeedError` every token is introspected anyway. */
const MAX_ATTEMPTS = 3

export interface CatchUpPlan {
  /** Resolves to the failure, if any. */
  readonly poll: () => Promise<unknown>
  /** Whether there is no more reason to poll: another poll has succeeded, or a later catch-up has taken over. */
  readonly isOver: () => boolean
  /** Whether tokens would pass on the old events. If not, they are introspected anyway, and a short wait is enough. */
  readonly isTrusted: boolean
  /** Whether Keycloak was already known to be down. */
  readonly isKnownOutage: boolean
}

/**
 * A failed poll does not count as caught up: it may only have met a dead connection. So polls are retried until one
 * succeeds, or for so long that this is an outage. A request keeps one timeout for its re-check. This never rejects.
 */
export async function catchUp(
  { poll, isOver, isTrusted, isKnownOutage }: CatchUpPlan,
  timeoutSeconds: number,
): Promise<void> {
  const polling = async (signal: AbortSignal): Promise<void> => {
    for (let attempts = 1; !signal.aborted && !isOver(); attempts++) {
      const failure = await poll()
      const isWorthRetrying =
        mayBeDeadSocket(failure) ||
        (failure !== undefined && !(failure instanceof EventFeedError) && attempts < MAX_ATTEMPTS)
      if (!isWorthRetrying || !isTrusted || isKnownOutage || isOver()) return
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS))
    }
  }
  await withTimeout(timeoutSeconds * (isTrusted ? MAX_WAIT_IN_TIMEOUTS - 1 : 1), polling).catch(
    () => undefined,
  )
}
