import type { Principal } from 'fastify-realmgate'

/** The claim comes from an attribute that only the realm's administrators can edit. */
export function companyOf({ claims: { company } }: Principal): string | null {
  return typeof company === 'string' && company !== '' ? company : null
}

export const isSuperAdmin = (principal: Principal): boolean => principal.hasRole('SUPER_ADMIN')

/** Two people without a company are not colleagues. */
export function isAdminOf(principal: Principal, company: string | null): boolean {
  return principal.hasRole('ADMIN') && company !== null && companyOf(principal) === company
}
