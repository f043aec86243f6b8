// Maps a Keycloak admin event to its targets. An event that matches no rule in `ADMIN_EVENT_RULES`
// affects the whole realm. test/integration/freshness/watch/admin-events.test.ts verifies each rule
// against a real Keycloak.
import { isObject, isNonEmptyString, type Json } from '../../lib/json.js'
import {
  ALL_PERMISSIONS,
  targetOfId,
  targetOfUsername,
  targetsOfUser,
  NEW_RESOURCE,
  type Affected,
} from './affected-tokens.js'

/**
 * A rule matches an event if operation, resource type and path all match. For example,
 * `CREATE REALM_ROLE` means a new role at one path and a new composite at another.
 */
interface AdminEventRule {
  readonly operations: readonly string[]
  readonly types: readonly string[]
  readonly path: RegExp
  /**
   * Returns the event's targets. `id` is the path segment that matched `<id>`, or `''` if the
   * rule's path has no `<id>`.
   */
  readonly affects: (id: string, event: Json) => Affected
}

const nobody = (): Affected => []
/**
 * The event for joining an organization records only the new member's username. So a token without
 * a username is not introspected again. That is safe, because joining an organization removes no
 * access.
 */
const newMember = (_id: string, { details }: Json): Affected =>
  isObject(details) && isNonEmptyString(details.username)
    ? [targetOfUsername(details.username)]
    : []
const oneSession = (id: string): Affected => [targetOfId(id)]

/**
 * Builds a rule. `operations` and `resourceTypes` are space-separated lists. In `path`, `*` matches
 * one segment, `<id>` captures the segment that identifies the affected user or session, and a
 * final `/**` matches zero or more segments.
 */
function rule(
  operations: string,
  resourceTypes: string,
  path: string,
  affects: AdminEventRule['affects'],
): AdminEventRule {
  const pattern = path.replace(/\/\*\*$|\*|<id>/g, (wildcard) => {
    if (wildcard === '*') return '[^/]+'
    return wildcard === '<id>' ? '([^/]+)' : '(?:/.*)?'
  })
  return {
    operations: operations.split(' '),
    types: resourceTypes.split(' '),
    path: new RegExp(`^${pattern}$`),
    affects,
  }
}

const WRITE_OPERATIONS = 'CREATE UPDATE DELETE'
const AUTHORIZATION_TYPES = 'AUTHORIZATION_RESOURCE AUTHORIZATION_SCOPE AUTHORIZATION_POLICY'

/** The first matching rule applies. */
export const ADMIN_EVENT_RULES: readonly AdminEventRule[] = [
  // No existing token can refer to a newly created object.
  rule('CREATE', 'USER', 'users/*', nobody),
  rule('CREATE', 'USER', 'scim/v2/Users/*', nobody),
  rule('CREATE', 'REALM', 'users/*', nobody),
  rule('CREATE', 'GROUP', 'groups/*', nobody),
  rule('CREATE', 'GROUP', 'groups/*/children', nobody),
  rule('CREATE', 'REALM_ROLE', 'roles/*', nobody),
  rule('CREATE', 'CLIENT_ROLE', 'clients/*/roles/*', nobody),
  rule('CREATE', 'CLIENT AUTHORIZATION_RESOURCE_SERVER', 'clients/*', nobody),
  rule('CREATE', 'CLIENT_SCOPE', 'client-scopes/*', nobody),
  rule('CREATE', 'ORGANIZATION', 'organizations/*', nobody),
  rule('CREATE', 'ORGANIZATION_GROUP', 'organizations/*/groups', nobody),
  rule('CREATE', 'IDENTITY_PROVIDER', 'identity-provider/instances/*', nobody),
  // A client's tokens stay valid when its secret changes.
  rule('ACTION', 'CLIENT', 'clients/*/client-secret', nobody),
  rule('DELETE', 'CLIENT', 'clients/*/client-secret/rotated', nobody),

  rule(
    `${WRITE_OPERATIONS} ACTION`,
    'USER REALM_ROLE_MAPPING CLIENT_ROLE_MAPPING GROUP_MEMBERSHIP',
    'users/<id>/**',
    targetsOfUser,
  ),
  // The admin console's Unassign button. Keycloak uses this resource type for client roles too.
  rule('DELETE', 'REALM_ROLE_MAPPING', 'ui-ext/role-mapping-delete/users/<id>', targetsOfUser),
  rule('UPDATE DELETE', 'USER', 'scim/v2/Users/<id>', targetsOfUser),
  rule('CREATE', 'ORGANIZATION_MEMBERSHIP', 'organizations/*/members', newMember),
  rule('DELETE', 'ORGANIZATION_MEMBERSHIP', 'organizations/*/members/<id>/**', targetsOfUser),
  rule(
    'CREATE DELETE',
    'ORGANIZATION_GROUP_MEMBERSHIP',
    'organizations/*/groups/*/members/<id>',
    targetsOfUser,
  ),
  rule('DELETE', 'USER_SESSION', 'sessions/<id>', oneSession),

  // Changes in Authorization Services affect only cached permission results.
  rule('CREATE', 'AUTHORIZATION_RESOURCE', 'clients/*/authz/resource-server/resource/*', () => [
    NEW_RESOURCE,
  ]),
  rule('CREATE', 'AUTHORIZATION_RESOURCE', 'authz/protection/resource_set/*', () => [NEW_RESOURCE]),
  rule(WRITE_OPERATIONS, AUTHORIZATION_TYPES, 'clients/*/authz/resource-server/**', () => [
    ALL_PERMISSIONS,
  ]),
  rule(WRITE_OPERATIONS, AUTHORIZATION_TYPES, 'authz/protection/**', () => [ALL_PERMISSIONS]),
]

export function ruleFor({
  operationType,
  resourceType,
  resourcePath,
}: Json): AdminEventRule | undefined {
  if (
    !isNonEmptyString(operationType) ||
    !isNonEmptyString(resourceType) ||
    !isNonEmptyString(resourcePath)
  ) {
    return undefined
  }
  return ADMIN_EVENT_RULES.find(
    ({ operations, types, path }) =>
      operations.includes(operationType) && types.includes(resourceType) && path.test(resourcePath),
  )
}

export function affectedByAdminEvent(event: Json): Affected {
  const matchedRule = ruleFor(event)
  if (!matchedRule) return 'everyone'
  const id = matchedRule.path.exec(event.resourcePath as string)?.[1] ?? ''
  return matchedRule.affects(id, event)
}

/** The event settings are changed through `events/config`, or through the realm, which has no path. */
export const maySwitchEventsOff = ({ operationType, resourceType, resourcePath }: Json): boolean =>
  operationType === 'UPDATE' &&
  resourceType === 'REALM' &&
  (!isNonEmptyString(resourcePath) || resourcePath.startsWith('events/config'))
