import type { Policy } from './policy.js'
import type { Requirement } from './requirement.js'

/** Of an `anyOf`, the first choice's, unless some choice needs none: Keycloak fails a sign-in that asks for a scope which the client lacks. */
function scopesOf({ scopes = [], anyOf = [] }: Requirement): readonly string[] {
  const choices = anyOf.map(scopesOf)
  return choices.every((each) => each.length > 0) ? [...scopes, ...(choices[0] ?? [])] : scopes
}

/** What a client should ask Keycloak for, to call this route. */
export const scopesToAskFor = ({ requirements, scopeGuards }: Policy): string[] =>
  [...requirements, ...scopeGuards].flatMap(scopesOf)
