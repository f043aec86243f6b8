import type { Realm } from '../keycloak/realm.js'
import type { SigningKey } from '../keycloak/signing-key.js'
import type { Json } from '../lib/json.js'
import type { Principal } from '../principal.js'
import type { Refusal } from '../refusal.js'

/** An access token whose signature and claims have passed. Revocation and a proof of possession are judged for each request. */
export interface VerifiedToken {
  readonly text: string
  readonly realm: Realm
  readonly key: SigningKey
  readonly claims: Json
  /** In epoch seconds: `exp`, or earlier where `revocation.maxTokenSeconds` cuts it short. */
  readonly expiresAt: number
  /** `undefined` for a lightweight token, which has only what introspection answers. */
  readonly principal: Principal | undefined
  /** For a lightweight token, Keycloak's last answer. */
  introspected: { readonly result: Principal | Refusal; readonly untilMs: number } | undefined
}

/** Whether the token is worthless without a proof of possession. */
export const isBound = ({ claims }: VerifiedToken): boolean => claims.cnf !== undefined || claims.typ === 'DPoP'
