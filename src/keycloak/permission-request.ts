// One question to Keycloak's Authorization Services.
import { isObject, isNonEmptyString, type Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import { messageOf, show } from '../lib/show.js'
import { Refusal } from '../refusal.js'
import { clientRequest, tokenEndpointOf } from './client-request.js'
import type { Fetch } from './options.js'
import type { SignedToken } from './realms/realm.js'
import type { Send } from './scheduler/scheduler.js'
import { CallError, fetchJson, hintOf, StatusError } from './transport.js'

export interface NamedPermission {
  readonly resource: string
  /** Absent for a resource that has no scopes. */
  readonly scope?: string
}

const MAX_NAME_LENGTH = 255

/** Keycloak would read another name, or several, in place of such a one. */
export function permissionNameProblem(name: string): string | undefined {
  if (name.includes('#')) return 'holds a #, which cannot be escaped'
  if (name.length > MAX_NAME_LENGTH) return `is longer than ${MAX_NAME_LENGTH} characters`
  if (name.trim() === '' || /[\p{Cc}\p{Cs}]/u.test(name))
    return 'is blank, or holds a control character'
  return /^resource-type(-\w+)?:/.test(name) ? 'stands for a type of resources' : undefined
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
 * Returns the ids of the resources on which the permission is granted: names are unique only for each owner, so there can
 * be several. A stand-in for Keycloak may give no id. The `decision` mode is of no use, as it allows when anything is granted.
 */
export async function requestPermission(
  token: SignedToken,
  permission: NamedPermission,
  fetcher: Fetch | undefined,
  send: Send,
): Promise<string[] | Refusal> {
  const { options } = token.realm
  const { resource, scope } = permission
  const clientId = options.introspection?.clientId ?? ''
  const url = tokenEndpointOf(token.realm)
  const request = (): RequestInit =>
    clientRequest(
      options,
      new URLSearchParams({
        grant_type: 'urn:ietf:params:oauth:grant-type:uma-ticket',
        audience: clientId,
        subject_token: token.text,
        permission: scope === undefined ? resource : `${resource}#${scope}`,
        response_mode: 'permissions',
      }),
    )
  try {
    const answer = await send((signal) => fetchJson(fetcher, url, { ...request(), signal }))
    if (!Array.isArray(answer))
      throw new CallError(
        url,
        'did not answer with a list of permissions',
        'Something other than Keycloak answers there.',
      )
    const named = answer
      .filter(isObject)
      .filter(({ rsname, rsid }) => rsname === resource || rsid === resource)
    const granted = named.filter((item) => hasScope(item, scope))
    if (granted.length > 0) return granted.map(({ rsid }) => rsid).filter(isNonEmptyString)
    return scope === undefined && named.length > 0
      ? permissionMissing(
          permission,
          'a resource that has scopes',
          'Name the scope that the route needs.',
        )
      : permissionMissing(
          permission,
          'an answer that grants something else',
          'Names are compared exactly, letter case included.',
        )
  } catch (error) {
    return refusalFor(error, permission, show(clientId))
  }
}

/** Asked without a scope, Keycloak grants a resource on any one of its scopes, and lists those. */
const hasScope = ({ scopes }: Json, scope: string | undefined): boolean =>
  scope === undefined
    ? !toList(scopes).some(isNonEmptyString)
    : Array.isArray(scopes) && scopes.includes(scope)

function refusalFor(error: unknown, permission: NamedPermission, client: string): Refusal {
  const actual = messageOf(error)
  const page = `Clients > ${client} > Authorization`
  const unavailable = (hint: string | undefined): Refusal =>
    new Refusal('issuer_unavailable', { expected: 'a decision', actual, hint })
  if (!(error instanceof StatusError)) return unavailable(hintOf(error))
  switch (`${error.status} ${error.oauthError}`) {
    case '403 access_denied':
      return permissionMissing(
        permission,
        'denied',
        `Try it under ${page} > Evaluate. A role policy sees only the token's roles, and none in a lightweight one, unless "Fetch Roles" is on.`,
      )
    case '400 invalid_resource':
      return permissionMissing(
        permission,
        `no such resource${permission.scope === undefined ? '' : ' with that scope'}`,
        `Look under ${page} > Resources. A resource that a user owns must be named by its id.`,
      )
    case '400 invalid_scope':
      return permissionMissing(permission, 'no such scope', `Make it under ${page} > Scopes.`)
    case '400 unauthorized_client':
      return new Refusal('token_inactive', {
        expected: 'a token that Keycloak will judge',
        actual,
        hint: 'The session has ended, or the user is disabled. If every token gets this, Keycloak has no fixed hostname (KC_HOSTNAME).',
      })
    case '400 invalid_request':
      return unavailable(`Switch on Clients > ${client} > Settings > Authorization.`)
    default:
      return unavailable(
        error.status === 401
          ? `Check introspection.clientSecret, and that ${client} is a confidential client.`
          : error.hint,
      )
  }
}
