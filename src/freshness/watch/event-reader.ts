import type { Realm } from '../../keycloak/realms/realm.js'
import { realmNameOf } from '../../lib/url.js'
import type { AdminSession } from './admin-session.js'
import { affectsAnything, type Affected } from './affected-tokens.js'
import { EventFeed, type SavedEvent } from './event-feed.js'
import { EventFeedError } from './event-settings.js'

/**
 * Keycloak timestamps an event before storing it, so events can appear out of order. Each read
 * overlaps the previous read by this much.
 */
const OVERLAP_MS = 10_000
/**
 * No read goes back further than this. It is Keycloak's default lifespan of an access token, and
 * the plugin cannot read for how long admin events are retained.
 */
const MAX_GAP_MS = 300_000
/**
 * If Keycloak's clock has gone back by more than this, a read cannot continue from the previous
 * read.
 */
const CLOCK_TOLERANCE_MS = 2000
/**
 * How long to wait before reporting new events. Keycloak clears its caches just after it stores an
 * event, so an introspection in between would return a stale result, which would then be cached.
 */
const SETTLE_MS = 100

export interface Change {
  readonly affected: Affected
  /**
   * Tokens issued up to this time, on Keycloak's clock, are affected. An event's own time would be
   * too early, because a token issued just after an event can still contain the old data.
   */
  readonly issuedUpToMs: number
}

interface Read {
  readonly events: readonly SavedEvent[]
  /** Tokens issued up to this time may be affected by events that were not read. */
  readonly unknownUpToMs: number
}

/** Reads one realm's events, continuing from the previous read. */
export class EventReader {
  readonly #session: AdminSession
  /** Where the next read continues, on Keycloak's clock. */
  #readUpToMs = -Infinity
  /** Whether the realm was seen not to save events since the last read. */
  #hasLostEvents = false
  /** The event ids of the previous read, so that events in the overlap are not reported twice. */
  #seenIds = new Set<unknown>()
  /** The read of the last five minutes, while it runs. It never rejects. */
  #historyRead: Promise<unknown> | undefined

  constructor(session: AdminSession) {
    this.#session = session
  }

  /**
   * Returns the changes since the last successful call, oldest first. `intervalMs` is the usual
   * time between two calls. Calls may overlap.
   */
  async readChanges(realm: Realm, intervalMs: number): Promise<Change[]> {
    try {
      return await this.#session.use(realm, async (api) => {
        const feed = await EventFeed.open(api, realmNameOf(realm.keys.address.internalUrl))
        while (this.#historyRead) await this.#historyRead
        return this.#read(feed, intervalMs)
      })
    } catch (error) {
      if (error instanceof EventFeedError && error.code === 'events_off') this.#hasLostEvents = true
      throw error
    }
  }

  /** Frees memory. The next read then reports the events in the overlap again. */
  clearSeenIds(): void {
    this.#seenIds.clear()
  }

  async #read(feed: EventFeed, intervalMs: number): Promise<Change[]> {
    const nowMs = feed.clock.earliestNowMs()
    const gapMs = feed.clock.latestNowMs() - this.#readUpToMs
    if (this.#hasLostEvents || gapMs <= -CLOCK_TOLERANCE_MS) {
      const { events } = await readSince(feed, nowMs)
      this.#hasLostEvents = false
      return this.#report(feed, nowMs, { events, unknownUpToMs: Infinity })
    }
    if (gapMs < Math.min(MAX_GAP_MS + intervalMs, feed.retentionMs)) {
      return this.#report(feed, nowMs, await readSince(feed, Math.min(this.#readUpToMs, nowMs)))
    }
    const changes = readHistory(feed, nowMs).then((read) => this.#report(feed, nowMs, read, true))
    this.#historyRead = changes.catch(() => undefined).then(() => (this.#historyRead = undefined))
    return changes
  }

  async #report(
    { clock }: EventFeed,
    readAtMs: number,
    { events, unknownUpToMs }: Read,
    isHistory = false,
  ): Promise<Change[]> {
    const newEvents = events.filter(
      ({ id, affected }) =>
        affectsAnything(affected) && (id === undefined || !this.#seenIds.has(id)),
    )
    if (newEvents.length > 0) await new Promise((resolve) => setTimeout(resolve, SETTLE_MS))
    this.#seenIds = new Set(events.map(({ id }) => id))
    this.#readUpToMs = readAtMs
    const nowMs = events.reduce((max, { timeMs }) => Math.max(max, timeMs), clock.latestNowMs())
    const changes: Change[] = newEvents.map(({ affected, timeMs }) => ({
      affected,
      issuedUpToMs: isHistory ? Math.min(timeMs + OVERLAP_MS, nowMs) : nowMs,
    }))
    if (unknownUpToMs > -Infinity) {
      changes.push({ affected: 'everyone', issuedUpToMs: Math.min(unknownUpToMs, nowMs) })
    }
    changes.push({ affected: [], issuedUpToMs: nowMs })
    return changes.sort((one, other) => one.issuedUpToMs - other.issuedUpToMs)
  }
}

async function readSince(feed: EventFeed, unreadFromMs: number): Promise<Read> {
  const fromMs = unreadFromMs - OVERLAP_MS
  const [admin, user] = await Promise.all([
    feed.adminEventsSince(fromMs),
    feed.newUserEvents(fromMs, unreadFromMs),
  ])
  return {
    events: [...admin.events, ...user.events],
    unknownUpToMs: admin.isComplete && user.isComplete ? -Infinity : Infinity,
  }
}

/**
 * Reads the last five minutes, when there is no earlier read to continue from. Nobody was watching,
 * so events may have been cleared, have expired or have been switched off, and none of that leaves a
 * trace. The events therefore vouch for a token only if one of each kind is older than it.
 */
async function readHistory(feed: EventFeed, nowMs: number): Promise<Read> {
  const startMs = nowMs - MAX_GAP_MS
  const fromMs = startMs - OVERLAP_MS
  const [admin, user] = await Promise.all([
    feed.adminEventsSince(fromMs),
    feed.userEventsSince(fromMs),
  ])
  // These are read last, so that they also show events that were cleared during the reads above.
  const [earlierAdminEvent, oldestUserEvent] = await Promise.all([
    feed.lastAdminEventBefore(fromMs),
    feed.oldestUserEvent(),
  ])
  // Switching events off saves one last event, and switching them on may save none. So only the
  // next event shows that they are on.
  const adminEvents = [...(earlierAdminEvent ? [earlierAdminEvent] : []), ...admin.events]
  const firstAdminEvent =
    adminEvents[adminEvents.findLastIndex((event) => event.maySwitchEventsOff) + 1]
  return {
    events: [...admin.events, ...user.events],
    unknownUpToMs:
      admin.isComplete && user.isComplete && firstAdminEvent && oldestUserEvent
        ? Math.max(startMs, firstAdminEvent.timeMs, oldestUserEvent.timeMs)
        : Infinity,
  }
}
