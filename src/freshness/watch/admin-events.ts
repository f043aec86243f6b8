// The admin events that affect less than the whole realm. test/integration/freshness/watch/admin-events.test.ts proves each row on a real server.
import { isObject, isNonEmptyString, type Json } from '../../lib/json.js'
import {
  ALL_PERMISSIONS,
  keyOfId,
  keyOfUsername,
  keysOfUser,
  NEW_RESOURCE,
  type Affected,
} from './affected-tokens.js'

/** Operation, type and path must all match: `CREATE REALM_ROLE` is a new role at one path, and a new composite at another. */
interface Rule {
  readonly operations: readonly string[]
  readonly types: readonly string[]
  readonly path: RegExp
  /** It is given what the path's `<id>` matched. */
  readonly affects: (id: string, event: Json) => Affected
}

const nobody = (): Affected => []
/** Only the username is recorded. Joining takes nothing away, so a token without a username may go without its re-check. */
const newMember = (_id: string, { details }: Json): Affected =>
  isObject(details) && isNonEmptyString(details.username) ? [keyOfUsername(details.username)] : []
const session = (id: string): Affected => [keyOfId(id)]

/** In a path, `*` is one segment, `<id>` is the segment that names who is affected, and a final `/**` is any further segments or none. */
function rule(operations: string, types: string, path: string, affects: Rule['affects']): Rule {
  const pattern = path.replace(
    /\/\*\*$|\*|<id>/g,
    (part) => ({ '*': '[^/]+', '<id>': '([^/]+)' })[part] ?? '(?:/.*)?',
  )
  return {
    operations: operations.split(' '),
    types: types.split(' '),
    path: new RegExp(`^${pattern}$`),
    affects,
  }
}

const WRITE = 'CREATE UPDATE DELETE'
const AUTHORIZATION = 'AUTHORIZATION_RESOURCE AUTHORIZATION_SCOPE AUTHORIZATION_POLICY'

/** The first match counts. */
export const ADMIN_EVENT_RULES: readonly Rule[] = [
  // Something new, which no existing token refers to.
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
  // A client's tokens outlive its secret.
  rule('ACTION', 'CLIENT', 'clients/*/client-secret', nobody),
  rule('DELETE', 'CLIENT', 'clients/*/client-secret/rotated', nobody),

  rule(
    `${WRITE} ACTION`,
    'USER REALM_ROLE_MAPPING CLIENT_ROLE_MAPPING GROUP_MEMBERSHIP',
    'users/<id>/**',
    keysOfUser,
  ),
  // The console's Unassign. It has this type for client roles too.
  rule('DELETE', 'REALM_ROLE_MAPPING', 'ui-ext/role-mapping-delete/users/<id>', keysOfUser),
  rule('UPDATE DELETE', 'USER', 'scim/v2/Users/<id>', keysOfUser),
  rule('CREATE', 'ORGANIZATION_MEMBERSHIP', 'organizations/*/members', newMember),
  rule('DELETE', 'ORGANIZATION_MEMBERSHIP', 'organizations/*/members/<id>/**', keysOfUser),
  rule(
    'CREATE DELETE',
    'ORGANIZATION_GROUP_MEMBERSHIP',
    'organizations/*/groups/*/members/<id>',
    keysOfUser,
  ),
  rule('DELETE', 'USER_SESSION', 'sessions/<id>', session),

  rule('CREATE', 'AUTHORIZATION_RESOURCE', 'clients/*/authz/resource-server/resource/*', () => [
    NEW_RESOURCE,
  ]),
  rule('CREATE', 'AUTHORIZATION_RESOURCE', 'authz/protection/resource_set/*', () => [NEW_RESOURCE]),
  rule(WRITE, AUTHORIZATION, 'clients/*/authz/resource-server/**', () => [ALL_PERMISSIONS]),
  rule(WRITE, AUTHORIZATION, 'authz/protection/**', () => [ALL_PERMISSIONS]),
]

export function ruleFor({ operationType, resourceType, resourcePath }: Json): Rule | undefined {
  if (
    !isNonEmptyString(operationType) ||
    !isNonEmptyString(resourceType) ||
    !isNonEmptyString(resourcePath)
  )
    return undefined
  return ADMIN_EVENT_RULES.find(
    ({ operations, types, path }) =>
      operations.includes(operationType) && types.includes(resourceType) && path.test(resourcePath),
  )
}

export function affectedByAdminEvent(event: Json): Affected {
  const found = ruleFor(event)
  return found
    ? found.affects(found.path.exec(event.resourcePath as string)?.[1] ?? '', event)
    : 'everyone'
}
