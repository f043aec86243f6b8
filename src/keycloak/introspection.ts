import type { Json } from '../lib/json.js'
import { messageOf, show } from '../lib/show.js'
import { Refusal } from '../refusal.js'
import { clientRequest } from './client-request.js'
import type { Fetch } from './options.js'
import type { SignedToken } from './realms/realm.js'
import type { Send } from './scheduler/scheduler.js'
import { CallError, fetchJsonObject, hintOf, StatusError } from './transport.js'

/** A temporary failure of Keycloak's may have caused this refusal, so it is cached only for `cacheSeconds`. */
export class TransientRefusal extends Refusal {}

/** RFC 7662. Gives the claims of an active token; a failure is never an admission. */
export async function introspect(
  token: SignedToken,
  fetcher: Fetch | undefined,
  send: Send,
): Promise<Json | Refusal> {
  const { options, keys } = token.realm
  const clientId = options.introspection?.clientId
  try {
    const url = keys.discovery?.endpoint('introspection_endpoint')
    if (url === undefined)
      throw new CallError(
        keys.address.internalUrl,
        'advertises no introspection_endpoint',
        'This issuer cannot introspect.',
      )
    const request = clientRequest(
      options,
      new URLSearchParams({ token: token.text, token_type_hint: 'access_token' }),
    )
    const { active, ...claims } = await send((signal) =>
      fetchJsonObject(fetcher, url, { ...request, signal }),
    )
    if (typeof active !== 'boolean')
      throw new CallError(
        url,
        'did not say whether the token is active',
        'Something other than Keycloak answers there.',
      )
    if (active) return claims
    return new Refusal('token_inactive', {
      expected: 'an active token',
      actual: 'active: false',
      hint: `The session has ended, the token was revoked, or the user is disabled. If every token gets this, ${show(clientId)} is not in their audience, or Keycloak has no fixed hostname (KC_HOSTNAME).`,
    })
  } catch (error) {
    if (hasLostItsOrganization(token, error)) {
      const hint =
        'Keycloak fails so once the user has left every organization that the token asks for. Get a new token.'
      return new TransientRefusal('token_inactive', {
        expected: 'an active token',
        actual: messageOf(error),
        hint,
      })
    }
    const actual = messageOf(error)
    const hint =
      error instanceof StatusError && (error.status === 401 || error.status === 403)
        ? `Check introspection.clientSecret, and that ${show(clientId)} is a confidential client.`
        : hintOf(error)
    return new Refusal('issuer_unavailable', { expected: 'an introspection answer', actual, hint })
  }
}

/** Keycloak has these words for any trouble of its own too, so they count against no other token. */
const hasLostItsOrganization = ({ claims }: SignedToken, error: unknown): boolean =>
  error instanceof StatusError &&
  error.status === 400 &&
  error.message.includes('Failed to introspect token') &&
  (claims.organization !== undefined ||
    (claims.sub === undefined && /(?:^| )organization(?:[: ]|$)/.test(String(claims.scope))))
