// Asks Keycloak for a token of the API's own: by client credentials, or by an exchange.
import { isFiniteNumber, isNonEmptyString, type Json } from '../lib/json.js'
import { clientOf, tokenEndpointOf, type Realm } from './realms/realm.js'
import { CallError, NOT_KEYCLOAK_HINT } from './transport.js'

/** The lifetime that is assumed if the response has no `expires_in`. */
const DEFAULT_LIFETIME_SECONDS = 60

export interface TokenEndpoint {
  readonly url: string
  /** Posts the form with the client's credentials. */
  readonly post: (form: Record<string, string>) => Promise<Json>
}

export interface TokenResponse {
  /** The encoded JWT. */
  readonly text: string
  readonly claims: Json
  readonly lifetimeSeconds: number
  /** On this server's clock, which may differ from Keycloak's. */
  readonly requestedAtMs: number
}

/** The endpoint as the client of the `introspection` option calls it. */
export function endpointOf(realm: Realm, signal: AbortSignal): TokenEndpoint {
  const url = tokenEndpointOf(realm)
  return { url, post: (form) => clientOf(realm).postForObject(url, form, signal) }
}

export async function requestToken(
  { url, post }: TokenEndpoint,
  scope: string,
  grant: Record<string, string> = { grant_type: 'client_credentials' },
): Promise<TokenResponse> {
  const requestedAtMs = Date.now()
  const { access_token: text, expires_in: expiresIn } = await post({
    ...grant,
    ...(scope && { scope }),
  })
  if (!isNonEmptyString(text)) throw new CallError(url, 'did not return a token', NOT_KEYCLOAK_HINT)
  const lifetimeSeconds = isFiniteNumber(expiresIn) ? expiresIn : DEFAULT_LIFETIME_SECONDS
  return { text, claims: unverifiedClaimsOf(text), lifetimeSeconds, requestedAtMs }
}

/** Use this only for a JWT that Keycloak has returned directly. Anything else has no claims. */
export function unverifiedClaimsOf(token: string): Json {
  try {
    return {
      ...(JSON.parse(Buffer.from(token.split('.')[1] ?? '', 'base64url').toString()) as Json),
    }
  } catch {
    return {}
  }
}
