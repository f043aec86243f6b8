// The `watch` option polls a realm's events. This file checks that the realm saves those events,
// and builds the errors for when they cannot be used.
import { ADMIN_SCOPE, watchScopeFix } from '../../keycloak/admin-scopes.js'
import type { Json } from '../../lib/json.js'
import { REQUIRED_TYPES } from './user-events.js'

/**
 * Keycloak is reachable, but a configuration problem makes its events unreadable or incomplete.
 * `code` is the code that `realmgate check` reports for the problem.
 */
export class EventFeedError extends Error {
  readonly code: 'events_off' | 'view_events_missing' | 'admin_scope_missing' | 'events_unreadable'
  readonly hint: string
  /** A 404, which comes from a proxy that blocks the admin API, or that has no backend just now. */
  readonly notFoundError?: Error

  constructor(code: EventFeedError['code'], message: string, hint: string) {
    super(message)
    this.code = code
    this.hint = hint
  }
}

/**
 * Returns the event types among `types` that the realm does not save. A realm without a list saves
 * Keycloak's default types, which include every type that the watch reads.
 */
export function unsavedTypes(
  { enabledEventTypes: savedTypes }: Json,
  types: readonly string[],
): string[] {
  return Array.isArray(savedTypes) && savedTypes.length > 0
    ? types.filter((type) => !savedTypes.includes(type))
    : []
}

/**
 * Returns an error if the realm does not save the events that the watch needs. `settings` is the
 * response of `events/config` or a realm file, which has the same fields.
 */
export function checkEventSettings(settings: Json): EventFeedError | undefined {
  const { adminEventsEnabled, eventsEnabled } = settings
  const unsaved = unsavedTypes(settings, REQUIRED_TYPES).join(', ')
  // Each problem is a pair: what the realm does not save, and the fix. The fix completes the
  // sentence of the hint below.
  const problems = [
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
      `User events settings > Add saved types, add ${unsaved} (enabledEventTypes). If the console does not list these types, upgrade Keycloak to 26.2 or newer`,
    ],
  ].filter((problem) => problem !== false)
  if (problems.length === 0) return undefined
  return new EventFeedError(
    'events_off',
    `The realm does not save ${problems.map(([missing]) => missing).join(' or ')}`,
    problems.map(([, fix]) => `Under Realm settings > Events > ${fix}.`).join(' '),
  )
}

export const viewEventsMissing = (clientId: string, reason: string): EventFeedError =>
  new EventFeedError(
    'view_events_missing',
    `The client ${clientId} may not read the realm's events: ${reason}`,
    `Under Clients > ${clientId}, switch on "Service account roles". On the tab of that name, assign view-events, a role of realm-management. ${watchScopeFix(clientId)}`,
  )

export const adminScopeFix = (clientId: string): string =>
  `Keycloak 26.8.2 and newer need their built-in client scope ${ADMIN_SCOPE}. Add it under Clients > ${clientId} > Client scopes, as Optional. Never create or edit that scope.`

/**
 * `otherCauseHint` is appended to the hint. The default text is for older Keycloak versions. They
 * return 401 when the admin API expects a different issuer than the token has.
 */
export const adminScopeMissing = (
  clientId: string,
  reason: string,
  otherCauseHint = 'With an older Keycloak, check KC_HOSTNAME.',
): EventFeedError =>
  new EventFeedError(
    'admin_scope_missing',
    `The admin API refuses the token of the client ${clientId}: ${reason}`,
    `${adminScopeFix(clientId)} ${otherCauseHint}`,
  )

export const eventsUnreadable = (message: string): EventFeedError =>
  new EventFeedError(
    'events_unreadable',
    message,
    'This server must reach /admin/realms/ at the host of the internalUrl option (by default, the issuer). Check that no proxy blocks that path, and that Keycloak is 26.2 or newer.',
  )
