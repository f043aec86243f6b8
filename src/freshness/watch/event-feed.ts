import type { ServiceToken } from '../../keycloak/service-token.js'
import { isObject, isFiniteNumber, type Json } from '../../lib/json.js'
import { TOO_LARGE, type AdminApi } from './admin-session.js'
import { eventsUnreadable, checkEventSettings } from './event-settings.js'
import { OPTIONAL_TYPES, REQUIRED_TYPES, RESTART } from './user-events.js'

const PAGE_SIZE = 500
const MAX_PAGES = 20
/**
 * Unauthenticated callers can cause any number of "Restart login" events. This limit keeps a flood
 * of them from slowing down a poll.
 */
const MAX_RESTART_PAGES = 2

export type KeycloakEvent = Json & { readonly time: number }

interface EventBatch {
  readonly events: KeycloakEvent[]
  /** False if there were too many events to read them all. */
  readonly isComplete: boolean
}

/**
 * One realm's events API, opened for a single poll. Opening it checks that the realm saves events.
 */
export interface EventFeed {
  /** The earliest and the latest time that Keycloak's clock can show now. */
  readonly clock: Pick<ServiceToken, 'earliestNowMs' | 'latestNowMs'>
  /** How long the realm retains user events. */
  readonly retentionMs: number
  /**
   * Reads the events since `fromMs`, which overlaps the previous poll. `unreadFromMs` is the
   * approximate time of the first event that no earlier poll has read.
   */
  readonly read: (
    fromMs: number,
    unreadFromMs: number,
  ) => Promise<[admin: EventBatch, user: EventBatch]>
}

const isEvent = (item: unknown): item is KeycloakEvent =>
  isObject(item) && isFiniteNumber(item.time)

/** The path ends in `?` or `&`, so that `readPages` can append its parameters. */
const userEventsPath = (types: readonly string[]): string =>
  `events?${types.map((type) => `type=${type}&`).join('')}`

/**
 * Opens the feed, or throws if the realm does not save the required events. The event settings are
 * read on every poll, because a realm that does not save events looks the same as a realm where
 * nothing has happened.
 */
export async function openEventFeed(api: AdminApi): Promise<EventFeed> {
  const settings = await api.get('events/config')
  if (!isObject(settings)) {
    throw eventsUnreadable('The events API did not return the event settings')
  }
  const settingsError = checkEventSettings(settings)
  if (settingsError) throw settingsError
  const { eventsExpiration } = settings
  return {
    clock: api.token,
    retentionMs:
      isFiniteNumber(eventsExpiration) && eventsExpiration > 0 ? eventsExpiration * 1000 : Infinity,
    read: (fromMs, unreadFromMs) =>
      Promise.all([
        readPages(api, 'admin-events?', fromMs, MAX_PAGES),
        readUserEvents(api, fromMs, unreadFromMs),
      ]),
  }
}

/**
 * Reads the user events. One query is enough unless its page is full. In that case "Restart login"
 * events are read separately, so that a flood of them cannot hide other events.
 */
async function readUserEvents(
  api: AdminApi,
  fromMs: number,
  unreadFromMs: number,
): Promise<EventBatch> {
  const types = [...REQUIRED_TYPES, ...OPTIONAL_TYPES]
  const firstPage = await readPages(api, userEventsPath(types), fromMs, 1)
  if (firstPage.isComplete) return firstPage
  const [otherEvents, restartEvents] = await Promise.all([
    readPages(api, userEventsPath(types.filter((type) => type !== RESTART)), fromMs, MAX_PAGES),
    readPages(api, userEventsPath([RESTART]), unreadFromMs, MAX_RESTART_PAGES),
  ])
  return {
    events: [firstPage, otherEvents, restartEvents].flatMap(({ events }) => events),
    isComplete: otherEvents.isComplete,
  }
}

/**
 * Reads up to `maxPages` pages of events. Each page starts at the time of the previous page's last
 * event. Paging by offset would not work, because an event that is stored late shifts the offsets.
 */
async function readPages(
  api: AdminApi,
  path: string,
  fromMs: number,
  maxPages: number,
): Promise<EventBatch> {
  const events: KeycloakEvent[] = []
  for (let pages = 0, dateFrom = Math.floor(fromMs); pages < maxPages; pages++) {
    const page = await api.get(`${path}dateFrom=${dateFrom}&direction=asc&max=${PAGE_SIZE}`)
    if (page === TOO_LARGE) break
    if (!Array.isArray(page) || !page.every(isEvent)) {
      throw eventsUnreadable('The events API did not return a list of events')
    }
    events.push(...page)
    if (page.length < PAGE_SIZE) return { events, isComplete: true }
    const firstMs = page[0]?.time ?? 0
    const lastMs = page.at(-1)?.time ?? 0
    // If the whole page has one timestamp, the next query would return the same page.
    if (lastMs <= firstMs) break
    dateFrom = lastMs
  }
  return { events, isComplete: false }
}
