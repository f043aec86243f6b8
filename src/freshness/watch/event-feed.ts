import type { ServiceToken } from '../../keycloak/service-token.js'
import { isObject, isFiniteNumber, type Json } from '../../lib/json.js'
import { TOO_LARGE, type AdminApi } from './admin-session.js'
import { eventsUnreadable, checkEventSettings } from './event-settings.js'
import { OPTIONAL_TYPES, REQUIRED_TYPES, RESTART } from './user-events.js'

const PAGE_SIZE = 500
const MAX_PAGES = 20
/** Strangers can cause these events, so their number must not slow a poll down. */
const MAX_RESTART_PAGES = 2

export type KeycloakEvent = Json & { readonly time: number }

interface Events {
  readonly events: KeycloakEvent[]
  /** False if there were too many to read. */
  readonly isComplete: boolean
}

/** Keycloak's events API for one realm, at a moment when the events were found to be on. */
export interface EventFeed {
  readonly clock: Pick<ServiceToken, 'earliestNowMs' | 'latestNowMs'>
  /** How long the realm keeps user events. */
  readonly keptMs: number
  /** `newFromMs` is where the events that no earlier poll has read are likely to start. */
  readonly read: (fromMs: number, newFromMs: number) => Promise<[admin: Events, user: Events]>
}

const isEvent = (item: unknown): item is KeycloakEvent =>
  isObject(item) && isFiniteNumber(item.time)

const userEventsPath = (types: readonly string[]): string =>
  `events?${types.map((type) => `type=${type}&`).join('')}`

/** Events that are off look like none at all, so the settings are read each time. */
export async function openEventFeed(api: AdminApi): Promise<EventFeed> {
  const settings = await api.get('events/config')
  if (!isObject(settings)) throw eventsUnreadable('The events API did not answer with its settings')
  const fault = checkEventSettings(settings)
  if (fault) throw fault
  const { eventsExpiration } = settings
  return {
    clock: api.token,
    keptMs:
      isFiniteNumber(eventsExpiration) && eventsExpiration > 0 ? eventsExpiration * 1000 : Infinity,
    read: (fromMs, newFromMs) =>
      Promise.all([
        readPages(api, 'admin-events?', fromMs, MAX_PAGES),
        readUserEvents(api, fromMs, newFromMs),
      ]),
  }
}

/** One query is enough unless its page is full. Restarted logins are then read apart, so that a flood of them hides no other event. */
async function readUserEvents(api: AdminApi, fromMs: number, newFromMs: number): Promise<Events> {
  const types = [...REQUIRED_TYPES, ...OPTIONAL_TYPES]
  const firstPage = await readPages(api, userEventsPath(types), fromMs, 1)
  if (firstPage.isComplete) return firstPage
  const [others, restarts] = await Promise.all([
    readPages(api, userEventsPath(types.filter((type) => type !== RESTART)), fromMs, MAX_PAGES),
    readPages(api, userEventsPath([RESTART]), newFromMs, MAX_RESTART_PAGES),
  ])
  return {
    events: [firstPage, others, restarts].flatMap(({ events }) => events),
    isComplete: others.isComplete,
  }
}

/** Each page starts at the time of the last event, not at an offset, which an event that is stored late would shift. */
async function readPages(
  api: AdminApi,
  path: string,
  fromMs: number,
  maxPages: number,
): Promise<Events> {
  const events: KeycloakEvent[] = []
  for (let pages = 0, dateFrom = Math.floor(fromMs); pages < maxPages; pages++) {
    const page = await api.get(`${path}dateFrom=${dateFrom}&direction=asc&max=${PAGE_SIZE}`)
    if (page === TOO_LARGE) break
    if (!Array.isArray(page) || !page.every(isEvent))
      throw eventsUnreadable('The events API did not answer with a list of events')
    events.push(...page)
    if (page.length < PAGE_SIZE) return { events, isComplete: true }
    const [firstMs = 0, lastMs = 0] = [page[0]?.time, page.at(-1)?.time]
    if (lastMs <= firstMs) break
    dateFrom = lastMs
  }
  return { events, isComplete: false }
}
