import type { Realm } from '../keycloak/realms/realm.js'
import type { SigningKey } from '../keycloak/keys/signing-key.js'
import type { Json } from '../lib/json.js'
import type { Principal } from '../principal.js'

/** A token as it came. */
export interface PresentedToken {
  readonly token: string
  /** The whole header that it was cut from, if any. */
  readonly authorization?: string
}

/** An access token whose signature and claims have passed. Revocation and a proof of possession are judged for each request. */
export interface VerifiedToken {
  readonly text: string
  /** The header in which it first came. */
  readonly authorization: string | undefined
  readonly realm: Realm
  readonly key: SigningKey
  readonly claims: Json
  /** In epoch seconds: `exp`, or earlier where `revocation.maxTokenSeconds` cuts it short. */
  readonly expiresAt: number
  /** Whether it is worthless without a proof of possession. */
  readonly isBound: boolean
  /** `undefined` for a lightweight token, which has only what introspection answers. */
  readonly principal: Principal | undefined
  /** Belongs to freshness/token-state.ts. */
  freshness: unknown
}
