// One question to Keycloak's Authorization Services.
import { isObject } from '../lib/json.js'
import { messageOf, show } from '../lib/show.js'
import { withTimeoutAndRetry } from '../lib/time-limit.js'
import { Refusal } from '../refusal.js'
import { clientRequest, tokenEndpointOf } from './client-request.js'
import type { KeycloakSettings } from './options.js'
import type { SignedToken } from './realm.js'
import { CallError, callForJson, hintOf, StatusError } from './transport.js'

export interface NamedPermission {
  readonly resource: string
  readonly scope: string
}

const MAX_NAME_LENGTH = 255

/** Keycloak would read another name, or several, in place of such a one. */
export function whyNotAskable(name: string): string | undefined {
  if (name.includes('#')) return 'holds a #, which cannot be escaped'
  if (name.length > MAX_NAME_LENGTH) return `is longer than ${MAX_NAME_LENGTH} characters`
  if (name.trim() === '' || /[\p{Cc}\p{Cs}]/u.test(name)) return 'is blank, or holds a control character'
  return /^resource-type(-\w+)?:/.test(name) ? 'stands for a type of resources' : undefined
}

export const permissionMissing = ({ resource, scope }: NamedPermission, actual: string, hint: string): Refusal =>
  new Refusal('permission_missing', { expected: `permission ${show(scope)} on ${show(resource)}`, actual, hint })

/** Gives nothing if it is granted. The `decision` mode is of no use here: it allows when anything at all is granted. */
export async function askPermission(
  token: SignedToken,
  permission: NamedPermission,
  settings: KeycloakSettings,
): Promise<Refusal | undefined> {
  const { options } = token.realm
  const { resource, scope } = permission
  const clientId = options.introspection?.clientId ?? ''
  const url = tokenEndpointOf(token.realm)
  const form = new URLSearchParams({
    grant_type: 'urn:ietf:params:oauth:grant-type:uma-ticket',
    audience: clientId,
    subject_token: token.text,
    permission: `${resource}#${scope}`,
    response_mode: 'permissions',
  })
  try {
    const granted = await withTimeoutAndRetry(settings.timeoutSeconds, (signal) =>
      callForJson(settings.fetch, url, { ...clientRequest(options, form), signal }),
    )
    if (!Array.isArray(granted))
      throw new CallError(url, 'did not answer with a list of permissions', 'Something other than Keycloak answers there.')
    const isAsked = (item: unknown): boolean =>
      isObject(item) && (item.rsname === resource || item.rsid === resource) && Array.isArray(item.scopes) && item.scopes.includes(scope)
    if (granted.some(isAsked)) return undefined
    return permissionMissing(permission, 'an answer that grants something else', 'Names are compared exactly, letter case included.')
  } catch (error) {
    return refusalFor(error, permission, show(clientId))
  }
}

function refusalFor(error: unknown, permission: NamedPermission, client: string): Refusal {
  const actual = messageOf(error)
  const page = `Clients > ${client} > Authorization`
  const unavailable = (hint: string | undefined): Refusal => new Refusal('issuer_unavailable', { expected: 'a decision', actual, hint })
  if (!(error instanceof StatusError)) return unavailable(hintOf(error))
  switch (`${error.status} ${error.oauthError}`) {
    case '403 access_denied':
      return permissionMissing(
        permission,
        'denied',
        `Try it under ${page} > Evaluate. A role policy sees only the token's roles, and none in a lightweight one, unless "Fetch Roles" is on.`,
      )
    case '400 invalid_resource':
      return permissionMissing(permission, 'no such resource with that scope', `Make it, or give it the scope, under ${page} > Resources.`)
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
        error.status === 401 ? `Check introspection.clientSecret, and that ${client} is a confidential client.` : error.hint,
      )
  }
}
