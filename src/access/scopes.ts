import type { Policy } from './policy.js'
import type { Requirement } from './requirement.js'

/**
 * Returns the OAuth scopes that a requirement needs. For an `anyOf`, it adds the scopes of the
 * first alternative only, and none if some alternative needs no scopes. The list is kept short
 * because Keycloak fails a sign-in that requests a scope that the client does not have.
 */
function scopesOf({ scopes = [], anyOf = [] }: Requirement): readonly string[] {
  const scopesByChoice = anyOf.map(scopesOf)
  return scopesByChoice.every((choiceScopes) => choiceScopes.length > 0)
    ? [...scopes, ...(scopesByChoice[0] ?? [])]
    : scopes
}

/** Returns the OAuth scopes that a client should request from Keycloak to call this route. */
export const scopesToRequest = ({ requirements, scopeGuards }: Policy): string[] =>
  [...requirements, ...scopeGuards].flatMap(scopesOf)
