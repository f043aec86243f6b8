// Lists the user event types that the watch reads, and maps each event to the tokens that it can
// affect. No user event affects the whole realm.
import { isObject, isNonEmptyString, type Json } from '../../lib/json.js'
import { targetOfId, targetOfUsername, targetsOfUser, NO_USERNAME } from './affected-tokens.js'

/** The watch is not trusted unless the realm saves these event types. */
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
  const endedKeys = [sessionId, details.token_id].filter(isNonEmptyString).map(targetOfId)
  if (!isNonEmptyString(userId)) return endedKeys
  // A logout ends only the session that it names, so it needs no key for mapped subjects. Any other
  // event can also end the user's other sessions.
  return type === 'LOGOUT' && isNonEmptyString(sessionId)
    ? [...endedKeys, targetOfId(userId)]
    : [...endedKeys, ...targetsOfUser(userId)]
}

/**
 * Impersonating a user of the same realm ends the impersonator's own session. The event identifies
 * the impersonator only by username.
 */
function affectedByImpersonation(
  { impersonator, impersonator_realm: realm }: Json,
  realmName: string,
): string[] {
  const isFromOtherRealm = isNonEmptyString(realm) && realm !== realmName
  return isNonEmptyString(impersonator) && !isFromOtherRealm
    ? [targetOfUsername(impersonator), NO_USERNAME]
    : []
}

/**
 * If the event has a `username`, an unauthenticated caller may simply have typed that name.
 * `targetsOfUser` would then let that caller force a re-check of every token with a pairwise subject.
 */
function affectedByRestart(userId: string, username: unknown): string[] {
  return isNonEmptyString(username)
    ? [targetOfId(userId), targetOfUsername(username)]
    : targetsOfUser(userId)
}
