import { isObject } from '../lib/json.js'
import { show } from '../lib/show.js'
import type { Principal } from '../principal.js'
import { Refusal } from '../refusal.js'
import { clientPath } from '../token/claim-checks.js'
import type { NameResolver } from './request-names.js'
import type { Organization } from './requirement.js'

const MAPPERS = 'Client scopes > organization > Mappers'

export function decideOrganization(
  { alias: given, role }: Organization,
  principal: Principal,
  resolveName: NameResolver,
): Refusal | undefined {
  const alias = resolveName(given)
  if (typeof alias !== 'string')
    return new Refusal('organization_missing', { expected: "an organization's alias", ...alias })
  const { organizations = {} } = principal
  const roles = Object.hasOwn(organizations, alias) ? organizations[alias] : undefined
  if (!roles) {
    const actual = `organizations ${show(Object.keys(organizations))}`
    return new Refusal('organization_missing', {
      expected: `organization ${show(alias)}`,
      actual,
      hint: memberHint(alias, principal),
    })
  }
  if (role === undefined || roles.includes(role)) return undefined
  return new Refusal('role_missing', {
    expected: `role ${role} in organization ${show(alias)}`,
    actual: `roles ${show(roles)} there`,
    hint: `The user must be in a group of the organization that has the role itself, and the Organization Group Membership mapper must add role mappings (${MAPPERS}). A role held in the realm does not count.`,
  })
}

function memberHint(alias: string, { organizations = {}, scopes, claims }: Principal): string {
  const near = Object.keys(organizations).find((held) => held.toLowerCase() === alias.toLowerCase())
  if (near !== undefined) return `The caller is in ${show(near)}. Letter case counts.`
  const member =
    'The user must be a member (Organizations > the organization > Members), and the route must name its alias.'
  if (typeof claims.organization === 'string')
    return `${member} The token can name only one: turn on Multivalued under ${MAPPERS}.`
  if (
    scopes.includes('organization:*') &&
    (Array.isArray(claims.organization) || isObject(claims.organization))
  )
    return member
  if (scopes.includes('organization:*'))
    return `${member} If the token was introspected, the API's own client must have the scope organization too.`
  return `${member} The client must ask for the scope organization:*, and have it (${clientPath(claims)} > Client scopes).`
}
