import type { Realm } from '../keycloak/realm.js'
import type { Realms } from '../keycloak/realms.js'
import type { SigningKey } from '../keycloak/signing-key.js'
import type { Eventually } from '../lib/eventually.js'
import type { Log } from '../lib/log.js'
import { Refusal } from '../refusal.js'
import type { TokenCache } from './cache.js'
import { checkInputFor, CLAIM_CHECKS, expiryCheck, firstFailure, hasExpired, refusalOf } from './claim-checks.js'
import { decode, type Decoded } from './decode.js'
import { principalFrom } from './principal-from-claims.js'
import type { TokenSettings } from './settings.js'
import { checkAlgorithm, checkSignature, findKey } from './signature.js'
import type { VerifiedToken } from './verified-token.js'

/** Judges an access token by itself: its format, key, signature and claims. */
export class Verifier {
  readonly #settings: TokenSettings
  readonly #realms: Realms
  readonly #cache: TokenCache
  readonly #log: Log

  constructor(settings: TokenSettings, realms: Realms, cache: TokenCache, log: Log) {
    this.#settings = settings
    this.#realms = realms
    this.#cache = cache
    this.#log = log
  }

  /** A known token costs one look-up and no promise. */
  verify(text: string): Eventually<VerifiedToken | Refusal> {
    return this.#cache.get(text) ?? this.#verifyNew(text)
  }

  async #verifyNew(text: string): Promise<VerifiedToken | Refusal> {
    const decoded = decode(text)
    if (decoded instanceof Refusal) return decoded
    const wrongAlgorithm = checkAlgorithm(decoded, this.#settings.algorithms)
    if (wrongAlgorithm) return wrongAlgorithm
    if (hasExpired(decoded.claims, this.#settings)) return this.#refuseExpired(decoded)

    const realm = await this.#realms.find(decoded.claims.iss)
    if (realm instanceof Refusal) return realm
    const key = await findKey(decoded, realm.keys)
    if (key instanceof Refusal) return key
    // Another request may have verified this very token while we waited for the key.
    const known = this.#cache.get(text)
    if (known) return known

    const forged = checkSignature(decoded, key)
    if (forged) return forged
    this.#realms.confirm(realm)

    const wrongClaim = firstFailure(CLAIM_CHECKS, checkInputFor(decoded, realm.options, this.#settings))
    return wrongClaim ?? this.#accept(decoded, realm, key)
  }

  /** A token that says itself that it is over needs no signature check, nor a new tenant's keys. A wrong issuer or type is still told first. */
  async #refuseExpired(decoded: Decoded): Promise<Refusal> {
    const options = await this.#realms.optionsOf(decoded.claims.iss)
    if (options instanceof Refusal) return options
    const input = checkInputFor(decoded, options, this.#settings)
    return firstFailure(CLAIM_CHECKS, input) ?? refusalOf(expiryCheck, input)
  }

  /** The claim checks have made sure of `exp`, and of `iat` where logouts count. */
  #accept({ text, claims }: Decoded, realm: Realm, key: SigningKey): VerifiedToken | Refusal {
    const { logoutClients, audience } = realm.options
    const logoutsKeptUntil = logoutClients ? (claims.iat as number) + this.#settings.revocation.maxTokenSeconds : Infinity
    const expiresAt = Math.min(claims.exp as number, logoutsKeptUntil)
    const isLightweight = claims.sub === undefined || (claims.aud === undefined && audience !== false)
    const principal = isLightweight ? undefined : principalFrom(claims, realm.options, expiresAt, this.#log)
    if (principal instanceof Refusal) return principal
    const token = { text, realm, key, claims, expiresAt, principal, introspected: undefined }
    this.#cache.add(token)
    return token
  }
}
