import type { Json } from '../lib/json.js'
import { messageOf, show } from '../lib/show.js'
import { Refusal } from '../refusal.js'
import { clientOf, type SignedToken } from './realms/realm.js'
import type { Send } from './scheduler/call.js'
import { CallError, hintOf, NOT_KEYCLOAK_HINT, StatusError } from './transport.js'

/**
 * A refusal whose cause may be a temporary failure in Keycloak. It is therefore cached only for
 * `introspection.cacheSeconds`. With the `watch` option, other results can stay cached until an
 * event affects the token.
 */
export class TransientRefusal extends Refusal {}

/** Introspects a token (RFC 7662), and returns its claims if it is active. */
export async function introspect(token: SignedToken, send: Send): Promise<Json> {
  const { options, keys } = token.realm
  const clientId = options.introspection?.clientId
  try {
    const url = keys.discovery?.endpoint('introspection_endpoint')
    if (url === undefined) {
      throw new CallError(
        keys.address.internalUrl,
        'advertises no introspection_endpoint',
        'This issuer does not support token introspection. Remove the introspection option and the features that need it.',
      )
    }
    const form = { token: token.text, token_type_hint: 'access_token' }
    const { active, ...claims } = await send((signal) =>
      clientOf(token.realm).postForObject(url, form, signal),
    )
    if (typeof active !== 'boolean') {
      throw new CallError(url, 'did not report whether the token is active', NOT_KEYCLOAK_HINT)
    }
    if (active) return claims
  } catch (error) {
    if (hasUserLeftOrganization(token, error)) {
      const hint =
        'Keycloak returns this error once the user has left every organization that the token asks for. Get a new token.'
      throw new TransientRefusal('token_inactive', {
        expected: 'an active token',
        actual: messageOf(error),
        hint,
      })
    }
    const actual = messageOf(error)
    const hint =
      error instanceof StatusError && error.status === 403
        ? `Check that ${show(clientId)} is a confidential client.`
        : hintOf(error)
    throw new Refusal('issuer_unavailable', {
      expected: 'an introspection response',
      actual,
      hint,
    })
  }
  throw new Refusal('token_inactive', {
    expected: 'an active token',
    actual: 'active: false',
    hint: `The session has ended, the token was revoked, or the user is disabled. If every token is refused, check that the tokens have ${show(clientId)} in their audience, and that Keycloak has a fixed hostname (KC_HOSTNAME).`,
  })
}

/**
 * Whether introspection failed because the user has left the token's organizations. Keycloak
 * returns the same error for its internal failures, so the token must also involve an organization.
 * Either the token has an organization claim, or it is a lightweight token (one without `sub`) with
 * an organization scope.
 */
const hasUserLeftOrganization = ({ claims }: SignedToken, error: unknown): boolean =>
  error instanceof StatusError &&
  error.status === 400 &&
  error.message.includes('Failed to introspect token') &&
  (claims.organization !== undefined ||
    (claims.sub === undefined &&
      typeof claims.scope === 'string' &&
      /(?:^| )organization(?:[: ]|$)/.test(claims.scope)))
