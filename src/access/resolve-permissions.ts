import type { NamedPermission } from '../keycloak/permission-request.js'
import { Refusal } from '../refusal.js'
import type { NameResolver } from './name-resolver.js'
import type { Requirement } from './requirement.js'

/**
 * Returns the requirement's permissions, without those of its `anyOf`, with each resource name
 * resolved. Returns a refusal if a name cannot be resolved.
 */
export function resolvePermissions(
  { permissions = [] }: Requirement,
  resolveName: NameResolver,
): NamedPermission[] | Refusal {
  const named: NamedPermission[] = []
  for (const { resource: resourceSource, scope } of permissions) {
    const resource = resolveName(resourceSource)
    if (typeof resource !== 'string') {
      return new Refusal('permission_missing', { expected: "a resource's name", ...resource })
    }
    named.push({ resource, scope })
  }
  return named
}
