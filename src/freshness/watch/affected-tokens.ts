// Keycloak's events and tokens are both mapped to targets. A target is a user, session or token id,
// a username, or one of the markers below. An event affects the tokens that share a target with it.
// Usernames and markers start with `/`, so they never collide with an id.
//
// An event only marks the affected tokens for a re-check. Keycloak then decides whether each token
// is still valid.
import { copyString } from '../../lib/copy-string.js'
import { isNonEmptyString, type Json } from '../../lib/json.js'

/** The targets of an event, or `'everyone'` if it can affect every token of the realm. */
export type Affected = readonly string[] | 'everyone'

/** Keycloak's ids and usernames fit in this, but a stranger's input in an event may not. */
const MAX_TARGET_LENGTH = 255

export const affectsAnything = (affected: Affected): boolean =>
  affected === 'everyone' || affected.length > 0

/**
 * Matches a user id that Keycloak generated: a UUID of version 4 or 7, or the `f:` id of a user
 * from a storage provider. Pairwise subjects (a different `sub` for each client) are UUIDs of
 * version 3, so they do not match.
 */
const KEYCLOAK_USER_ID = /^(?:[\da-f]{8}-[\da-f]{4}-[47][\da-f]{3}-[\da-f]{4}-[\da-f]{12}$|f:)/

/**
 * A token has this marker if a protocol mapper may have replaced its `sub`. Events contain the real
 * user id, so they would never match that `sub`.
 */
const MAPPED_SUBJECT = '/mapped-subject'
/** The marker of every token that has no `preferred_username`. */
export const NO_USERNAME = '/no-username'

/**
 * Events of Authorization Services affect no token. They only invalidate cached permission results,
 * through `ALL_PERMISSIONS` and `NEW_RESOURCE`.
 */
export const ALL_PERMISSIONS = '/permissions'
export const NEW_RESOURCE = '/new-resource'

const normalize = (name: string): string =>
  (name.length > MAX_TARGET_LENGTH
    ? copyString(name.slice(0, MAX_TARGET_LENGTH))
    : name
  ).toLowerCase()

/**
 * Lowercases an id and cuts it at the first `/` or `;`. An event's path spells the id as the
 * admin's request did. If the id contains a slash, the path does not show where the id ends. A
 * target that matches too many tokens only causes extra re-checks.
 */
export const targetOfId = (id: string): string => /^[^/;]*/.exec(normalize(id))?.[0] ?? ''

export const targetOfUsername = (username: string): string => `/username/${normalize(username)}`

/**
 * Returns the targets of an event about this user. Any token with a replaced `sub` may be the
 * user's.
 */
export const targetsOfUser = (id: string): string[] => [targetOfId(id), MAPPED_SUBJECT]

/** Returns every target through which an event could affect this token. */
export function targetsOfToken(
  { sid, jti, preferred_username: username }: Json,
  subject: unknown,
): string[] {
  const targets = [
    ...[subject, sid, jti].filter(isNonEmptyString).map(targetOfId),
    isNonEmptyString(username) ? targetOfUsername(username) : NO_USERNAME,
  ]
  return isNonEmptyString(subject) && !KEYCLOAK_USER_ID.test(targetOfId(subject))
    ? [...targets, MAPPED_SUBJECT]
    : targets
}
