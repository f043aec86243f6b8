// Lets the CLI commands evaluate a route's access requirement without a real request, by assuming a
// result for the fields that they cannot evaluate.
import type { Requirement } from '../../access/requirement.js'

type Fields = ReadonlyArray<keyof Requirement>

/**
 * Knowing who the user is does not decide these fields. They depend on the request, on how the user
 * signed in, or on Keycloak's authorization policies.
 */
export const CONDITIONAL_FIELDS: Fields = ['check', 'acr', 'maxAgeSeconds', 'dpop', 'permissions']

/**
 * Returns a copy of the requirement in which some fields are assumed to be met or unmet. `fieldsOf`
 * selects those fields, in the requirement and in each alternative of its `anyOf`. A field that is
 * assumed to be met is removed.
 */
export function assumeFields(
  requirement: Requirement,
  fieldsOf: (requirement: Requirement) => Fields,
  assumed: 'met' | 'unmet',
): Requirement {
  const remainingFields = Object.entries(requirement).filter(
    ([name]) => !fieldsOf(requirement).includes(name as keyof Requirement),
  )
  const hasAssumedField = remainingFields.length < Object.keys(requirement).length
  // One unmet field fails the whole requirement. Nobody can meet an empty `anyRole`.
  if (assumed === 'unmet' && hasAssumedField) {
    return { anyRole: [] }
  }
  return {
    ...Object.fromEntries(remainingFields),
    ...(requirement.anyOf && {
      anyOf: requirement.anyOf.map((choice) => assumeFields(choice, fieldsOf, assumed)),
    }),
  }
}
