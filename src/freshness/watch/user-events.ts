// The user events that are read, and whose tokens each can affect. None of them re-checks the whole realm.
import { isObject, isNonEmptyString, type Json } from '../../lib/json.js'
import { keyOfId, keyOfUsername, keysOfUser, NO_USERNAME } from './affected-tokens.js'

/** The watch is not trusted unless the realm saves these. */
export const REQUIRED_TYPES = [
  'LOGOUT',
  'REVOKE_GRANT',
  'UPDATE_CREDENTIAL',
  'USER_DISABLED_BY_PERMANENT_LOCKOUT',
  'DELETE_ACCOUNT',
]
const IMPERSONATE = 'IMPERSONATE'
/** "Restart login". Anyone can cause any number of these, without an account. */
export const RESTART = 'RESTART_AUTHENTICATION'
/** These are read if the realm saves them. */
export const OPTIONAL_TYPES = [IMPERSONATE, RESTART]

export function affectedByUserEvent(
  { type, userId, sessionId, details: given }: Json,
  realmName: string,
): string[] {
  const details = isObject(given) ? given : {}
  if (type === IMPERSONATE) return affectedByImpersonation(details, realmName)
  if (type === RESTART)
    return isNonEmptyString(userId) ? affectedByRestart(userId, details.username) : []
  const ended = [sessionId, details.token_id].filter(isNonEmptyString).map(keyOfId)
  if (!isNonEmptyString(userId)) return ended
  // A logout ends only the session that it names. Any other event can also end the user's other sessions.
  return type === 'LOGOUT' && isNonEmptyString(sessionId)
    ? [...ended, keyOfId(userId)]
    : [...ended, ...keysOfUser(userId)]
}

/** Within one realm it ends the impersonator's own session. The event names that user only by username. */
function affectedByImpersonation(
  { impersonator, impersonator_realm: realm }: Json,
  realmName: string,
): string[] {
  const isFromOtherRealm = isNonEmptyString(realm) && realm !== realmName
  return isNonEmptyString(impersonator) && !isFromOtherRealm
    ? [keyOfUsername(impersonator), NO_USERNAME]
    : []
}

/** With a `username`, a stranger may merely have typed that name, which must not re-check every token with a pairwise subject. */
function affectedByRestart(userId: string, username: unknown): string[] {
  return isNonEmptyString(username)
    ? [keyOfId(userId), keyOfUsername(username)]
    : keysOfUser(userId)
}
