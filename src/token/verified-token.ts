import type { SigningKey } from '../keycloak/keys/signing-key.js'
import type { Realm } from '../keycloak/realms/realm.js'
import type { Json } from '../lib/json.js'
import type { Principal } from '../principal.js'

/** A token as the client sent it, before any verification. */
export interface PresentedToken {
  readonly token: string
  /** The whole Authorization header, if the token came in one. */
  readonly authorization?: string
}

/**
 * An access token whose signature and claims are valid. It may be cached, so revocation and proof
 * of possession are checked separately on each request.
 */
export interface VerifiedToken {
  /** The encoded JWT. */
  readonly text: string
  /** The Authorization header of the request in which the token was verified. */
  readonly authorization: string | undefined
  readonly realm: Realm
  /** The key that signed the token. */
  readonly key: SigningKey
  readonly claims: Json
  /**
   * When the token stops being accepted, in epoch seconds. This is `exp`, or with revocation
   * enabled, `iat` plus `revocation.maxTokenSeconds` if that is earlier.
   */
  readonly expiresAt: number
  /** Whether the token is bound to a DPoP key or a client certificate. */
  readonly isBound: boolean
  /**
   * The user's identity and roles. `undefined` for a lightweight token, which lacks `sub` or `aud`
   * and gets its principal from introspection.
   */
  readonly principal: Principal | undefined
  /**
   * Holds the token's `TokenState` (freshness/token-state.ts), which memoizes results from
   * Keycloak. The type is `unknown` because this folder may not import from freshness/.
   */
  freshness: unknown
}
