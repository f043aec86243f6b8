import { isObject } from '../lib/json.js'
import { show } from '../lib/show.js'
import type { Principal } from '../principal.js'
import { Refusal } from '../refusal.js'
import { clientMenuPath } from '../token/claim-checks.js'
import type { NameResolver } from './name-resolver.js'
import type { Organization } from './requirement.js'

const MAPPERS_PATH = 'Client scopes > organization > Mappers'

/** Checks that the caller is a member of the organization, and has the role there if one is set. */
export function decideOrganization(
  { alias: aliasSource, role }: Organization,
  principal: Principal,
  resolveName: NameResolver,
): Refusal | undefined {
  const alias = resolveName(aliasSource)
  if (typeof alias !== 'string') {
    return new Refusal('organization_missing', { expected: "an organization's alias", ...alias })
  }
  const { organizations = {} } = principal
  const roles = Object.hasOwn(organizations, alias) ? organizations[alias] : undefined
  if (!roles) {
    const actual = `organizations ${show(Object.keys(organizations))}`
    return new Refusal('organization_missing', {
      expected: `organization ${show(alias)}`,
      actual,
      hint: membershipHint(alias, principal),
    })
  }
  if (role === undefined || roles.includes(role)) return undefined
  return new Refusal('role_missing', {
    expected: `role ${role} in organization ${show(alias)}`,
    actual: `roles ${show(roles)} there`,
    hint: `The user must be in a group of the organization that has the role itself, and the Organization Group Membership mapper must add role mappings (${MAPPERS_PATH}). A role that the user has outside the organization does not count.`,
  })
}

function membershipHint(alias: string, { organizations = {}, scopes, claims }: Principal): string {
  const similar = Object.keys(organizations).find(
    (callerAlias) => callerAlias.toLowerCase() === alias.toLowerCase(),
  )
  if (similar !== undefined) return `The caller is in ${show(similar)}. Aliases are case-sensitive.`
  const baseHint =
    'The user must be a member (Organizations > the organization > Members), and the route must name its alias.'
  if (typeof claims.organization === 'string') {
    return `${baseHint} The token can name only one organization: turn on Multivalued under ${MAPPERS_PATH}.`
  }
  if (
    scopes.includes('organization:*') &&
    (Array.isArray(claims.organization) || isObject(claims.organization))
  ) {
    return baseHint
  }
  if (scopes.includes('organization:*')) {
    return `${baseHint} If the token was introspected, the API's own client must have the scope organization too.`
  }
  return `${baseHint} The client must request the scope organization:*, and have that scope assigned (${clientMenuPath(claims)} > Client scopes).`
}
