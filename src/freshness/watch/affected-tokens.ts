// The keys by which events and tokens are matched. An event only marks tokens for a re-check: the decision is Keycloak's.
import { isNonEmptyString, type Json } from '../../lib/json.js'

/** The keys of the tokens that an event can affect. */
export type Affected = readonly string[] | 'everyone'

/** A random UUID, or the id of a user whom a storage provider keeps. Pairwise subjects are UUIDs of version 3. */
const KEYCLOAK_USER_ID = /^(?:[\da-f]{8}-[\da-f]{4}-[47][\da-f]{3}-[\da-f]{4}-[\da-f]{12}$|f:)/

/** Stands for every token whose `sub` a mapper may have replaced, since no event would name that. */
const MAPPED_SUBJECT = '/mapped-subject'
/** Stands for every token that has no `preferred_username`. */
export const NO_USERNAME = '/no-username'

/** Events of Authorization Services change no token, only the answers about its permissions. */
export const ALL_PERMISSIONS = '/permissions'
export const NEW_RESOURCE = '/new-resource'

/** A path spells an id as the admin's request did, and does not show where an id with a slash ends. Too wide a key only re-checks more. */
export const keyOfId = (id: string): string => /^[^/;]*/.exec(id.toLowerCase())?.[0] ?? ''

export const keyOfUsername = (username: string): string => `/username/${username.toLowerCase()}`

export const keysOfUser = (id: string): string[] => [keyOfId(id), MAPPED_SUBJECT]

/** The keys under which an event could name this token. */
export function keysOfToken(
  { sid, jti, preferred_username: username }: Json,
  subject: unknown,
): string[] {
  const keys = [
    ...[subject, sid, jti].filter(isNonEmptyString).map(keyOfId),
    isNonEmptyString(username) ? keyOfUsername(username) : NO_USERNAME,
  ]
  return isNonEmptyString(subject) && !KEYCLOAK_USER_ID.test(keyOfId(subject))
    ? [...keys, MAPPED_SUBJECT]
    : keys
}
