import type { Json } from '../../lib/json.js'
import type { Log } from '../../lib/log.js'
import { KeycloakClient } from '../client/client.js'
import type { KeySet } from '../keys/key-set.js'
import type { KeycloakSettings, RealmOptions } from '../options.js'
import type { SigningKey } from '../keys/signing-key.js'

/**
 * A trusted realm under one issuer URL. A realm with several issuer URLs (aliases) has one `Realm`
 * object for each, and those objects share `keys`.
 */
export interface Realm {
  readonly options: RealmOptions
  /** Fetches and caches the realm's public signing keys. */
  readonly keys: KeySet
  /** The API's own client, from the `introspection` option. */
  readonly client: KeycloakClient | undefined
  /**
   * Applies only to a tenant. The flag is set when `resolve` returns different options and a new
   * `Realm` replaces this one. The caches check the flag, so that cached tokens are validated again
   * with the new options.
   */
  hasOutdatedOptions: boolean
}

/** `previous` is the realm that this one replaces, after a change of a tenant's options. */
export function createRealm(
  options: RealmOptions,
  keys: KeySet,
  { settings, log, previous }: { settings: KeycloakSettings; log: Log; previous?: Realm },
): Realm {
  const { issuer, introspection } = options
  const setup = { settings, log, issuer, address: keys.address, optionPrefix: 'introspection.' }
  const client =
    introspection &&
    new KeycloakClient(introspection, { ...setup, firstTransport: 'basic' }, previous?.client)
  return { options, keys, client, hasOutdatedOptions: false }
}

/** Returns the API's client. Call this only for a feature that needs the `introspection` option. */
export function clientOf({ client }: Realm): KeycloakClient {
  if (client) return client
  throw new Error('the realm has no introspection option')
}

/**
 * Returns Keycloak's standard token endpoint. Only Keycloak-specific features call it, so there is
 * no need to wait for discovery.
 */
export const tokenEndpointOf = ({ keys }: Realm): string =>
  `${keys.address.internalUrl}/protocol/openid-connect/token`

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
