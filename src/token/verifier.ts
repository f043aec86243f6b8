import type { Log } from '../keycloak/key-set.js'
import type { Realm } from '../keycloak/realm.js'
import type { Realms } from '../keycloak/realms.js'
import type { SigningKey } from '../keycloak/signing-key.js'
import type { Settings } from '../options.js'
import { Refusal } from '../refusal.js'
import { andThen, deepFreeze, type Eventually, type Json } from '../values.js'
import { createTokenCache, type TokenCache } from './cache.js'
import { CHECKS, firstFailure } from './checks.js'
import { decode, malformed, type Decoded } from './decode.js'
import { createPrincipal, rolesIn, textsOf, type Principal } from './principal.js'
import { checkAlgorithm, findSigner } from './signature.js'

export interface Verified {
  readonly token: string
  readonly realm: Realm
  readonly key: SigningKey
  readonly validUntilMs: number
  /** Whether the token is worthless without a proof of possession. */
  readonly bound: boolean
  readonly principal: Principal
}

/** Turns a token into its principal, or the reason why not. A known token costs one look-up and no promise. */
export class Verifier {
  readonly #settings: Settings
  readonly #realms: Realms
  readonly #log: Log
  readonly #cache: TokenCache<Verified> | undefined

  constructor(settings: Settings, realms: Realms, log: Log) {
    this.#settings = settings
    this.#realms = realms
    this.#log = log
    this.#cache = createTokenCache(settings.cacheSize)
  }

  verify(token: string): Eventually<Verified | Refusal> {
    const known = this.#cache?.get(token)
    if (known) {
      const nowMs = Date.now()
      if (nowMs < known.validUntilMs && !known.key.removed && known.realm.keys.isUsable(nowMs)) return known
      // The full checks find the reason.
      this.#cache?.delete(token)
    }
    const decoded = decode(token)
    if (decoded instanceof Refusal) return decoded
    return (
      checkAlgorithm(decoded, this.#settings.algorithms) ??
      andThen(this.#realms.find(decoded.claims.iss), (realm) => {
        if (realm instanceof Refusal) return realm
        return andThen(findSigner(decoded, realm.keys), (key) => (key instanceof Refusal ? key : this.#accept(decoded, realm, key)))
      })
    )
  }

  #accept({ text, header, claims }: Decoded, realm: Realm, key: SigningKey): Verified | Refusal {
    this.#realms.confirm(realm)
    const toleranceSeconds = this.#settings.clockToleranceSeconds
    const failure = firstFailure(CHECKS, { header, claims, realm: realm.options, nowSeconds: Date.now() / 1000, toleranceSeconds })
    if (failure) return failure
    if (!deepFreeze(claims)) return malformed('claims that nest too deeply')
    const expiresAt = claims.exp as number
    const verified: Verified = {
      token: text,
      realm,
      key,
      validUntilMs: (expiresAt + toleranceSeconds) * 1000,
      bound: claims.cnf !== undefined || claims.typ === 'DPoP',
      principal: createPrincipal(claims, this.#rolesOf(claims, realm), expiresAt),
    }
    this.#cache?.set(verified)
    return verified
  }

  #rolesOf(claims: Json, { options: { rolesFrom } }: Realm): readonly string[] {
    if (!rolesFrom) return rolesIn(claims.realm_access)
    try {
      return textsOf(rolesFrom(claims))
    } catch (error) {
      this.#log.warn({ err: error }, 'realmgate: rolesFrom threw, so the caller has no roles')
      return textsOf([])
    }
  }
}
