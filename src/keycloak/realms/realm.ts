import type { Json } from '../../lib/json.js'
import type { KeySet } from '../keys/key-set.js'
import type { RealmOptions } from '../options.js'
import type { SigningKey } from '../keys/signing-key.js'

/** A trusted realm under one of its names. Two names of one realm share `keys`. */
export interface Realm {
  readonly options: RealmOptions
  readonly keys: KeySet
  /** Set once `tenants.resolve` gives other options. Remembered tokens look here, and are then judged anew. */
  outdated: boolean
}

/** Keycloak is asked only about a token that its key has signed. */
export interface SignedToken {
  readonly text: string
  readonly claims: Json
  readonly realm: Realm
}

/** Whether what this key of this realm has signed still counts. Every cache asks this before it answers. */
export const isStillTrusted = (
  { key, realm }: { key: SigningKey; realm: Realm },
  nowMs: number,
): boolean => !key.removed && !realm.outdated && realm.keys.isUsable(nowMs)
