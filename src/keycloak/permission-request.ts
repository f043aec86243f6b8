// Requests a decision on one permission from Keycloak's Authorization Services.
import { isObject, isNonEmptyString, type Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import { messageOf, show } from '../lib/show.js'
import { Refusal } from '../refusal.js'
import { clientOf, tokenEndpointOf, type SignedToken } from './realms/realm.js'
import type { Send } from './scheduler/call.js'
import { CallError, hintOf, NOT_KEYCLOAK_HINT, StatusError } from './transport.js'

export interface NamedPermission {
  readonly resource: string
  /**
   * An action on the resource, such as `read`, and not an OAuth scope. Absent for a resource that
   * has no scopes.
   */
  readonly scope?: string
}

const MAX_NAME_LENGTH = 255

/**
 * Returns why a resource or scope name cannot be sent to Keycloak, or `undefined` if the name is
 * valid. Keycloak would interpret an invalid name as a different name, or as several.
 */
export function permissionNameProblem(name: string): string | undefined {
  if (name.includes('#')) return 'contains a #, which cannot be escaped'
  if (name.length > MAX_NAME_LENGTH) return `is longer than ${MAX_NAME_LENGTH} characters`
  if (name.trim() === '' || /[\p{Cc}\p{Cs}]/u.test(name)) {
    return 'is blank, or contains a control character'
  }
  return /^resource-type(-\w+)?:/.test(name)
    ? 'would be read by Keycloak as a resource type'
    : undefined
}

export const permissionMissing = (
  { resource, scope }: NamedPermission,
  actual: string,
  hint: string,
): Refusal =>
  new Refusal('permission_missing', {
    expected: `permission ${scope === undefined ? '' : `${show(scope)} `}on ${show(resource)}`,
    actual,
    hint,
  })

/**
 * Asks Keycloak whether the token has the permission, and returns the ids of the granted resources.
 * There can be several, because resource names are unique only per owner.
 *
 * `response_mode=decision` is not used, because it reports success if anything at all is granted.
 */
export async function requestPermission(
  token: SignedToken,
  permission: NamedPermission,
  send: Send,
): Promise<string[]> {
  const { options } = token.realm
  const { resource, scope } = permission
  const clientId = options.introspection?.clientId ?? ''
  const url = tokenEndpointOf(token.realm)
  const form = {
    grant_type: 'urn:ietf:params:oauth:grant-type:uma-ticket',
    audience: clientId,
    subject_token: token.text,
    permission: scope === undefined ? resource : `${resource}#${scope}`,
    response_mode: 'permissions',
  }
  try {
    const response = await send((signal) => clientOf(token.realm).postForJson(url, form, signal))
    if (!Array.isArray(response)) {
      throw new CallError(url, 'did not respond with a list of permissions', NOT_KEYCLOAK_HINT)
    }
    // `rsname` and `rsid` are the name and the id of a granted resource. A route may use either.
    const grantsOnResource = response
      .filter(isObject)
      .filter(({ rsname, rsid }) => rsname === resource || rsid === resource)
    const grantedIds = grantsOnResource
      .filter((grant) => matchesScope(grant, scope))
      .map(({ rsid }) => rsid)
      .filter(isNonEmptyString)
    if (grantedIds.length > 0) return grantedIds
    throw scope === undefined && grantsOnResource.length > 0
      ? permissionMissing(
          permission,
          'a resource that has scopes',
          'This resource has scopes. In the permission that the route requires, name the scope as well.',
        )
      : permissionMissing(
          permission,
          'a response that grants something else',
          'Check that the resource and scope names match those in Keycloak exactly, including letter case.',
        )
  } catch (error) {
    throw error instanceof Refusal ? error : toRefusal(error, permission, clientId)
  }
}

/**
 * Whether a granted permission covers the requested scope. If the request names no scope, Keycloak
 * grants a resource when any one of its scopes is granted, and lists those scopes. A request
 * without a scope is therefore satisfied only by a grant that lists no scopes.
 */
const matchesScope = ({ scopes }: Json, scope: string | undefined): boolean =>
  scope === undefined
    ? !toList(scopes).some(isNonEmptyString)
    : Array.isArray(scopes) && scopes.includes(scope)

function toRefusal(error: unknown, permission: NamedPermission, clientId: string): Refusal {
  const quotedClientId = show(clientId)
  const actual = messageOf(error)
  const authorizationMenuPath = `Clients > ${quotedClientId} > Authorization`
  const unavailable = (hint: string | undefined): Refusal =>
    new Refusal('issuer_unavailable', { expected: 'a decision', actual, hint })
  if (!(error instanceof StatusError)) return unavailable(hintOf(error))
  switch (`${error.status} ${error.oauthError}`) {
    case '403 access_denied':
      return permissionMissing(
        permission,
        'denied',
        `Test the permission under ${authorizationMenuPath} > Evaluate. Unless "Fetch Roles" is on, a role policy sees only the roles in the token, and a lightweight token has none.`,
      )
    case '400 invalid_resource':
      return permissionMissing(
        permission,
        `no such resource${permission.scope === undefined ? '' : ' with that scope'}`,
        `Check the name under ${authorizationMenuPath} > Resources. A resource that a user owns must be named by its id.`,
      )
    case '400 invalid_scope':
      return permissionMissing(
        permission,
        'no such scope',
        `Create the scope under ${authorizationMenuPath} > Scopes.`,
      )
    case '400 unauthorized_client':
      return new Refusal('token_inactive', {
        expected: 'a token that Keycloak will evaluate',
        actual,
        hint: 'The session has ended, or the user is disabled. If every token is refused, give Keycloak a fixed hostname (KC_HOSTNAME).',
      })
    case '400 invalid_request':
      return unavailable(`Switch on Clients > ${quotedClientId} > Settings > Authorization.`)
    default:
      return unavailable(error.hint)
  }
}
