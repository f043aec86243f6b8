import { isObject } from '../lib/json.js'
import { show } from '../lib/show.js'
import type { Principal } from '../principal.js'
import { Refusal } from '../refusal.js'
import { clientMenuPath } from '../token/claim-checks.js'
import type { NameResolver } from './name-resolver.js'
import { roleChoicesOf, type Organization } from './requirement.js'

/** Where the organization claim's mappers are in Keycloak's admin console. */
const MAPPERS_MENU_PATH = 'Client scopes > organization > Mappers'

/**
 * Checks that the caller is a member of the Keycloak organization, and has one of the roles there if
 * any are named. Returns a refusal if not.
 */
export function decideOrganization(
  organization: Organization,
  principal: Principal,
  resolveName: NameResolver,
): Refusal | undefined {
  const alias = resolveName(organization.alias)
  // The alias may come from a function of the request. If that function fails, `resolveName`
  // returns the reason instead of a string.
  if (typeof alias !== 'string') {
    return new Refusal('organization_missing', { expected: "an organization's alias", ...alias })
  }
  const { organizations } = principal
  const roles = Object.hasOwn(organizations, alias) ? organizations[alias] : undefined
  if (!roles) {
    const actual = `organizations ${show(Object.keys(organizations))}`
    return new Refusal('organization_missing', {
      expected: `organization ${show(alias)}`,
      actual,
      hint: membershipHint(alias, principal),
    })
  }
  const choices = roleChoicesOf(organization)
  if (choices.length === 0 || choices.some((role) => roles.includes(role))) return undefined
  return new Refusal('role_missing', {
    expected: `role ${choices.join(' or ')} in organization ${show(alias)}`,
    actual: `roles ${show(roles)} there`,
    hint: `Assign the role directly to a group of the organization, and add the user to that group. The Organization Group Membership mapper must add role mappings (${MAPPERS_MENU_PATH}). A role that the user has outside the organization does not count.`,
  })
}

function membershipHint(alias: string, { organizations, scopes, claims }: Principal): string {
  const similar = Object.keys(organizations).find(
    (callerAlias) => callerAlias.toLowerCase() === alias.toLowerCase(),
  )
  if (similar !== undefined) return `The caller is in ${show(similar)}. Aliases are case-sensitive.`
  const baseHint =
    'The user must be a member (Organizations > the organization > Members). The route must name the organization by its alias.'
  if (typeof claims.organization === 'string') {
    return `${baseHint} The token can name only one organization. Turn on Multivalued under ${MAPPERS_MENU_PATH}.`
  }
  // The scope `organization:*` makes Keycloak list all of the user's organizations in the token.
  const hasAllOrganizationsScope = scopes.includes('organization:*')
  if (
    hasAllOrganizationsScope &&
    (Array.isArray(claims.organization) || isObject(claims.organization))
  ) {
    return baseHint
  }
  if (hasAllOrganizationsScope) {
    return `${baseHint} If the token was introspected, the API's own client must have the scope organization too.`
  }
  return `${baseHint} The client must request the scope organization:*, and have that scope assigned (${clientMenuPath(claims)} > Client scopes).`
}
