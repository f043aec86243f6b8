// Tells Keycloak's refusal of a user's grant, which only a new sign-in can fix, from a failure on
// the server side, which must not sign anyone out.
import * as oidc from 'openid-client'
import { hintOf } from '../../keycloak/transport.js'
import { messageOf, show } from '../../lib/show.js'
import { Refusal } from '../../refusal.js'

export type GrantType = 'authorization_code' | 'refresh_token' | 'pushed_authorization'

/** The authorization code or the session is not valid, so the user must sign in again. */
export class GrantRejectedError extends Error {}

/** The refresh has succeeded, but the session was signed out. Only its ID token may still be used. */
export class SignedOutError extends GrantRejectedError {
  // This is private, so that it is not logged with the error.
  readonly #idToken: string | undefined

  constructor(idToken: string | undefined) {
    super('a session that was signed out during its refresh')
    this.#idToken = idToken
  }

  get idToken(): string | undefined {
    return this.#idToken
  }
}

/** These errors concern the plugin's own client, and so affect every user. */
const CLIENT_ERRORS = ['invalid_client', 'unauthorized_client']
/** These errors concern the server, even if their status is 400. */
const SERVER_ERRORS = ['server_error', 'temporarily_unavailable', 'unknown_error']

/**
 * Keycloak refuses a grant with status 400, but not always with `invalid_grant`. For example, it
 * reports a missing consent as `invalid_scope`, and a forbidden offline token as `not_allowed`.
 */
const isRefusedGrant = ({ status, error }: oidc.ResponseBodyError): boolean =>
  error === 'invalid_grant' ||
  (status === 400 && !CLIENT_ERRORS.includes(error) && !SERVER_ERRORS.includes(error))

const describe = (response: { error: string; error_description?: string }): string =>
  show([response.error, response.error_description].filter(Boolean).join(': '))

/** Turns an error from openid-client into a `GrantRejectedError` or a 503 refusal. */
export function toGrantError(error: unknown, grantType: GrantType): GrantRejectedError | Refusal {
  if (
    error instanceof oidc.AuthorizationResponseError ||
    (error instanceof oidc.ResponseBodyError && isRefusedGrant(error))
  ) {
    return new GrantRejectedError(describe(error))
  }
  // The callback's parameters come from the browser, so an invalid response during a login is a
  // client error and not an outage.
  const isInvalidResponse =
    error instanceof oidc.ClientError && /INVALID_RESPONSE|CLAIM|UNSUPPORTED/.test(error.code ?? '')
  return grantType === 'authorization_code' && isInvalidResponse
    ? new GrantRejectedError(show(messageOf(error.cause ?? error)))
    : issuerUnavailable(error)
}

export function issuerUnavailable(error: unknown): Refusal {
  const expected = "a response from Keycloak to the browser plugin's client"
  if (error instanceof oidc.ResponseBodyError) {
    return new Refusal('issuer_unavailable', {
      expected,
      actual: `${error.status} ${describe(error)}`,
      hint: CLIENT_ERRORS.includes(error.error)
        ? 'In Keycloak, check that the client has "Standard flow" enabled.'
        : 'Check that the realm is enabled, and that its "Require SSL" setting allows this server\'s connection. Keycloak\'s log has the details.',
    })
  }
  const cause = error instanceof Error && error.cause instanceof Error ? error.cause : error
  return new Refusal('issuer_unavailable', {
    expected,
    actual: messageOf(cause),
    hint: hintOf(cause),
  })
}
