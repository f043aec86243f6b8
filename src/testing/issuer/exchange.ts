// Keycloak's standard token exchange (RFC 8693). The errors have Keycloak's own wording, because
// the plugin chooses its hints by that.
import { isObject, type Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import type { Client } from '../../realm/model/clients.js'
import type { RealmModel } from '../../realm/model/model.js'
import { hasOrganizationMapper } from '../../realm/model/token-simulation.js'
import { modelledClaims, rolesOf, type Grant } from './claims.js'
import type { CallingClient } from './client-auth.js'
import { invalidRequest, OAuthError } from './oauth-error.js'
import { parseScopes } from './scopes.js'
import type { IssuerState } from './state.js'

/** The claims that describe a token and not its user, and so never pass to a new token. */
const TOKEN_CLAIMS = ['exp', 'iat', 'nbf', 'jti', 'aud', 'azp', 'scope', 'cnf', 'typ']

export async function exchange(
  { realm, tokens }: IssuerState,
  caller: CallingClient,
  form: URLSearchParams,
): Promise<Json> {
  const isEnabled = caller.client?.json.attributes?.['standard.token.exchange.enabled'] === 'true'
  if (caller.isPublic || (realm && !isEnabled)) {
    throw invalidRequest('Standard token exchange is not enabled for the requested client')
  }
  const subject = tokens.findActive(form.get('subject_token'), 'access')
  if (!subject) throw invalidRequest('Invalid token')
  const audiences = form.getAll('audience')
  for (const audience of realm ? audiences : []) {
    const target = realm?.json.clients?.find(({ clientId }) => clientId === audience)
    if (!target) throw new OAuthError(400, 'invalid_client', 'Audience not found')
    if (target.enabled === false) throw new OAuthError(400, 'invalid_client', 'Client disabled')
  }
  if (![...toList(subject.claims.aud), subject.claims.azp].includes(caller.id)) {
    throw new OAuthError(403, 'access_denied', 'Client is not within the token audience')
  }

  const client = caller.client && withOrganizationScopes(caller.client, subject.grant.client)
  // The realm file need not have an organization that the test wrote into the token itself.
  const ownOrganizations = subject.grant.overrides?.organization
  const scopes = parseScopes(ownOrganizations === undefined ? realm : undefined, client, form)
  const grant: Grant = {
    ...subject.grant,
    clientId: caller.id,
    client,
    scopes,
    exchangedFor: audiences,
    overrides: inheritedOverrides(subject.grant.overrides, scopes),
  }
  if (realm && client) assertAudiencesAvailable(realm, client, grant)
  const response = await tokens.response(grant)
  return { ...response, issued_token_type: 'urn:ietf:params:oauth:token-type:access_token' }
}

/** Keycloak lets the exchanging client request organizations without having that scope. */
function withOrganizationScopes(client: Client, subjectClient: Client | undefined): Client {
  const scopesOf = (each: Client | undefined): Client['defaultScopes'] =>
    [...toList(each?.defaultScopes), ...toList(each?.optionalScopes)].filter(hasOrganizationMapper)
  return scopesOf(client).length > 0
    ? client
    : { ...client, optionalScopes: [...client.optionalScopes, ...scopesOf(subjectClient)] }
}

/** The `audience` parameter can only narrow what the client's mappers and the user's roles give. */
function assertAudiencesAvailable(realm: RealmModel, client: Client, grant: Grant): void {
  const available = toList(
    modelledClaims(realm, client, grant, rolesOf(grant), { introspected: true }).aud,
  )
  const missing = toList(grant.exchangedFor).filter((audience) => !available.includes(audience))
  if (missing.length > 0) {
    throw invalidRequest(`Requested audience not available: ${missing.join(' ')}`)
  }
}

/**
 * The test's own claims about the user pass to the new token, with only the requested
 * organizations.
 */
function inheritedOverrides(overrides: Readonly<Json> = {}, scopes: readonly string[]): Json {
  const { organization, ...others } = overrides
  const inherited = Object.entries(others).filter(([name]) => !TOKEN_CLAIMS.includes(name))
  if (organization === undefined) return Object.fromEntries(inherited)
  const isRequested = (alias: unknown): boolean =>
    scopes.includes('organization:*') || scopes.includes(`organization:${String(alias)}`)
  const requested = isObject(organization)
    ? Object.fromEntries(Object.entries(organization).filter(([alias]) => isRequested(alias)))
    : toList(organization).filter(isRequested)
  return {
    ...Object.fromEntries(inherited),
    organization: Object.keys(requested).length > 0 ? requested : undefined,
  }
}
