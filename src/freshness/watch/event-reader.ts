import { unescape } from 'node:querystring'
import type { Realm } from '../../keycloak/realms/realm.js'
import { affectedByAdminEvent } from './admin-events.js'
import type { AdminSession } from './admin-session.js'
import type { Affected } from './affected-tokens.js'
import { openEventFeed, type EventFeed, type KeycloakEvent } from './event-feed.js'
import { EventFeedError } from './event-settings.js'
import { affectedByUserEvent } from './user-events.js'

/** An event gets its time before it is stored, so events appear out of order. Each read goes back this far. */
const OVERLAP_MS = 10_000
/** We cannot see how long admin events are kept. After a longer gap, some may be gone. */
const MAX_GAP_MS = 300_000
const CLOCK_SLACK_MS = 2000
/** Keycloak clears its caches just after it stores an event. An answer from in between would be stale, and we would cache it. */
const SETTLE_MS = 100

export interface Changes {
  readonly affected: Affected
  /** Keycloak's time when we learnt of them. A token from after the event's own time may still hold what was there before. */
  readonly untilMs: number
}

/** Follows one realm's events without a gap. Where it could not, everyone is affected. */
export class EventReader {
  readonly #session: AdminSession
  /** On Keycloak's clock. */
  #readUpToMs: number | undefined
  /** The ids of the last read. */
  #seenIds = new Set<unknown>()

  constructor(session: AdminSession) {
    this.#session = session
  }

  /** What has happened since the last call that succeeded. `intervalMs` is the usual time between two calls. Calls may overlap. */
  async next(realm: Realm, intervalMs: number): Promise<Changes> {
    try {
      return await this.#session.use(realm, async (api) =>
        this.#read(await openEventFeed(api), nameOf(realm), intervalMs),
      )
    } catch (error) {
      if (error instanceof EventFeedError && error.code === 'events_off')
        this.#readUpToMs = undefined
      throw error
    }
  }

  /** Frees memory. The events of the overlap then count once more. */
  clearSeenIds(): void {
    this.#seenIds.clear()
  }

  async #read(
    { clock, keptMs, read }: EventFeed,
    realmName: string,
    intervalMs: number,
  ): Promise<Changes> {
    const nowMs = clock.earliestNowMs()
    const gapMs = clock.latestNowMs() - (this.#readUpToMs ?? -Infinity)
    const resumeAtMs =
      gapMs > -CLOCK_SLACK_MS && gapMs < Math.min(MAX_GAP_MS + intervalMs, keptMs)
        ? this.#readUpToMs
        : undefined
    const newFromMs = Math.min(resumeAtMs ?? nowMs, nowMs)
    const [admin, user] = await read(newFromMs - OVERLAP_MS, newFromMs)

    const isNew = ({ id }: KeycloakEvent): boolean => id === undefined || !this.#seenIds.has(id)
    const changes = [
      ...admin.events.filter(isNew).map(affectedByAdminEvent),
      ...user.events.filter(isNew).map((event) => affectedByUserEvent(event, realmName)),
    ]
    const hasGap = resumeAtMs === undefined || !admin.isComplete || !user.isComplete
    if (changes.some((affected) => affected.length > 0))
      await new Promise((resolve) => setTimeout(resolve, SETTLE_MS))
    const all = [...admin.events, ...user.events]
    this.#seenIds = new Set(all.map(({ id }) => id))
    this.#readUpToMs = nowMs
    return {
      affected: hasGap || changes.includes('everyone') ? 'everyone' : changes.flat(),
      untilMs: all.reduce((latestMs, { time }) => Math.max(latestMs, time), clock.latestNowMs()),
    }
  }
}

/** The last segment of the realm's URL. */
const nameOf = ({ keys }: Realm): string => unescape(keys.address.internalUrl.replace(/.*\//, ''))
