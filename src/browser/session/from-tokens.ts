import type { TokenEndpointResponse } from 'openid-client'
import { isFiniteNumber } from '../../lib/json.js'
import { MAX_SESSION_SECONDS, type Session } from './session.js'

/** A session is refreshed once this fraction of the access token's lifetime has passed. */
const ACCESS_LIFETIME_FRACTION = 0.9
/**
 * A session is also refreshed once this fraction of the refresh token's lifetime has passed. Only a
 * refresh resets Keycloak's idle timeout, so the remaining fraction is the idle time that a session
 * is guaranteed to survive.
 */
const REFRESH_LIFETIME_FRACTION = 0.25
/** The access token's lifetime that is assumed if Keycloak's response has no `expires_in`. */
const DEFAULT_ACCESS_LIFETIME_SECONDS = 60

/** Builds a session from a token response. `previous` supplies the values that are carried over. */
export function toSession(tokens: TokenEndpointResponse, previous: Partial<Session>): Session {
  const nowSeconds = Date.now() / 1000
  const {
    access_token: accessToken,
    expires_in: accessLifetime = DEFAULT_ACCESS_LIFETIME_SECONDS,
    refresh_token: refreshToken = previous.refreshToken,
    refresh_expires_in: refreshExpiresIn,
  } = tokens
  // Keycloak reports no expiry for an offline token. That session lasts until a refresh is
  // rejected.
  const refreshLifetime =
    isFiniteNumber(refreshExpiresIn) && refreshExpiresIn > 0
      ? refreshExpiresIn
      : MAX_SESSION_SECONDS
  const secondsUntilRefresh =
    refreshToken === undefined
      ? accessLifetime
      : Math.min(
          accessLifetime * ACCESS_LIFETIME_FRACTION,
          refreshLifetime * REFRESH_LIFETIME_FRACTION,
        )
  const secondsUntilExpiry = refreshToken === undefined ? accessLifetime : refreshLifetime
  const fromNow = (seconds: number): number => Math.floor(nowSeconds + Math.max(seconds, 1))
  return {
    accessToken,
    refreshToken,
    renewAt: fromNow(secondsUntilRefresh),
    expiresAt: fromNow(secondsUntilExpiry),
    scopes: previous.scopes,
  }
}
