import type { SigningKey } from '../keycloak/keys/signing-key.js'
import type { Realm } from '../keycloak/realms/realm.js'
import type { RealmRegistry } from '../keycloak/realms/registry.js'
import type { Log } from '../lib/log.js'
import type { MaybePromise } from '../lib/maybe-promise.js'
import { Refusal, unlessRefused } from '../refusal.js'
import type { TokenCache } from './cache.js'
import {
  acceptedUntil,
  checkInputFor,
  CLAIM_CHECKS,
  expiryCheck,
  firstFailure,
  hasExpired,
  isLightweight,
  refusalFromCheck,
} from './claim-checks.js'
import { decode, type DecodedJwt } from './decode.js'
import { principalFrom } from './principal-from-claims.js'
import type { TokenSettings } from './settings.js'
import { checkAlgorithm, findKey, invalidSignature, hasValidSignature } from './signature.js'
import type { PresentedToken, VerifiedToken } from './verified-token.js'

/** Verifies an access token's format, signature and claims. Revocation is checked elsewhere. */
export class Verifier {
  readonly #settings: TokenSettings
  readonly #realms: RealmRegistry
  readonly #cache: TokenCache
  readonly #log: Log

  constructor(settings: TokenSettings, realms: RealmRegistry, cache: TokenCache, log: Log) {
    this.#settings = settings
    this.#realms = realms
    this.#cache = cache
    this.#log = log
  }

  /**
   * Returns the verified token or a refusal. The result is a promise only if signing keys have to
   * be fetched, or if a tenant (a realm that is not listed in the options) has to be resolved.
   */
  verify(presented: PresentedToken): MaybePromise<VerifiedToken | Refusal> {
    return this.#cache.get(presented) ?? this.#verifyUncached(presented)
  }

  /**
   * Finds the token's realm and signing key, and then verifies the token. The header and claims are
   * not trusted yet, so they are used only to select the realm and the key, or to refuse the token.
   */
  #verifyUncached(presented: PresentedToken): MaybePromise<VerifiedToken | Refusal> {
    const decoded = decode(presented.token)
    if (decoded instanceof Refusal) return decoded
    const wrongAlgorithm = checkAlgorithm(decoded, this.#settings.algorithms)
    if (wrongAlgorithm) return wrongAlgorithm
    if (hasExpired(decoded.claims, this.#settings)) return this.#refuseExpired(decoded)

    return unlessRefused(this.#realms.find(decoded.claims.iss), (realm) =>
      unlessRefused(
        findKey(decoded, realm.keys),
        // Other requests may have cached this token while this one waited for the key.
        (key) => this.#cache.get(presented) ?? this.#verifyWithKey(presented, decoded, realm, key),
      ),
    )
  }

  /** Checks the signature and then the claims. This is the only place that accepts a token. */
  #verifyWithKey(
    { token: text, authorization }: PresentedToken,
    decoded: DecodedJwt,
    realm: Realm,
    key: SigningKey,
  ): VerifiedToken | Refusal {
    if (!hasValidSignature(text, key)) return invalidSignature(key)
    // A valid signature shows that a tenant is really in use, so its keys are refreshed from here
    // on.
    this.#realms.markVerified(realm)

    const { claims } = decoded
    const { options } = realm
    const wrongClaim = firstFailure(CLAIM_CHECKS, checkInputFor(decoded, options, this.#settings))
    if (wrongClaim) return wrongClaim

    const expiresAt = acceptedUntil(claims, options, this.#settings)
    // A lightweight token lacks `sub` or `aud`, so its principal comes from introspection later.
    const principal = isLightweight(claims, options)
      ? undefined
      : principalFrom(claims, options, expiresAt, this.#log)
    if (principal instanceof Refusal) return principal

    const token = {
      text,
      authorization,
      realm,
      key,
      claims: principal?.claims ?? claims,
      expiresAt,
      isBound: claims.cnf !== undefined || claims.typ === 'DPoP',
      principal,
      freshness: undefined,
    }
    this.#cache.offer(token)
    return token
  }

  /**
   * An expired token is refused without a signature check, and without fetching a new tenant's
   * keys. A wrong issuer or token type is still reported in preference to the expiry.
   */
  #refuseExpired(decoded: DecodedJwt): MaybePromise<Refusal> {
    return unlessRefused(this.#realms.optionsOf(decoded.claims.iss), (options) => {
      const input = checkInputFor(decoded, options, this.#settings)
      return firstFailure(CLAIM_CHECKS, input) ?? refusalFromCheck(expiryCheck, input)
    })
  }
}
