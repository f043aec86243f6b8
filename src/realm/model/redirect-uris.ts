// Models how Keycloak matches an address against a client's valid redirect URIs.
import { toList } from '../../lib/list.js'
import type { ClientJson } from './representation.js'

/** Keycloak's separator for a client attribute with several values. */
const VALUE_SEPARATOR = '##'

/** `url` must have no query. A relative pattern lies under the client's root URL. */
function matches({ rootUrl = '' }: ClientJson, pattern: string, url: string): boolean {
  const absolute = pattern.startsWith('/') ? rootUrl + pattern : pattern
  return absolute.endsWith('*') && !absolute.includes('?')
    ? url.startsWith(absolute.slice(0, -1))
    : url === absolute
}

export const acceptsRedirectUri = (client: ClientJson, url: string): boolean =>
  toList(client.redirectUris).some((pattern) => matches(client, pattern, url))

/** An empty list, or the entry `+`, stands for the client's redirect URIs. */
export function acceptsPostLogoutUri(client: ClientJson, url: string): boolean {
  const entries = (client.attributes?.['post.logout.redirect.uris'] || '+').split(VALUE_SEPARATOR)
  return entries
    .flatMap((entry) => (entry === '+' ? toList(client.redirectUris) : entry))
    .some((pattern) => matches(client, pattern, url))
}
