import { show } from '../../lib/show.js'
import type { Client } from '../../realm/model/clients.js'
import type { RealmModel } from '../../realm/model/model.js'
import { hasOrganizationMapper } from '../../realm/model/token-simulation.js'
import { OAuthError } from './oauth-error.js'

/** Parses a request's `scope`. As Keycloak does, it refuses a scope that the client lacks. */
export function parseScopes(
  realm: RealmModel | undefined,
  client: Client | undefined,
  parameters: URLSearchParams,
): string[] {
  const scopes = parameters.get('scope')?.split(' ').filter(Boolean) ?? []
  if (!realm || !client) return scopes
  const assigned = [...client.defaultScopes, ...client.optionalScopes]
  const aliases = ['*', ...realm.organizations.map(({ alias }) => alias)]
  const known = new Set([
    'openid',
    ...assigned.map(({ name }) => name),
    ...assigned
      .filter(hasOrganizationMapper)
      .flatMap(({ name }) => aliases.map((alias) => `${name}:${alias}`)),
  ])
  const unknown = scopes.filter((scope) => !known.has(scope))
  if (unknown.length === 0) return scopes
  throw new OAuthError(400, 'invalid_scope', `Invalid scopes: ${show(unknown.join(' '))}`)
}
