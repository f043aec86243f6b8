import type { NamedPermission } from '../keycloak/permission-request.js'
import { Refusal } from '../refusal.js'
import type { NameResolver } from './name-resolver.js'
import type { Requirement } from './requirement.js'

/**
 * Returns the requirement's permissions, without those of its `anyOf`. Where a resource is a
 * function of the request, `resolveName` replaces it with the name that the function returns.
 * Returns a refusal (a 403) if a name cannot be resolved.
 */
export function resolvePermissions(
  { permissions = [] }: Requirement,
  resolveName: NameResolver,
): NamedPermission[] | Refusal {
  const namedPermissions: NamedPermission[] = []
  for (const { resource: resourceSource, scope } of permissions) {
    const nameOrReason = resolveName(resourceSource)
    if (typeof nameOrReason !== 'string') {
      return new Refusal('permission_missing', { expected: "a resource's name", ...nameOrReason })
    }
    namedPermissions.push({ resource: nameOrReason, scope })
  }
  return namedPermissions
}
