import type { NamedPermission } from '../keycloak/permission-request.js'
import { Refusal } from '../refusal.js'
import type { NameResolver } from './name-resolver.js'
import type { Requirement } from './requirement.js'

/** Returns the requirement's permissions by their names, without those of its `anyOf`. */
export function resolvePermissions(
  { permissions = [] }: Requirement,
  resolveName: NameResolver,
): NamedPermission[] {
  return permissions.map(({ resource, scope }) => {
    const nameOrReason = resolveName(resource)
    if (typeof nameOrReason === 'string') return { resource: nameOrReason, scope }
    throw new Refusal('permission_missing', { expected: "a resource's name", ...nameOrReason })
  })
}
