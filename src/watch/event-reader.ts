import type { Realm } from '../keycloak/realm.js'
import type { EventFeed, KeycloakEvent, OpenFeed } from './event-feed.js'
import { FeedFault } from './event-settings.js'
import { namedByAdminEvent, namedByUserEvent, type Named } from './meaning.js'

/** An event gets its time before it is stored, so events appear out of order. Each read goes back this far. */
const OVERLAP_MS = 10_000
/** We cannot see how long admin events are kept. After a longer gap, some may be gone. */
const MAX_GAP_MS = 300_000
const CLOCK_SLACK_MS = 2000
/** Keycloak clears its caches just after it stores an event. An answer from in between would be old, and we would keep it. */
const SETTLE_MS = 100

export interface News {
  readonly named: Named
  /** Keycloak's time when we learnt of it. A token from after the event's own time may still hold what was there before. */
  readonly untilMs: number
}

/** Follows one realm's events without a gap, and says so where it could not. */
export class EventReader {
  readonly #feed: EventFeed
  /** On Keycloak's clock. */
  #readUpToMs: number | undefined
  /** The ids of the last read. */
  #known = new Set<unknown>()

  constructor(feed: EventFeed) {
    this.#feed = feed
  }

  /** What has happened since the last call that succeeded. `pauseMs` is the usual time between two. Calls may overlap. */
  async next(realm: Realm, pauseMs: number): Promise<News> {
    try {
      return await this.#feed.use(realm, (feed) => this.#read(feed, pauseMs))
    } catch (error) {
      if (error instanceof FeedFault && error.code === 'events_off') this.#readUpToMs = undefined
      throw error
    }
  }

  /** Frees the ids. Those of the overlap then count once more. */
  rest(): void {
    this.#known.clear()
  }

  async #read({ clock, keptMs, read }: OpenFeed, pauseMs: number): Promise<News> {
    const nowMs = clock.earliestNowMs()
    const gapMs = clock.latestNowMs() - (this.#readUpToMs ?? -Infinity)
    const resumeAtMs = gapMs > -CLOCK_SLACK_MS && gapMs < Math.min(MAX_GAP_MS + pauseMs, keptMs) ? this.#readUpToMs : undefined
    const events = await read(Math.min(resumeAtMs ?? nowMs, nowMs) - OVERLAP_MS)

    const { admin = [], user = [] } = events ?? {}
    const isNew = ({ id }: KeycloakEvent): boolean => id === undefined || !this.#known.has(id)
    const news = [...admin.filter(isNew).map(namedByAdminEvent), ...user.filter(isNew).map(namedByUserEvent)]
    if (news.length > 0) await new Promise((resolve) => setTimeout(resolve, SETTLE_MS))
    const all = [...admin, ...user]
    this.#known = new Set(all.map(({ id }) => id))
    this.#readUpToMs = nowMs
    return {
      named: resumeAtMs === undefined || !events || news.includes('everyone') ? 'everyone' : news.flat(),
      untilMs: all.reduce((latestMs, { time }) => Math.max(latestMs, time), clock.latestNowMs()),
    }
  }
}
