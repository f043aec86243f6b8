import type { RealmOptions } from '../options.js'
import { Refusal } from '../refusal.js'
import { show } from '../values.js'
import type { KeySet } from './key-set.js'

/** A trusted realm under one of its names. Two names of one realm share `keys`. */
export interface Realm {
  readonly options: RealmOptions
  readonly keys: KeySet
}

export function untrustedIssuer(expected: string, iss: unknown): Refusal {
  const hint =
    typeof iss === 'string' && iss.endsWith('/realms/master')
      ? 'The master realm is for administering Keycloak. Get the token from the realm of this API.'
      : 'The iss claim must equal the issuer setting exactly; localhost is not 127.0.0.1. Fix the hostname of Keycloak (KC_HOSTNAME, or Realm settings > General > Frontend URL), or get the token from the configured URL.'
  return new Refusal('issuer_untrusted', { expected, actual: show(iss), hint })
}
