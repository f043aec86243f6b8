import type { Requirement } from '../access/requirement.js'

type Fields = ReadonlyArray<keyof Requirement>

/** What depends on the request, on how the user signed in, or on Keycloak's policies, and not on who they are. */
export const CONDITIONS: Fields = ['check', 'acr', 'maxAgeSeconds', 'dpop', 'permissions']

/** The requirement with some fields taken to hold, or to fail, at any depth. */
export function without(
  requirement: Requirement,
  fieldsOf: (each: Requirement) => Fields,
  assumed: 'holds' | 'fails',
): Requirement {
  const kept = Object.entries(requirement).filter(
    ([name]) => !fieldsOf(requirement).includes(name as keyof Requirement),
  )
  // Nobody has one of no roles.
  if (assumed === 'fails' && kept.length < Object.keys(requirement).length) return { anyRole: [] }
  return {
    ...Object.fromEntries(kept),
    ...(requirement.anyOf && {
      anyOf: requirement.anyOf.map((choice) => without(choice, fieldsOf, assumed)),
    }),
  }
}
