// Lists the user event types that the `watch` option polls from Keycloak, and maps each event to
// its targets. No user event affects the whole realm.
import { isObject, isNonEmptyString, type Json } from '../../lib/json.js'
import { targetOfId, targetOfUsername, targetsOfUser, NO_USERNAME } from './affected-tokens.js'

/**
 * Unless the realm saves these event types, the watch is not trusted, and every token is
 * introspected.
 */
export const REQUIRED_TYPES = [
  'LOGOUT',
  'REVOKE_GRANT',
  'UPDATE_CREDENTIAL',
  'USER_DISABLED_BY_PERMANENT_LOCKOUT',
  'DELETE_ACCOUNT',
]
const IMPERSONATE = 'IMPERSONATE'
/** The "Restart login" event. Anyone can cause any number of these events without an account. */
export const RESTART = 'RESTART_AUTHENTICATION'
/** The watch reads these event types if the realm saves them. */
export const OPTIONAL_TYPES = [IMPERSONATE, RESTART]

export function affectedByUserEvent(
  { type, userId, sessionId, details: rawDetails }: Json,
  realmName: string,
): string[] {
  const details = isObject(rawDetails) ? rawDetails : {}
  if (type === IMPERSONATE) return affectedByImpersonation(details, realmName)
  if (type === RESTART) {
    return isNonEmptyString(userId) ? affectedByRestart(userId, details.username) : []
  }
  const endedTargets = [sessionId, details.token_id].filter(isNonEmptyString).map(targetOfId)
  if (!isNonEmptyString(userId)) return endedTargets
  // A logout ends only the session that it names, and the session id matches that session's tokens.
  // Any other event can also end the user's other sessions. Such an event needs `targetsOfUser`,
  // which matches the user's tokens even if a protocol mapper has replaced their `sub`.
  return type === 'LOGOUT' && isNonEmptyString(sessionId)
    ? [...endedTargets, targetOfId(userId)]
    : [...endedTargets, ...targetsOfUser(userId)]
}

/**
 * Impersonating a user of the same realm ends the impersonator's own session. The event identifies
 * the impersonator only by username. So any token without a username may be the impersonator's.
 */
function affectedByImpersonation(
  { impersonator, impersonator_realm: impersonatorRealm }: Json,
  realmName: string,
): string[] {
  const isFromOtherRealm = isNonEmptyString(impersonatorRealm) && impersonatorRealm !== realmName
  return isNonEmptyString(impersonator) && !isFromOtherRealm
    ? [targetOfUsername(impersonator), NO_USERNAME]
    : []
}

/**
 * Returns the targets of a "Restart login" event. If the event has a `username`, an unauthenticated
 * caller may simply have typed that name. `targetsOfUser` would then let that caller force a new
 * introspection of every token whose `sub` was replaced, such as a pairwise subject.
 */
function affectedByRestart(userId: string, username: unknown): string[] {
  return isNonEmptyString(username)
    ? [targetOfId(userId), targetOfUsername(username)]
    : targetsOfUser(userId)
}
