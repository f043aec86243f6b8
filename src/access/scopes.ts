import type { Policy } from './policy.js'
import type { Requirement } from './requirement.js'

/**
 * Returns the OAuth scopes that a requirement needs. For an `anyOf`, it adds the scopes of the
 * first alternative only, and none if some alternative needs no scopes. The list is kept short
 * because Keycloak fails a sign-in that requests a scope that the client does not have.
 */
function scopesOf({ scopes = [], anyOf = [] }: Requirement): readonly string[] {
  const scopesByChoice = anyOf.map(scopesOf)
  const everyChoiceNeedsScopes = scopesByChoice.every((choiceScopes) => choiceScopes.length > 0)
  return everyChoiceNeedsScopes ? [...scopes, ...(scopesByChoice[0] ?? [])] : scopes
}

/**
 * Returns the OAuth scopes that a client should request from Keycloak to call a route, given the
 * route's policy (its compiled access). `scopeGuards` is not about OAuth scopes: it holds the
 * requirements of the guards on the route's Fastify scope.
 */
export const scopesToRequest = ({ requirements, scopeGuards }: Policy): string[] =>
  [...requirements, ...scopeGuards].flatMap(scopesOf)
