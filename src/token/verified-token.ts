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
  readonly text: string
  /** The Authorization header of the request in which the token was verified. */
  readonly authorization: string | undefined
  readonly realm: Realm
  readonly key: SigningKey
  readonly claims: Json
  /** In epoch seconds: `exp`, or `iat` plus `revocation.maxTokenSeconds` if that is earlier. */
  readonly expiresAt: number
  /** Whether the token is bound to a DPoP key or a client certificate. */
  readonly isBound: boolean
  /** `undefined` for a lightweight token, whose principal comes from introspection. */
  readonly principal: Principal | undefined
  /** A slot for `TokenState`, which is defined in a higher layer (freshness/token-state.ts). */
  freshness: unknown
}
