import type { Requirement } from './requirement.js'

/**
 * Returns a copy of the requirement that assumes some of its fields to be met. `fieldsOf` names
 * those fields, for the requirement and for each alternative of its `anyOf`.
 */
export function assuming(
  requirement: Requirement,
  fieldsOf: (requirement: Requirement) => ReadonlyArray<keyof Requirement>,
): Requirement {
  const assumed: readonly string[] = fieldsOf(requirement)
  const anyOf = requirement.anyOf?.map((choice) => assuming(choice, fieldsOf))
  return {
    ...Object.fromEntries(Object.entries(requirement).filter(([name]) => !assumed.includes(name))),
    ...(anyOf && { anyOf }),
  }
}
