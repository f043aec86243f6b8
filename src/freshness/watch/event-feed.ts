import type { ServiceToken } from '../../keycloak/service-session.js'
import { isObject, isFiniteNumber, type Json } from '../../lib/json.js'
import { affectedByAdminEvent, maySwitchEventsOff } from './admin-events.js'
import { TOO_LARGE, type AdminApi } from './admin-session.js'
import type { Affected } from './affected-tokens.js'
import { eventsUnreadable, checkEventSettings } from './event-settings.js'
import { affectedByUserEvent, OPTIONAL_TYPES, REQUIRED_TYPES, RESTART } from './user-events.js'

const PAGE_SIZE = 500
const MAX_PAGES = 20
/**
 * Unauthenticated callers can cause any number of "Restart login" events. This limit keeps a flood
 * of them from slowing down a poll.
 */
const MAX_RESTART_PAGES = 2
const ALL_TYPES = [...REQUIRED_TYPES, ...OPTIONAL_TYPES]

/** All that is kept of an event. The event itself may hold a whole client or user. */
export interface SavedEvent {
  readonly id: unknown
  /** On Keycloak's clock. */
  readonly timeMs: number
  readonly affected: Affected
  readonly maySwitchEventsOff?: boolean
}

export interface EventBatch {
  /** Each query's events, oldest first. */
  readonly events: SavedEvent[]
  /** False if there were too many events to read them all. */
  readonly isComplete: boolean
}

type RawEvent = Json & { readonly time: number }

const isEvent = (item: unknown): item is RawEvent => isObject(item) && isFiniteNumber(item.time)

/** One realm's events API, opened for a single poll. */
export class EventFeed {
  /** How long the realm retains user events. */
  readonly retentionMs: number
  readonly #api: AdminApi
  readonly #realmName: string

  /**
   * Throws if the realm does not save the required events. That is checked on every poll, because
   * such a realm looks the same as one where nothing has happened.
   */
  static async open(api: AdminApi, realmName: string): Promise<EventFeed> {
    const settings = await api.get('events/config')
    if (!isObject(settings)) {
      throw eventsUnreadable('The events API did not return the event settings')
    }
    const settingsError = checkEventSettings(settings)
    if (settingsError) throw settingsError
    return new EventFeed(api, realmName, settings)
  }

  private constructor(api: AdminApi, realmName: string, { eventsExpiration: seconds }: Json) {
    this.#api = api
    this.#realmName = realmName
    this.retentionMs = isFiniteNumber(seconds) && seconds > 0 ? seconds * 1000 : Infinity
  }

  /** The earliest and the latest time that Keycloak's clock can show now. */
  get clock(): Pick<ServiceToken, 'earliestNowMs' | 'latestNowMs'> {
    return this.#api.token
  }

  adminEventsSince(fromMs: number): Promise<EventBatch> {
    return this.#readPages('admin-events?', fromMs, MAX_PAGES)
  }

  /**
   * One query is enough unless its page is full. In that case "Restart login" events are read
   * separately, from `unreadFromMs`, so that a flood of them cannot hide other events.
   */
  async newUserEvents(fromMs: number, unreadFromMs: number): Promise<EventBatch> {
    const firstPage = await this.#readPages(userEventsPath(ALL_TYPES), fromMs, 1)
    if (firstPage.isComplete) return firstPage
    const otherTypes = ALL_TYPES.filter((type) => type !== RESTART)
    const [otherEvents, restartEvents] = await Promise.all([
      this.#readPages(userEventsPath(otherTypes), fromMs, MAX_PAGES),
      this.#readPages(userEventsPath([RESTART]), unreadFromMs, MAX_RESTART_PAGES),
    ])
    return {
      events: [firstPage, otherEvents, restartEvents].flatMap(({ events }) => events),
      isComplete: otherEvents.isComplete,
    }
  }

  userEventsSince(fromMs: number): Promise<EventBatch> {
    return this.#readPages(userEventsPath(ALL_TYPES), fromMs, MAX_PAGES)
  }

  async lastAdminEventBefore(timeMs: number): Promise<SavedEvent | undefined> {
    const query = `dateTo=${Math.floor(timeMs)}&direction=desc&max=1`
    return (await this.#readPage('admin-events?', query))?.[0]
  }

  /** It can be of any type. */
  async oldestUserEvent(): Promise<SavedEvent | undefined> {
    return (await this.#readPage(userEventsPath([]), 'direction=asc&max=1'))?.[0]
  }

  /**
   * Each page starts at the time of the previous page's last event. Paging by offset would not
   * work, because an event that is stored late shifts the offsets.
   */
  async #readPages(path: string, fromMs: number, maxPages: number): Promise<EventBatch> {
    const events: SavedEvent[] = []
    for (let pages = 0, dateFrom = Math.floor(fromMs); pages < maxPages; pages++) {
      const page = await this.#readPage(path, `dateFrom=${dateFrom}&direction=asc&max=${PAGE_SIZE}`)
      if (!page) break
      events.push(...page)
      if (page.length < PAGE_SIZE) return { events, isComplete: true }
      const firstMs = page[0]?.timeMs ?? 0
      const lastMs = page.at(-1)?.timeMs ?? 0
      // If the whole page has one timestamp, the next query would return the same page.
      if (lastMs <= firstMs) break
      dateFrom = lastMs
    }
    return { events, isComplete: false }
  }

  /** Returns `undefined` if the page is too large. */
  async #readPage(path: string, query: string): Promise<SavedEvent[] | undefined> {
    const page = await this.#api.get(path + query)
    if (page === TOO_LARGE) return undefined
    if (!Array.isArray(page) || !page.every(isEvent)) {
      throw eventsUnreadable('The events API did not return a list of events')
    }
    return page.map((event) => ({
      id: event.id,
      timeMs: event.time,
      ...(path.startsWith('admin-events')
        ? { affected: affectedByAdminEvent(event), maySwitchEventsOff: maySwitchEventsOff(event) }
        : { affected: affectedByUserEvent(event, this.#realmName) }),
    }))
  }
}

/** The path ends in `?` or `&`, so that more parameters can be appended. */
const userEventsPath = (types: readonly string[]): string =>
  `events?${types.map((type) => `type=${type}&`).join('')}`
