// The test issuer's token endpoint, with one function for each grant type.
import { show } from '../../lib/show.js'
import type { CallingClient } from './client-auth.js'
import { isEnabled } from './directory.js'
import { exchange } from './exchange.js'
import { invalidGrant, invalidRequest, OAuthError } from './oauth-error.js'
import { parseScopes } from './scopes.js'
import type { IssuerState } from './state.js'

type GrantHandler = (state: IssuerState, caller: CallingClient, form: URLSearchParams) => unknown

const unauthorizedClient = (description: string): OAuthError =>
  new OAuthError(400, 'unauthorized_client', description)

const password: GrantHandler = ({ realm, directory, tokens }, { id, client }, form) => {
  if (client?.flows.password !== true || client.json.consentRequired === true) {
    throw unauthorizedClient('The client may not use the password grant')
  }
  const scopes = parseScopes(realm, client, form)
  const account = directory.find(form.get('username') ?? '')
  const credentials = account?.fileUser?.json.credentials ?? []
  if (
    !account ||
    !isEnabled(account) ||
    !credentials.some(({ value }) => value === form.get('password'))
  ) {
    throw invalidGrant('Invalid user credentials')
  }
  return tokens.response({ session: directory.signIn(account), clientId: id, client, scopes })
}

const clientCredentials: GrantHandler = ({ realm, directory, tokens }, caller, form) => {
  const { id, client, isPublic } = caller
  if (isPublic || (realm && client?.flows.serviceAccount !== true)) {
    throw unauthorizedClient('The client has no service account')
  }
  const scopes = parseScopes(realm, client, form)
  const username = realm?.users.find(({ serviceAccountOf }) => serviceAccountOf === id)?.username
  const account = directory.findOrCreate(username ?? `service-account-${id}`)
  if (!isEnabled(account)) throw invalidGrant(`User ${show(account.username)} disabled`)
  return tokens.response({ session: directory.signIn(account), clientId: id, client, scopes })
}

const authorizationCode: GrantHandler = ({ logins, tokens }, { id }, form) => {
  const { grant, nonce } = logins.redeem(id, form)
  return tokens.response(grant, nonce)
}

const refresh: GrantHandler = ({ tokens }, { id }, form) => {
  const grant = tokens.findActive(form.get('refresh_token'), 'refresh')?.grant
  if (grant?.clientId !== id) throw invalidGrant('Session not active')
  return tokens.response(grant)
}

/** Runs no policies: a user has the permissions that `setPermissions` gave. */
const umaTicket: GrantHandler = ({ tokens }, { isPublic }, form) => {
  const [permission, ...others] = form.getAll('permission')
  if (isPublic || !permission || others.length > 0 || form.get('response_mode') !== 'permissions') {
    throw invalidRequest(
      'The test issuer takes one permission from a confidential client, with a subject_token and response_mode=permissions',
    )
  }
  const subject = tokens.findActive(form.get('subject_token'), 'access')
  if (!subject) throw unauthorizedClient('Invalid identity')
  const [resource] = permission.split('#')
  const granted = subject.grant.session.account.permissions.filter(
    (entry) => entry === permission || entry.startsWith(`${permission}#`),
  )
  if (granted.length === 0) throw new OAuthError(403, 'access_denied', 'not_authorized')
  const scopes = granted.flatMap((entry) => entry.split('#').slice(1))
  return [{ rsid: resource, rsname: resource, ...(scopes.length > 0 && { scopes }) }]
}

const HANDLERS: Readonly<Record<string, GrantHandler>> = {
  password,
  client_credentials: clientCredentials,
  authorization_code: authorizationCode,
  refresh_token: refresh,
  'urn:ietf:params:oauth:grant-type:uma-ticket': umaTicket,
  'urn:ietf:params:oauth:grant-type:token-exchange': exchange,
}

export const GRANT_TYPES = Object.keys(HANDLERS)

export const handleGrant: GrantHandler = (state, caller, form) => {
  const type = form.get('grant_type') ?? ''
  if (GRANT_TYPES.includes(type)) return HANDLERS[type]?.(state, caller, form)
  throw new OAuthError(
    400,
    'unsupported_grant_type',
    `The test issuer knows only the grant types ${GRANT_TYPES.join(', ')}`,
  )
}
