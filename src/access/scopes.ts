import type { Policy } from './policy.js'
import type { Requirement } from './requirement.js'

/**
 * Returns the OAuth scopes that a requirement needs. For an `anyOf`, it adds the scopes of the
 * first alternative only, and none if some alternative needs no scopes. The list is kept short
 * because a sign-in fails if the Keycloak client lacks one of the requested scopes.
 */
function scopesOf({ scopes = [], anyOf = [] }: Requirement): readonly string[] {
  const scopesByChoice = anyOf.map(scopesOf)
  const everyChoiceNeedsScopes = scopesByChoice.every((choiceScopes) => choiceScopes.length > 0)
  return everyChoiceNeedsScopes ? [...scopes, ...(scopesByChoice[0] ?? [])] : scopes
}

/**
 * Returns the OAuth scopes that a client should request from Keycloak to call a route, given the
 * route's policy.
 */
export const scopesToRequest = ({ requirements, scopeGuards }: Policy): string[] =>
  [...requirements, ...scopeGuards].flatMap(scopesOf)
