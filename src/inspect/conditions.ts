import type { Requirement } from '../access/requirement.js'

/** What depends on the request, or on how the user signed in, and not on who they are. */
export const CONDITIONS = ['check', 'acr', 'maxAgeSeconds', 'dpop'] as const

/** The requirement with these fields taken to hold, or to fail, at any depth. */
export function without(requirement: Requirement, fields: ReadonlyArray<keyof Requirement>, assumed: 'holds' | 'fails'): Requirement {
  const kept = Object.entries(requirement).filter(([name]) => !fields.includes(name as keyof Requirement))
  // Nobody has one of no roles.
  if (assumed === 'fails' && kept.length < Object.keys(requirement).length) return { anyRole: [] }
  return {
    ...Object.fromEntries(kept),
    ...(requirement.anyOf && { anyOf: requirement.anyOf.map((choice) => without(choice, fields, assumed)) }),
  }
}
