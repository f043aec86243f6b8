import type { Json } from '../lib/json.js'
import { messageOf, show } from '../lib/show.js'
import { withTimeoutAndRetry } from '../lib/time-limit.js'
import { Refusal } from '../refusal.js'
import type { KeycloakSettings } from './options.js'
import type { Realm } from './realm.js'
import { CallError, callJson, hintOf, StatusError } from './transport.js'

/** RFC 7662. Gives the claims of an active token; a failure is never an admission. */
export async function introspect(token: string, { options, keys }: Realm, settings: KeycloakSettings): Promise<Json | Refusal> {
  const { clientId = '', clientSecret = '' } = options.introspection ?? {}
  try {
    const url = keys.discovery?.endpoint('introspection_endpoint')
    if (url === undefined)
      throw new CallError(keys.address.internalUrl, 'advertises no introspection_endpoint', 'This issuer cannot introspect.')
    // RFC 6749, section 2.3.1.
    const credentials = Buffer.from(`${encodeURIComponent(clientId)}:${encodeURIComponent(clientSecret)}`).toString('base64')
    const headers = { authorization: `Basic ${credentials}`, 'content-type': 'application/x-www-form-urlencoded' }
    const body = new URLSearchParams({ token, token_type_hint: 'access_token' }).toString()
    const { active, ...claims } = await withTimeoutAndRetry(settings.timeoutSeconds, (signal) =>
      callJson(settings.fetch, url, { method: 'POST', headers, body, signal }),
    )
    if (typeof active !== 'boolean')
      throw new CallError(url, 'did not say whether the token is active', 'Something other than Keycloak answers there.')
    if (active) return claims
    return new Refusal('token_inactive', {
      expected: 'an active token',
      actual: 'active: false',
      hint: `The session has ended, the token was revoked, or the user is disabled. If every token gets this, ${show(clientId)} is not in their audience, or Keycloak has no fixed hostname (KC_HOSTNAME).`,
    })
  } catch (error) {
    const actual = messageOf(error)
    const hint =
      error instanceof StatusError && (error.status === 401 || error.status === 403)
        ? `Check introspection.clientSecret, and that ${show(clientId)} is a confidential client.`
        : hintOf(error)
    return new Refusal('issuer_unavailable', { expected: 'an introspection answer', actual, hint })
  }
}
