import type { RealmRegistry } from '../keycloak/realms/registry.js'
import type { MaybePromise } from '../lib/maybe-promise.js'
import type { Json } from '../lib/json.js'
import type { Log } from '../lib/log.js'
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
  refusalOf,
} from './claim-checks.js'
import { decode, malformed, type DecodedJwt } from './decode.js'
import { principalFrom } from './principal-from-claims.js'
import type { TokenSettings } from './settings.js'
import { checkAlgorithm, findKey, invalidSignature, signedClaims } from './signature.js'
import { SignerCache, type Signer } from './signer-cache.js'
import type { PresentedToken, VerifiedToken } from './verified-token.js'

/** Judges an access token by itself: its format, key, signature and claims. */
export class Verifier {
  readonly #settings: TokenSettings
  readonly #realms: RealmRegistry
  readonly #cache: TokenCache
  readonly #signers = new SignerCache()
  readonly #log: Log

  constructor(settings: TokenSettings, realms: RealmRegistry, cache: TokenCache, log: Log) {
    this.#settings = settings
    this.#realms = realms
    this.#cache = cache
    this.#log = log
  }

  /** A known token costs one look-up. Any other waits only if a tenant or a key has to be fetched. */
  verify(presented: PresentedToken): MaybePromise<VerifiedToken | Refusal> {
    const known = this.#recall(presented)
    if (known) return known
    const signer = this.#signers.get(presented.token)
    if (signer) return this.#verifyWith(signer, presented)
    return unlessRefused(this.#findSigner(presented.token), (found) => {
      // Another request may have brought this very token while we waited.
      const token = this.#recall(presented) ?? this.#verifyWith(found, presented)
      if (!(token instanceof Refusal)) this.#signers.add(token.text, found)
      return token
    })
  }

  /** A token's claims are kept from its second use on. Its signature has passed, so it is only read and judged again. */
  #recall(presented: PresentedToken): VerifiedToken | Refusal | undefined {
    const known = this.#cache.get(presented)
    if (!known || !('signer' in known)) return known
    const decoded = decode(known.text)
    const token =
      decoded instanceof Refusal ? decoded : this.#accept(known.signer, presented, decoded.claims)
    if (!(token instanceof Refusal)) this.#cache.add(token)
    return token
  }

  /** The key. Nothing that is read here is trusted yet: it only says where to look. */
  #findSigner(text: string): MaybePromise<Signer | Refusal> {
    const decoded = decode(text)
    if (decoded instanceof Refusal) return decoded
    const wrongAlgorithm = checkAlgorithm(decoded, this.#settings.algorithms)
    if (wrongAlgorithm) return wrongAlgorithm
    const { header, claims } = decoded
    if (hasExpired(claims, this.#settings)) return this.#refuseExpired(decoded)
    return unlessRefused(this.#realms.find(claims.iss), (realm) =>
      unlessRefused(findKey(decoded, realm.keys), (key) => ({
        header,
        issuer: claims.iss,
        realm,
        key,
      })),
    )
  }

  /** The signature. Nothing enters the cache but through here. */
  #verifyWith(signer: Signer, presented: PresentedToken): VerifiedToken | Refusal {
    const { issuer, realm, key } = signer
    const { token: text, authorization } = presented
    const claims = signedClaims(text, key)
    if (!claims) return whyMalformed(text) ?? invalidSignature(key)
    // The signer cache reads the first `iss`, and JSON.parse keeps the last.
    if (claims.iss !== issuer) return malformed('more than one iss')
    this.#realms.markVerified(realm)
    const token = this.#accept(signer, presented, claims)
    if (token instanceof Refusal) return token
    this.#cache.add({ text, authorization, realm, key, expiresAt: token.expiresAt, signer })
    return token
  }

  /** The claims and the principal. No token is accepted anywhere else. */
  #accept(
    { header, realm, key }: Signer,
    { token: text, authorization }: PresentedToken,
    claims: Json,
  ): VerifiedToken | Refusal {
    const wrongClaim = firstFailure(
      CLAIM_CHECKS,
      checkInputFor({ header, claims }, realm.options, this.#settings),
    )
    if (wrongClaim) return wrongClaim

    const expiresAt = acceptedUntil(claims, realm.options, this.#settings)
    const principal = isLightweight(claims, realm.options)
      ? undefined
      : principalFrom(claims, realm.options, expiresAt, this.#log)
    if (principal instanceof Refusal) return principal

    const isBound = claims.cnf !== undefined || claims.typ === 'DPoP'
    return {
      text,
      authorization,
      realm,
      key,
      claims,
      expiresAt,
      isBound,
      principal,
      freshness: undefined,
    }
  }

  /** A token that says itself that it is over gets no signature check, nor a new tenant's keys. A wrong issuer or type is still told first. */
  #refuseExpired(decoded: DecodedJwt): MaybePromise<Refusal> {
    return unlessRefused(this.#realms.optionsOf(decoded.claims.iss), (options) => {
      const input = checkInputFor(decoded, options, this.#settings)
      return firstFailure(CLAIM_CHECKS, input) ?? refusalOf(expiryCheck, input)
    })
  }
}

/** A token whose signer was remembered has not been decoded. */
function whyMalformed(text: string): Refusal | undefined {
  const decoded = decode(text)
  return decoded instanceof Refusal ? decoded : undefined
}
