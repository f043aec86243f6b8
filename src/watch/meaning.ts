// Whose tokens an event puts in doubt. It never says more than that: the answer is Keycloak's to give.
import { isObject, isText, type Json } from '../lib/json.js'

/** The only user events that are read. Each names a user, a session or a token, so none can put the realm in doubt. */
export const USER_EVENT_TYPES = ['LOGOUT', 'REVOKE_GRANT', 'UPDATE_CREDENTIAL', 'USER_DISABLED_BY_PERMANENT_LOCKOUT', 'DELETE_ACCOUNT']

/** The keys of those whom an event names. */
export type Named = readonly string[] | 'everyone'

/** A random UUID, or the id of a user whom a storage provider keeps. Pairwise subjects are UUIDs of version 3. */
const KEYCLOAK_USER_ID = /^(?:[\da-f]{8}-[\da-f]{4}-[47][\da-f]{3}-[\da-f]{4}-[\da-f]{12}$|f:)/

/** Stands for every token whose `sub` a mapper may have replaced, since no event would name that. */
const UNDER_ANOTHER_NAME = '/'

/** Events of Authorization Services change no token, only the answers about its permissions. A new resource takes no grant back. */
export const ALL_PERMISSIONS = '/permissions'
export const DENIED_PERMISSIONS = '/denied'

/** A path spells an id as the admin's request did, and does not show where one with a slash ends. Too wide a key only doubts more. */
const keyOf = (id: string): string => /^[^/;]*/.exec(id.toLowerCase())?.[0] ?? ''

const keysOfUser = (id: string): string[] => [keyOf(id), UNDER_ANOTHER_NAME]

/** The keys under which an event could name this token. */
export function keysOfToken({ sid, jti }: Json, subject: unknown): string[] {
  const keys = [subject, sid, jti].filter(isText).map(keyOf)
  return isText(subject) && !KEYCLOAK_USER_ID.test(keyOf(subject)) ? [...keys, UNDER_ANOTHER_NAME] : keys
}

export function namedByUserEvent({ userId, sessionId, details }: Json): Named {
  const ended = [sessionId, isObject(details) && details.token_id].filter(isText).map(keyOf)
  if (!isText(userId)) return ended
  return ended.length > 0 ? [...ended, keyOf(userId)] : keysOfUser(userId)
}

const ABOUT_ONE_USER = ['USER', 'REALM_ROLE_MAPPING', 'CLIENT_ROLE_MAPPING', 'GROUP_MEMBERSHIP']
const ABOUT_PERMISSIONS = ['AUTHORIZATION_RESOURCE', 'AUTHORIZATION_SCOPE', 'AUTHORIZATION_POLICY']

/** Only the kinds that are known to concern one user, one session or permissions name less than everyone. */
export function namedByAdminEvent({ operationType, resourceType, resourcePath }: Json): Named {
  const path = isText(resourcePath) ? resourcePath : ''
  const [area, id, ...rest] = path.split('/')
  if (area === 'users' && id) {
    if (operationType === 'CREATE' && rest.length === 0) return []
    // A partial import is of another type. It replaces a user with a new one, and its path has only the new id.
    if (ABOUT_ONE_USER.includes(resourceType as string)) return keysOfUser(id)
  }
  if (resourceType === 'AUTHORIZATION_RESOURCE' && operationType === 'CREATE') return [DENIED_PERMISSIONS]
  if (ABOUT_PERMISSIONS.includes(resourceType as string)) return [ALL_PERMISSIONS]
  if (operationType !== 'DELETE') return 'everyone'
  if (area === 'sessions' && id) return [keyOf(id)]
  const member = /^organizations\/[^/]+\/members\/(.+)/.exec(path)?.[1]
  return member === undefined ? 'everyone' : keysOfUser(member)
}
