import type { RealmOptions } from './options.js'
import type { Realm } from './realms/realm.js'

/**
 * Builds a form POST with HTTP Basic client authentication (RFC 6749, section 2.3.1). The client id
 * and secret come from the realm's `introspection` option.
 */
export function clientRequest({ introspection }: RealmOptions, form: URLSearchParams): RequestInit {
  const { clientId = '', clientSecret = '' } = introspection ?? {}
  const credentials = Buffer.from(
    `${encodeURIComponent(clientId)}:${encodeURIComponent(clientSecret)}`,
  ).toString('base64')
  const headers = {
    authorization: `Basic ${credentials}`,
    'content-type': 'application/x-www-form-urlencoded',
  }
  return { method: 'POST', headers, body: form.toString() }
}

/**
 * Returns Keycloak's standard token endpoint. Only Keycloak-specific features call it, so there is
 * no need to wait for discovery.
 */
export const tokenEndpointOf = ({ keys }: Realm): string =>
  `${keys.address.internalUrl}/protocol/openid-connect/token`
