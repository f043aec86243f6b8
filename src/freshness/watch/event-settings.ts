import type { Json } from '../../lib/json.js'
import { REQUIRED_TYPES } from './user-events.js'

/** From Keycloak 26.8.2 on, the admin API answers 401 to a token without this built-in client scope. */
export const ADMIN_SCOPE = 'kc-admin-api'

/** Keycloak answers, but its events will not tell us all. `code` is that of `realmgate check`. */
export class EventFeedError extends Error {
  readonly code: 'events_off' | 'view_events_missing' | 'admin_scope_missing' | 'events_unreadable'
  readonly hint: string

  constructor(code: EventFeedError['code'], message: string, hint: string) {
    super(message)
    this.code = code
    this.hint = hint
  }
}

/** Those of `types` that the realm does not save. With no list, Keycloak saves its default types, and all of ours are among them. */
export function unsavedTypes(
  { enabledEventTypes: saved }: Json,
  types: readonly string[],
): string[] {
  return Array.isArray(saved) && saved.length > 0
    ? types.filter((type) => !saved.includes(type))
    : []
}

/** For the answer of `events/config`, and for a realm file, which has the same fields. */
export function checkEventSettings(settings: Json): EventFeedError | undefined {
  const { adminEventsEnabled, eventsEnabled } = settings
  const unsaved = unsavedTypes(settings, REQUIRED_TYPES).join(', ')
  const faults = [
    adminEventsEnabled !== true && [
      'admin events',
      'Admin events settings, switch on "Save events" (adminEventsEnabled)',
    ],
    eventsEnabled !== true && [
      'user events',
      'User events settings, switch on "Save events" (eventsEnabled)',
    ],
    unsaved !== '' && [
      `user events of type ${unsaved}`,
      `User events settings > Add saved types, add ${unsaved} (enabledEventTypes). If they are not offered, Keycloak must be upgraded to 26.2 or newer`,
    ],
  ].filter((fault) => fault !== false)
  if (faults.length === 0) return undefined
  return new EventFeedError(
    'events_off',
    `The realm does not save ${faults.map(([what]) => what).join(' or ')}`,
    faults.map(([, fix]) => `Under Realm settings > Events > ${fix}.`).join(' '),
  )
}

export const viewEventsMissing = (clientId: string, how: string): EventFeedError =>
  new EventFeedError(
    'view_events_missing',
    `The client ${clientId} may not read the realm's events: ${how}`,
    `Under Clients > ${clientId}, switch on "Service account roles", and on that tab assign view-events of realm-management. Without "Full scope allowed", also add that role under Client scopes > its dedicated scope > Scope.`,
  )

export const adminScopeFix = (clientId: string): string =>
  `Keycloak 26.8.2 and newer need the client scope ${ADMIN_SCOPE}. Add it under Clients > ${clientId} > Client scopes, as Default or Optional.`

/** An older Keycloak answers 401 when the token's issuer is not the one that its admin API expects. */
export const adminScopeMissing = (
  clientId: string,
  how: string,
  otherCause = 'With an older one, check KC_HOSTNAME.',
): EventFeedError =>
  new EventFeedError(
    'admin_scope_missing',
    `The admin API refuses the token of the client ${clientId}: ${how}`,
    `${adminScopeFix(clientId)} ${otherCause}`,
  )

export const eventsUnreadable = (message: string): EventFeedError =>
  new EventFeedError(
    'events_unreadable',
    message,
    'This server must reach /admin/realms/ at internalUrl, through any proxy, and Keycloak must be 26.2 or newer.',
  )
