import { show } from '../../lib/show.js'
import type { Client } from '../../realm/model/clients.js'
import type { RealmModel } from '../../realm/model/model.js'
import { unknownScopesOf } from '../token-request.js'
import { OAuthError } from './oauth-error.js'

/** Parses a request's `scope`. As Keycloak does, it refuses a scope that the client lacks. */
export function parseScopes(
  realm: RealmModel | undefined,
  client: Client | undefined,
  parameters: URLSearchParams,
): string[] {
  const scopes = parameters.get('scope')?.split(' ').filter(Boolean) ?? []
  if (!realm || !client) return scopes
  const unknown = unknownScopesOf(
    client,
    scopes,
    realm.organizations.map(({ alias }) => alias),
  )
  if (unknown.length === 0) return scopes
  throw new OAuthError(400, 'invalid_scope', `Invalid scopes: ${show(unknown.join(' '))}`)
}
