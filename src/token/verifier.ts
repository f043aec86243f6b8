import type { Log } from '../keycloak/key-set.js'
import type { Realm } from '../keycloak/realm.js'
import type { Realms } from '../keycloak/realms.js'
import type { SigningKey } from '../keycloak/signing-key.js'
import type { RealmOptions, Settings } from '../options.js'
import { Refusal } from '../refusal.js'
import { andThen, deepFreeze, isTime, type Eventually, type Json } from '../values.js'
import { TokenCache } from './cache.js'
import { CHECKS, expiryCheck, firstFailure, refusalOf, type Evidence } from './checks.js'
import { decode, glimpseExpiry, malformed, MAX_TOKEN_BYTES } from './decode.js'
import { createPrincipal, rolesIn, textsOf, type Principal } from './principal.js'
import { checkAlgorithm, findKey, invalidSignature, signedPayload } from './signature.js'

export interface Verified {
  readonly token: string
  readonly authorization: string | undefined
  readonly realm: Realm
  readonly key: SigningKey
  readonly claims: Json
  readonly expiresAt: number
  /** Whether the token is worthless without a proof of possession. */
  readonly bound: boolean
  /** Whether logouts apply to it. */
  readonly revocable: boolean
  /** `undefined` for a lightweight token, which has only what introspection answers. */
  readonly principal: Principal | undefined
  answer: Answer | undefined
  /** The version of the revocations that it was last found clear of. */
  clearAtVersion: number
  /** The requirements that `principal` last met, if time has no say in them. */
  met: object | undefined
}

interface Answer {
  readonly result: Principal | Refusal
  readonly untilMs: number
}

/** A JOSE header that has been seen on a valid signature. All tokens of one key share it. */
interface Signer {
  readonly header: Json
  readonly realm: Realm
  readonly key: SigningKey
}

/**
 * A token that has passed once. Many never come again, and keeping their parsed claims would cost the garbage
 * collector more than parsing them a second time costs for those that do.
 */
interface SeenOnce {
  readonly token: string
  readonly authorization: string | undefined
  readonly signer: Signer
}

const MAX_SIGNERS = 1000
const MAX_SIGNER_HEADER_BYTES = 512

/** Turns a token into its principal, or the reason why not. A known token costs one look-up and no promise. */
export class Verifier {
  readonly #settings: Settings
  readonly #realms: Realms
  readonly #log: Log
  readonly #cache: TokenCache<Verified | SeenOnce> | undefined
  /** By the header's text. A new token with a known header needs no parsing besides that of the signature check. */
  readonly #signers = new Map<string, Signer>()

  constructor(settings: Settings, realms: Realms, log: Log) {
    this.#settings = settings
    this.#realms = realms
    this.#log = log
    this.#cache = settings.cacheSize > 0 ? new TokenCache(settings.cacheSize) : undefined
  }

  /** The token that was verified under just this `Authorization: Bearer` header, if it is still good. */
  recall(authorization: string): Verified | undefined {
    return this.#ifStillGood(this.#cache?.byHeader(authorization))
  }

  /** Pass `authorization` if the token came in it as `Bearer`, so that `recall` finds it. */
  verify(token: string, authorization?: string): Eventually<Verified | Refusal> {
    const known = this.#ifStillGood(this.#cache?.byToken(token))
    if (known) return known
    const headerText = token.slice(0, Math.max(token.indexOf('.'), 0))
    const signer = token.length <= MAX_TOKEN_BYTES ? this.#signers.get(headerText) : undefined
    const nowMs = Date.now()
    if (!signer || !isTrusted(signer, nowMs) || glimpseExpiry(token, headerText.length) * 1000 <= nowMs) {
      return this.#verifyInFull(token, authorization, headerText)
    }
    const claims = signedPayload(token, signer.key)
    if (claims?.iss === signer.realm.options.issuer) return this.#accept(token, authorization, signer, claims)
    return this.#verifyInFull(token, authorization, headerText, { key: signer.key, claims })
  }

  evidence(header: Json, claims: Json, realm: RealmOptions): Evidence {
    const {
      clockToleranceSeconds: toleranceSeconds,
      revocation: { maxTokenSeconds },
    } = this.#settings
    return {
      header,
      claims,
      realm,
      nowSeconds: Date.now() / 1000,
      toleranceSeconds,
      maxTokenSeconds,
      mayBeLightweight: realm.introspection !== undefined,
    }
  }

