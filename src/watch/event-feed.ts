import { adminUrlOf, type KeycloakSettings } from '../keycloak/options.js'
import type { Realm } from '../keycloak/realm.js'
import { CallError, callForJson, StatusError } from '../keycloak/transport.js'
import { isObject, isTime, type Json } from '../lib/json.js'
import { messageOf, show } from '../lib/show.js'
import { withTimeoutAndRetry } from '../lib/time-limit.js'
import { faultInEventSettings, FeedFault, viewEventsMissing } from './event-settings.js'
import { USER_EVENT_TYPES } from './meaning.js'
import { fetchServiceToken, type ServiceToken } from './service-token.js'

const PAGE_SIZE = 500
const MAX_PAGES = 20
/** With "Include representation", an admin event holds the whole of what was saved. */
const MAX_PAGE_BYTES = 16 * 1024 * 1024

const TOO_LARGE = Symbol('too large')

export type KeycloakEvent = Json & { readonly time: number }

/** The feed, at a moment when it was found to be on. */
export interface OpenFeed {
  readonly clock: Pick<ServiceToken, 'earliestNowMs' | 'latestNowMs'>
  /** How long the realm keeps user events. */
  readonly keptMs: number
  /** `undefined` if there are too many to read. */
  readonly read: (fromMs: number) => Promise<{ admin: KeycloakEvent[]; user: KeycloakEvent[] } | undefined>
}

const isEvent = (item: unknown): item is KeycloakEvent => isObject(item) && isTime(item.time)

/** Keycloak's events API for one realm. It throws a `FeedFault` where the set-up is at fault; any other error is an outage. */
export class EventFeed {
  readonly #settings: KeycloakSettings
  #token: ServiceToken | undefined

  constructor(settings: KeycloakSettings) {
    this.#settings = settings
  }

  /** Runs `work` on the feed, and perhaps once more with a new token. */
  async use<T>(realm: Realm, work: (feed: OpenFeed) => Promise<T>): Promise<T> {
    const kept = this.#token
    try {
      if (kept && !kept.isDue()) return await work(await this.#open(realm, kept))
    } catch (error) {
      // "Sign out all" ends our token too, and a proxy may answer for a Keycloak that is away. Only a new token can show a fault.
      if (!(error instanceof FeedFault) || error.code === 'events_off') throw error
    }
    this.#token = undefined
    return work(await this.#open(realm, await this.#signIn(realm)))
  }

  /** Events that are off look like none at all, so the settings are read each time. */
  async #open(realm: Realm, token: ServiceToken): Promise<OpenFeed> {
    const settings = await this.#get(realm, token, 'events/config')
    if (!isObject(settings)) throw unreadable('The events API did not answer with its settings')
    this.#token = token
    const fault = faultInEventSettings(settings)
    if (fault) throw fault
    const { eventsExpiration } = settings
    return {
      clock: token,
      keptMs: isTime(eventsExpiration) && eventsExpiration > 0 ? eventsExpiration * 1000 : Infinity,
      read: async (fromMs) => {
        const types = USER_EVENT_TYPES.map((type) => `type=${type}&`).join('')
        const [admin, user] = await Promise.all(
          ['admin-events?', `events?${types}`].map((path) => this.#readAll(realm, token, path, fromMs)),
        )
        return admin && user && { admin, user }
      },
    }
  }

  async #signIn(realm: Realm): Promise<ServiceToken> {
    const { timeoutSeconds, fetch } = this.#settings
    try {
      return await withTimeoutAndRetry(timeoutSeconds, (signal) => fetchServiceToken(realm, fetch, signal))
    } catch (error) {
      if (error instanceof StatusError && error.oauthError === 'Realm does not exist')
        throw new FeedFault('events_unreadable', error.message, error.hint)
      if (!(error instanceof StatusError && [400, 401, 403].includes(error.status))) throw error
      if (/service account/i.test(error.message)) throw viewEventsMissing(clientOf(realm), 'it has no service account')
      const hint = `Check introspection.clientSecret, and that ${clientOf(realm)} is a confidential client with a service account.`
      throw new FeedFault('events_unreadable', error.message, hint)
    }
  }

  /** Each page starts at the time of the last event, not at an offset, which an event that is stored late would shift. */
  async #readAll(realm: Realm, token: ServiceToken, path: string, fromMs: number): Promise<KeycloakEvent[] | undefined> {
    const events: KeycloakEvent[] = []
    for (let pages = 0, dateFrom = Math.floor(fromMs); pages < MAX_PAGES; pages++) {
      const page = await this.#get(realm, token, `${path}dateFrom=${dateFrom}&direction=asc&max=${PAGE_SIZE}`)
      if (page === TOO_LARGE) return undefined
      if (!Array.isArray(page) || !page.every(isEvent)) throw unreadable('The events API did not answer with a list of events')
      events.push(...page)
      if (page.length < PAGE_SIZE) return events
      const [firstMs = 0, lastMs = 0] = [page[0]?.time, page.at(-1)?.time]
      if (lastMs <= firstMs) return undefined
      dateFrom = lastMs
    }
    return undefined
  }

  async #get(realm: Realm, token: ServiceToken, path: string): Promise<unknown> {
    const { timeoutSeconds, fetch } = this.#settings
    const url = `${adminUrlOf(realm.keys.address.internalUrl)}/${path}`
    const headers = { authorization: `Bearer ${token.text}` }
    try {
      return await withTimeoutAndRetry(timeoutSeconds, (signal) => callForJson(fetch, url, { headers, signal }, MAX_PAGE_BYTES))
    } catch (error) {
      if (error instanceof CallError && error.kind === 'size') return TOO_LARGE
      const status = error instanceof StatusError ? error.status : undefined
      if (status === 403) throw viewEventsMissing(clientOf(realm), messageOf(error))
      const isOutage = status === undefined ? !(error instanceof CallError) || error.kind === 'network' : status >= 500 || status === 429
      throw isOutage ? error : unreadable(messageOf(error))
    }
  }
}

const clientOf = ({ options }: Realm): string => show(options.introspection?.clientId)

const unreadable = (message: string): FeedFault =>
  new FeedFault(
    'events_unreadable',
    message,
    'This server must reach /admin/realms/ at internalUrl, through any proxy, and Keycloak must be 26.2 or newer.',
  )
