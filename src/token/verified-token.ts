import type { NamedPermission } from '../keycloak/permission.js'
import type { Realm } from '../keycloak/realm.js'
import type { SigningKey } from '../keycloak/signing-key.js'
import type { Json } from '../lib/json.js'
import type { Principal } from '../principal.js'
import type { Refusal } from '../refusal.js'

/** A token as it came. */
export interface Presented {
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
  /** Keycloak's last answer, for a token that is lightweight or watched. */
  introspected: Answer | undefined
  /** The hash of `text`, once a permission has needed it. */
  digest: string | undefined
  /** The last few answers that were looked up for it. Finding one here saves building its key. */
  recentPermissions: readonly PermissionAnswer[] | undefined
  /** What holds for this token until the watch's next turn. It saves most requests the look-up of their names. */
  settled: Pick<Answer, 'result' | 'turn'> | undefined
}

export interface Answer {
  readonly result: Principal | Refusal
  /** When `cacheSeconds` are over. */
  readonly untilMs: number
  /** The watch's turn when the question left. */
  readonly turn: number
}

export interface PermissionAnswer extends NamedPermission, Omit<Answer, 'result'> {
  readonly refusal: Refusal | undefined
  /** A tenant's options can change. */
  readonly realm: Realm
}
