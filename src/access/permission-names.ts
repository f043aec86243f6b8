import type { NamedPermission } from '../keycloak/permission-request.js'
import { Refusal } from '../refusal.js'
import type { NameResolver } from './request-names.js'
import type { Requirement } from './requirement.js'

/** The permissions that a requirement lists itself, with the names that the request gives them. */
export function permissionsOf(
  { permissions = [] }: Requirement,
  resolveName: NameResolver,
): NamedPermission[] | Refusal {
  const named: NamedPermission[] = []
  for (const { resource: given, scope } of permissions) {
    const resource = resolveName(given)
    if (typeof resource !== 'string')
      return new Refusal('permission_missing', { expected: "a resource's name", ...resource })
    named.push({ resource, scope })
  }
  return named
}
