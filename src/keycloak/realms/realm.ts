import type { Json } from '../../lib/json.js'
import type { KeySet } from '../keys/key-set.js'
import type { RealmOptions } from '../options.js'
import type { SigningKey } from '../keys/signing-key.js'

/**
 * A trusted realm under one issuer URL. A realm with several issuer URLs (aliases) has one `Realm`
 * object for each, and those objects share `keys`.
 */
export interface Realm {
  readonly options: RealmOptions
  /** Fetches and caches the realm's public signing keys. */
  readonly keys: KeySet
  /**
   * Applies only to a tenant, which is a realm that is resolved on demand by `tenants.resolve`. The
   * flag is set when `resolve` returns different options and a new `Realm` replaces this one. The
   * caches check the flag, so that cached tokens are validated again with the new options.
   */
  hasOutdatedOptions: boolean
}

/** A token whose signature has been verified. Only these tokens are ever sent to Keycloak. */
export interface SignedToken {
  /** The encoded JWT. */
  readonly text: string
  readonly claims: Json
  readonly realm: Realm
}

/**
 * Whether a token that was verified earlier, with this key and realm, can still be trusted. Every
 * cache checks this before returning an entry.
 */
export const isStillTrusted = (
  { key, realm }: { key: SigningKey; realm: Realm },
  nowMs: number,
): boolean => !key.removed && !realm.hasOutdatedOptions && realm.keys.isUsable(nowMs)
