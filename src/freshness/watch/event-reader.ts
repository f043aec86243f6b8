import { unescape } from 'node:querystring'
import type { Realm } from '../../keycloak/realms/realm.js'
import { affectedByAdminEvent } from './admin-events.js'
import type { AdminSession } from './admin-session.js'
import { affectsAnything, type Affected } from './affected-tokens.js'
import { openEventFeed, type EventFeed, type KeycloakEvent } from './event-feed.js'
import { EventFeedError } from './event-settings.js'
import { affectedByUserEvent } from './user-events.js'

/**
 * Keycloak timestamps an event before storing it, so events can appear out of order. Each read
 * overlaps the previous read by this much.
 */
const OVERLAP_MS = 10_000
/**
 * The plugin cannot read the retention time of admin events. After a gap longer than this, it
 * assumes that some events have expired unread.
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

export interface Changes {
  /**
   * The ids, usernames and markers that the new events are about, or `'everyone'` (see
   * affected-tokens.ts).
   */
  readonly affected: Affected
  /**
   * Tokens issued up to this time are affected. It is the time on Keycloak's clock when the events
   * were read. The events' own time would be too early, because a token issued just after an event
   * can still contain the old data.
   */
  readonly issuedUpToMs: number
}

/**
 * Reads one realm's events, continuing from the previous read. If events may have been missed, it
 * reports every token as affected.
 */
export class EventReader {
  readonly #session: AdminSession
  /**
   * Where the next read continues, as a time on Keycloak's clock. `undefined` if there is no read
   * to continue from.
   */
  #readUpToMs: number | undefined
  /** The event ids of the previous read, so that events in the overlap are not reported twice. */
  #seenIds = new Set<unknown>()

  constructor(session: AdminSession) {
    this.#session = session
  }

  /**
   * Returns the changes since the last successful call. `intervalMs` is the usual time between two
   * calls. Calls may overlap.
   */
  async readChanges(realm: Realm, intervalMs: number): Promise<Changes> {
    try {
      return await this.#session.use(realm, async (api) =>
        this.#read(await openEventFeed(api), realmNameOf(realm), intervalMs),
      )
    } catch (error) {
      // The realm is not saving the required events. They are lost, so the next read has a gap.
      if (error instanceof EventFeedError && error.code === 'events_off') {
        this.#readUpToMs = undefined
      }
      throw error
    }
  }

  /** Frees memory. The next read then reports the events in the overlap again. */
  clearSeenIds(): void {
    this.#seenIds.clear()
  }

  async #read(
    { clock, retentionMs, read }: EventFeed,
    realmName: string,
    intervalMs: number,
  ): Promise<Changes> {
    const nowMs = clock.earliestNowMs()
    const gapMs = clock.latestNowMs() - (this.#readUpToMs ?? -Infinity)
    const canResume =
      gapMs > -CLOCK_TOLERANCE_MS && gapMs < Math.min(MAX_GAP_MS + intervalMs, retentionMs)
    const resumeAtMs = canResume ? this.#readUpToMs : undefined
    const unreadFromMs = Math.min(resumeAtMs ?? nowMs, nowMs)
    const [adminBatch, userBatch] = await read(unreadFromMs - OVERLAP_MS, unreadFromMs)

    const isNew = ({ id }: KeycloakEvent): boolean => id === undefined || !this.#seenIds.has(id)
    const changes = [
      ...adminBatch.events.filter(isNew).map(affectedByAdminEvent),
      ...userBatch.events.filter(isNew).map((event) => affectedByUserEvent(event, realmName)),
    ]
    const hasGap = resumeAtMs === undefined || !adminBatch.isComplete || !userBatch.isComplete
    if (changes.some(affectsAnything)) {
      await new Promise((resolve) => setTimeout(resolve, SETTLE_MS))
    }
    const events = [...adminBatch.events, ...userBatch.events]
    this.#seenIds = new Set(events.map(({ id }) => id))
    this.#readUpToMs = nowMs
    return {
      affected: hasGap || changes.includes('everyone') ? 'everyone' : changes.flat(),
      issuedUpToMs: events.reduce(
        (latestMs, { time }) => Math.max(latestMs, time),
        clock.latestNowMs(),
      ),
    }
  }
}

/** The realm's name is the last segment of its URL. */
const realmNameOf = ({ keys }: Realm): string =>
  unescape(keys.address.internalUrl.replace(/.*\//, ''))
