import type { FastifyRequest } from 'fastify'
import type { Caller } from '../access/decide.js'
import { Refusal } from '../refusal.js'
import type { Revocations } from '../revocation/revocations.js'
import { malformed } from '../token/decode.js'
import type { Proofs } from '../token/dpop.js'
import type { Introspector } from '../token/introspector.js'
import type { Verified, Verifier } from '../token/verifier.js'
import { andThen, isText, type Eventually } from '../values.js'
import { credentialsOf, tokenMissing } from './credentials.js'
import type { Resource } from './resource.js'
import type { Visit } from './visit.js'

export interface AuthenticatorParts {
  readonly verifier: Verifier
  readonly revocations: Revocations
  readonly introspector: Introspector
  readonly proofs: Proofs
  readonly resource: Resource | undefined
}

type Found = Eventually<Caller | Refusal>

/** Finds out who is calling, once for each request: verification, revocation, proof of possession, then introspection. */
export class Authenticator {
  readonly #parts: AuthenticatorParts
  /** Set by the browser plugin. An Authorization header always wins over it. */
  withoutHeader: ((visit: Visit, fresh: boolean) => Found) | undefined

  constructor(parts: AuthenticatorParts) {
    this.#parts = parts
  }

  /** With `fresh`, Keycloak must have been asked about the token during this request. */
  identify(visit: Visit, fresh: boolean): Found {
    const known = visit.caller
    if (known && (!fresh || known.fresh)) return known
    const caller = known ? this.#complete(known.verified, known.proven, true) : this.#fromRequest(visit, fresh)
    return caller instanceof Promise ? caller.then((found) => remember(visit, found)) : remember(visit, caller)
  }

  bearer(token: unknown, fresh = false, authorization?: string): Found {
    if (typeof token !== 'string') return malformed('not a string')
    const verified = this.#parts.verifier.verify(token, authorization)
    return verified instanceof Promise ? verified.then((found) => this.#asBearer(found, fresh)) : this.#asBearer(verified, fresh)
  }

  /** For `realmgate explain`, which has a token but no request. */
  assumingProof(token: string, fresh = false): Found {
    return andThen(this.#parts.verifier.verify(token), (verified) => (verified instanceof Refusal ? verified : this.#complete(verified, verified.bound, fresh)))
  }

  proofRequired(): Refusal {
    const hint = this.#parts.resource ? 'Send it as "Authorization: DPoP <token>", with a proof.' : 'DPoP is accepted only with the resourceUrl option.'
    return new Refusal('proof_required', { expected: 'a plain bearer token', actual: 'a token that needs a proof of possession', hint })
  }

  /** Ends the token's session here and now, without waiting to hear of it from Keycloak. A token that is over needs nothing. */
  async revokeSession(token: string): Promise<void> {
    const verified = await this.#parts.verifier.verify(token)
    if (verified instanceof Refusal || !verified.revocable || !isText(verified.claims.sid)) return
    const before = Math.floor(Math.max(Date.now() / 1000, verified.claims.iat as number)) + 1
    await this.#parts.revocations.record(verified.realm, { kind: 'session', id: verified.claims.sid, before })
  }

  #fromRequest(visit: Visit, fresh: boolean): Found {
    const { request } = visit
    const { authorization } = request.headers
    if (authorization === undefined) return this.withoutHeader?.(visit, fresh) ?? tokenMissing(undefined)
    const known = this.#parts.verifier.recall(authorization)
    if (known) return this.#asBearer(known, fresh)
    const credentials = credentialsOf(authorization)
    if (!credentials) return tokenMissing(authorization)
    return credentials.scheme === 'Bearer' ? this.bearer(credentials.token, fresh, authorization) : this.#withProof(credentials.token, request, fresh)
  }

  #asBearer(verified: Verified | Refusal, fresh: boolean): Found {
    if (verified instanceof Refusal) return verified
    // RFC 9449, section 7.2.
    if (verified.bound) return this.proofRequired()
    return this.#complete(verified, false, fresh)
  }

  async #withProof(token: string, request: FastifyRequest, fresh: boolean): Promise<Caller | Refusal> {
    const { verifier, proofs, resource } = this.#parts
    const verified = await verifier.verify(token)
    if (verified instanceof Refusal) return verified
    if (!resource) return this.proofRequired()
    const refusal = await proofs.check(verified, { proof: request.headers.dpop, method: request.method, url: resource.urlOf(request) })
    return refusal ?? this.#complete(verified, true, fresh)
  }

  #complete(verified: Verified, proven: boolean, fresh: boolean): Found {
    const { revocations, introspector } = this.#parts
    const revoked = revocations.check(verified)
    if (revoked) return revoked
    if (verified.principal && !fresh) return { verified, principal: verified.principal, proven, fresh }
    return andThen(introspector.principalOf(verified, fresh), (principal) =>
      principal instanceof Refusal ? principal : (revocations.check(verified, principal.subject) ?? { verified, principal, proven, fresh }),
    )
  }
}

function remember(visit: Visit, caller: Caller | Refusal): Caller | Refusal {
  if (!(caller instanceof Refusal)) visit.caller = caller
  return caller
}
