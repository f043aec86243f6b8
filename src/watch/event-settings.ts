import type { Json } from '../lib/json.js'
import { USER_EVENT_TYPES } from './meaning.js'

/** Keycloak answers, but its events will not tell us all. `code` is that of `realmgate check`. */
export class FeedFault extends Error {
  readonly code: 'events_off' | 'view_events_missing' | 'events_unreadable'
  readonly hint: string

  constructor(code: FeedFault['code'], message: string, hint: string) {
    super(message)
    this.code = code
    this.hint = hint
  }
}

/** For the answer of `events/config`, and for a realm file, which has the same fields. */
export function faultInEventSettings({ adminEventsEnabled, eventsEnabled, enabledEventTypes }: Json): FeedFault | undefined {
  // With no list, Keycloak saves its default types, and ours are among them.
  const saved: unknown[] = Array.isArray(enabledEventTypes) && enabledEventTypes.length > 0 ? enabledEventTypes : USER_EVENT_TYPES
  const unsaved = USER_EVENT_TYPES.filter((type) => !saved.includes(type)).join(', ')
  const faults = [
    adminEventsEnabled !== true && ['admin events', 'Admin events settings, switch on "Save events" (adminEventsEnabled)'],
    eventsEnabled !== true && ['user events', 'User events settings, switch on "Save events" (eventsEnabled)'],
    unsaved !== '' && [
      `user events of type ${unsaved}`,
      `User events settings > Add saved types, add ${unsaved} (enabledEventTypes). If they are not offered, Keycloak must be upgraded to 26.2 or newer`,
    ],
  ].filter((fault) => fault !== false)
  if (faults.length === 0) return undefined
  return new FeedFault(
    'events_off',
    `The realm does not save ${faults.map(([what]) => what).join(' or ')}`,
    faults.map(([, fix]) => `Under Realm settings > Events > ${fix}.`).join(' '),
  )
}

export const viewEventsMissing = (clientId: string, how: string): FeedFault =>
  new FeedFault(
    'view_events_missing',
    `The client ${clientId} may not read the realm's events: ${how}`,
    `Under Clients > ${clientId}, switch on "Service account roles", and on that tab assign view-events of realm-management. Without "Full scope allowed", also add that role under Client scopes > its dedicated scope > Scope.`,
  )
