import type { RealmOptions } from './options.js'
import type { Realm } from './realms/realm.js'

/** A form that the realm's `introspection` client posts in its own name. RFC 6749, section 2.3.1. */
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

/** What uses it is Keycloak's alone, so it need not wait for discovery. */
export const tokenEndpointOf = ({ keys }: Realm): string =>
  `${keys.address.internalUrl}/protocol/openid-connect/token`
