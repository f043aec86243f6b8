import type { SigningKey } from '../keycloak/keys/signing-key.js'
import type { Realm } from '../keycloak/realms/realm.js'
import type { RealmRegistry } from '../keycloak/realms/registry.js'
import { abortable, type Deadline } from '../keycloak/scheduler/deadline.js'
import type { Log } from '../lib/log.js'
import { throwIfRefused, type Refusal } from '../refusal.js'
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
import { decodeClaims, decodeHeader, type DecodedJwt } from './decode.js'
import { principalFrom } from './principal-from-claims.js'
import type { TokenSettings } from './settings.js'
import { checkAlgorithm, claimsSignedBy, findKey, invalidSignature } from './signature.js'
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

  cached(presented: PresentedToken): VerifiedToken | undefined {
    return this.#cache.get(presented)
  }

  /**
   * Verifies a token that is not cached. Until the signature is checked, the header and the claims
   * serve only to select the realm and the key, or to refuse the token.
   */
  async verify(presented: PresentedToken, deadline: Deadline): Promise<VerifiedToken> {
    const realms = this.#realms
    const { token: text } = presented
    const header = decodeHeader(text)
    // With one realm the header finds the key, so the claims need not be parsed a second time.
    const onlyKey = realms.onlyKeySet?.get(header.kid, header.alg)
    const signedClaims = onlyKey && claimsSignedBy(onlyKey, text)
    const claims = signedClaims ?? decodeClaims(text)
    const decoded = { text, header, claims }
    throwIfRefused(checkAlgorithm(decoded, this.#settings.algorithms))
    if (hasExpired(claims, this.#settings)) throw await this.#expiredRefusal(decoded, deadline)

    const realm =
      realms.get(claims.iss) ?? (await abortable(realms.find(claims.iss), deadline.signal))
    const key =
      realm.keys.get(header.kid, header.alg) ??
      (await abortable(findKey(header, realm.keys), deadline.signal))
    if (key === onlyKey) {
      if (!signedClaims) throw invalidSignature(key)
    } else {
      // Other requests may have cached this token while this one waited for the key.
      const cached = this.cached(presented)
      if (cached) return cached
      if (!claimsSignedBy(key, text)) throw invalidSignature(key)
    }
    return this.#accept(presented, decoded, realm, key)
  }

  /** Checks the claims of a token that `key` has signed. No other place accepts a token. */
  #accept(
    { token: text, authorization }: PresentedToken,
    decoded: DecodedJwt,
    realm: Realm,
    key: SigningKey,
  ): VerifiedToken {
    // A valid signature shows that a tenant is really in use, so its keys are refreshed from here
    // on.
    this.#realms.markVerified(realm)

    const { claims } = decoded
    const { options } = realm
    throwIfRefused(firstFailure(CLAIM_CHECKS, checkInputFor(decoded, options, this.#settings)))

    const expiresAt = acceptedUntil(claims, options, this.#settings)
    const principal = isLightweight(claims, options)
      ? undefined
      : principalFrom(claims, options, expiresAt, this.#log)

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

  /** It fetches no keys. A wrong issuer or token type is reported in preference to the expiry. */
  async #expiredRefusal(decoded: DecodedJwt, deadline: Deadline): Promise<Refusal> {
    const { iss } = decoded.claims
    const options =
      this.#realms.get(iss)?.options ??
      (await abortable(this.#realms.optionsOf(iss), deadline.signal))
    const input = checkInputFor(decoded, options, this.#settings)
    return firstFailure(CLAIM_CHECKS, input) ?? refusalFromCheck(expiryCheck, input)
  }
}
