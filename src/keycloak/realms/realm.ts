import type { Json } from '../../lib/json.js'
import type { KeySet } from '../keys/key-set.js'
import type { RealmOptions } from '../options.js'
import type { SigningKey } from '../keys/signing-key.js'

/**
 * A trusted realm under one issuer URL. A realm with several issuer URLs (aliases) has one `Realm`
 * object for each, and they share `keys`.
 */
export interface Realm {
  readonly options: RealmOptions
  readonly keys: KeySet
  /**
   * Set when `tenants.resolve` returns different options. The caches check this flag, so that
   * cached tokens are validated again with the new options.
   */
  hasOutdatedOptions: boolean
}

/** A token whose signature has been verified. Only these tokens are ever sent to Keycloak. */
export interface SignedToken {
  readonly text: string
  readonly claims: Json
  readonly realm: Realm
}

/**
 * Whether tokens that this key and realm signed can still be trusted. Every cache checks this
 * before it returns an entry.
 */
export const isStillTrusted = (
  { key, realm }: { key: SigningKey; realm: Realm },
  nowMs: number,
): boolean => !key.removed && !realm.hasOutdatedOptions && realm.keys.isUsable(nowMs)