  principalFrom(claims: Json, realm: Realm, expiresAt: number): Principal | Refusal {
    return deepFreeze(claims) ? createPrincipal(claims, this.#rolesOf(claims, realm), expiresAt) : malformed('claims that nest too deeply')
  }

  /** The answer may be far larger than its lightweight token, so the cache weighs the entry again. */
  keepAnswer(verified: Verified, answer: Answer): void {
    verified.answer = answer
    this.#cache?.delete(verified)
    this.#cache?.add(verified, answer.result instanceof Refusal ? 0 : JSON.stringify(answer.result.claims).length)
  }

  /** If it is not, the full checks find the reason. */
  #ifStillGood(entry: Verified | SeenOnce | undefined): Verified | undefined {
    const known = entry && 'signer' in entry ? this.#promote(entry) : entry
    if (!known) return undefined
    const nowMs = Date.now()
    if (nowMs < (known.expiresAt + this.#settings.clockToleranceSeconds) * 1000 && isTrusted(known, nowMs)) return known
    this.#cache?.delete(known)
    return undefined
  }

  #promote(entry: SeenOnce): Verified | undefined {
    const { token, authorization, signer } = entry
    const decoded = decode(token)
    const verified = decoded instanceof Refusal ? decoded : this.#judge(token, authorization, signer, decoded.claims)
    this.#cache?.delete(entry)
    if (verified instanceof Refusal) return undefined
    this.#cache?.add(verified)
    return verified
  }

  /** `tried` is a signature check that has been made already, so that no token costs two with one key. */
  #verifyInFull(
    token: string,
    authorization: string | undefined,
    headerText: string,
    tried?: { key: SigningKey; claims: Json | undefined },
  ): Eventually<Verified | Refusal> {
    const decoded = decode(token)
    if (decoded instanceof Refusal) return decoded
    const withKey = (realm: Realm, key: SigningKey | Refusal): Verified | Refusal => {
      if (key instanceof Refusal) return key
      // Requests that waited for the same keys may all carry this token.
      const known = this.#ifStillGood(this.#cache?.byToken(token))
      if (known) return known
      const claims = tried?.key === key ? tried.claims : signedPayload(token, key)
      if (!claims) return invalidSignature(key)
      const signer = { header: decoded.header, realm, key }
      if (this.#signers.size >= MAX_SIGNERS) this.#signers.clear()
      if (headerText.length <= MAX_SIGNER_HEADER_BYTES) this.#signers.set(headerText, signer)
      return this.#accept(token, authorization, signer, claims)
    }
    const notAllowed = checkAlgorithm(decoded, this.#settings.algorithms)
    if (notAllowed) return notAllowed
    const { header, claims } = decoded
    // A token that says itself that it is over is refused without the cost of its signature, or of a new tenant's keys.
    if (isTime(claims.exp) && claims.exp + this.#settings.clockToleranceSeconds <= Date.now() / 1000) {
      return andThen(this.#realms.optionsOf(claims.iss), (options) => {
        if (options instanceof Refusal) return options
        const evidence = this.evidence(header, claims, options)
        return firstFailure(CHECKS, evidence) ?? refusalOf(expiryCheck, evidence)
      })
    }
    return andThen(this.#realms.find(claims.iss), (realm) =>
      realm instanceof Refusal ? realm : andThen(findKey(decoded, realm.keys), (key) => withKey(realm, key)),
    )
  }

  #accept(token: string, authorization: string | undefined, signer: Signer, claims: Json): Verified | Refusal {
    this.#realms.confirm(signer.realm)
    const verified = this.#judge(token, authorization, signer, claims)
    if (verified instanceof Refusal) return verified
    // Requests that carry one lightweight token must share its answer from the start.
    this.#cache?.add(verified.principal ? { token, authorization, signer } : verified)
    return verified
  }

  #judge(token: string, authorization: string | undefined, { header, realm, key }: Signer, claims: Json): Verified | Refusal {
    const failure = firstFailure(CHECKS, this.evidence(header, claims, realm.options))
    if (failure) return failure
    const { logoutClients, audience } = realm.options
    const revocable = logoutClients !== undefined
    const expiresAt = Math.min(
      claims.exp as number,
      revocable ? (claims.iat as number) + this.#settings.revocation.maxTokenSeconds : Infinity,
    )
    const isLightweight = claims.sub === undefined || (claims.aud === undefined && audience !== false)
    const principal = isLightweight ? undefined : this.principalFrom(claims, realm, expiresAt)
    if (principal instanceof Refusal) return principal
    const bound = claims.cnf !== undefined || claims.typ === 'DPoP'
    return {
      token,
      authorization,
      realm,
      key,
      claims,
      expiresAt,
      bound,
      revocable,
      principal,
      answer: undefined,
      clearAtVersion: -1,
      met: undefined,
    }
  }

  #rolesOf(claims: Json, { options: { rolesFrom } }: Realm): readonly string[] {
    if (!rolesFrom) return rolesIn(claims.realm_access)
    try {
      const roles: unknown = rolesFrom(claims)
      return textsOf(Array.isArray(roles) ? Object.freeze([...(roles as unknown[])]) : undefined)
    } catch (error) {
      this.#log.warn({ err: error }, 'realmgate: rolesFrom threw, so the caller has no roles')
      return textsOf(undefined)
    }
  }
}

const isTrusted = ({ key, realm }: Pick<Signer, 'key' | 'realm'>, nowMs: number): boolean =>
  !key.removed && !realm.outdated && realm.keys.isUsable(nowMs)
