import type { Caller } from '../access/decide.js'
import { Refusal } from '../refusal.js'
import type { Revocations } from '../revocation/revocations.js'
import { malformed } from '../token/decode.js'
import { checkBinding, type Proofs } from '../token/dpop.js'
import type { Introspector } from '../token/introspector.js'
import type { Verified, Verifier } from '../token/verifier.js'
import { andThen, type Eventually } from '../values.js'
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

/** Finds out who is calling, once for each request: verification, proof of possession, revocation, then introspection. */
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
    return this.#withProof(token, fresh, checkBinding)
  }

  proofRequired(): Refusal {
    const hint = this.#parts.resource
      ? 'Send it as "Authorization: DPoP <token>", with a proof.'
      : 'DPoP is accepted only with the resourceUrl option.'
    return new Refusal('proof_required', { expected: 'a plain bearer token', actual: 'a token that needs a proof of possession', hint })
  }

  #fromRequest(visit: Visit, fresh: boolean): Found {
    const { request } = visit
    const { authorization } = request.headers
    if (authorization === undefined) return this.withoutHeader?.(visit, fresh) ?? tokenMissing(undefined)
    const known = this.#parts.verifier.recall(authorization)
    if (known) return this.#asBearer(known, fresh)
    const credentials = credentialsOf(authorization)
    if (!credentials) return tokenMissing(authorization)
    if (credentials.scheme === 'Bearer') return this.bearer(credentials.token, fresh, authorization)
    return this.#withProof(credentials.token, fresh, (verified, resource) =>
      this.#parts.proofs.check(verified, { proof: request.headers.dpop, method: request.method, urls: resource.urlsOf(request) }),
    )
  }

  #asBearer(verified: Verified | Refusal, fresh: boolean): Found {
    if (verified instanceof Refusal) return verified
    // RFC 9449, section 7.2.
    if (verified.bound) return this.proofRequired()
    return this.#complete(verified, false, fresh)
  }

  async #withProof(
    token: string,
    fresh: boolean,
    prove: (verified: Verified, resource: Resource) => Eventually<Refusal | undefined>,
  ): Promise<Caller | Refusal> {
    const { verifier, resource } = this.#parts
    const verified = await verifier.verify(token)
    if (verified instanceof Refusal) return verified
    return (resource ? await prove(verified, resource) : this.proofRequired()) ?? this.#complete(verified, true, fresh)
  }

  #complete(verified: Verified, proven: boolean, fresh: boolean): Found {
    return andThen(this.#parts.revocations.check(verified), (revoked) => revoked ?? this.#callerOf(verified, proven, fresh))
  }

  #callerOf(verified: Verified, proven: boolean, fresh: boolean): Found {
    const { revocations, introspector } = this.#parts
    if (verified.principal && !fresh) return { verified, principal: verified.principal, proven, fresh }
    return andThen(introspector.principalOf(verified, fresh), (principal) =>
      principal instanceof Refusal
        ? principal
        : andThen(revocations.check(verified, principal.subject), (revoked) => revoked ?? { verified, principal, proven, fresh }),
    )
  }
}

function remember(visit: Visit, caller: Caller | Refusal): Caller | Refusal {
  if (!(caller instanceof Refusal)) visit.caller = caller
  return caller
}
