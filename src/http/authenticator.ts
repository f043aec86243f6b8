import type { Caller } from '../access/decide.js'
import type { Introspector } from '../freshness/introspector.js'
import type { Revocations } from '../freshness/logout/revocations.js'
import { Waiter } from '../keycloak/scheduler/waiter.js'
import type { MaybePromise } from '../lib/maybe-promise.js'
import { Refusal, unlessRefused } from '../refusal.js'
import { checkDpopBinding, type DpopProofs } from '../token/dpop.js'
import type { VerifiedToken } from '../token/verified-token.js'
import type { Verifier } from '../token/verifier.js'
import {
  certificateRequired,
  checkCertificate,
  isBoundToCertificate,
  needsOnlyCertificate,
  type ClientCertificate,
} from './certificates.js'
import { credentialsOf, tokenMissing, type Credentials } from './credentials.js'
import { STATE, type RequestState, type RequestWithState } from './request-state.js'
import type { Resource } from './resource.js'

export interface AuthenticatorDeps {
  readonly verifier: Verifier
  readonly proofs: DpopProofs
  readonly revocations: Revocations
  readonly introspector: Introspector
  /** Set with `resourceUrl`, which turns DPoP on. */
  readonly resource: Resource | undefined
  readonly clientCertificate: ClientCertificate | undefined
  readonly timeoutSeconds: number
}

/** Where the caller of a request without a Bearer or DPoP header comes from. It must have its token judged by `fromToken`. */
export interface SessionSource {
  /** Told of each request whose answer depends on who calls, by whatever means. */
  dependsOnCaller: (reply: RequestState['reply']) => void
  authenticate: (state: RequestState, introspect: boolean) => MaybePromise<Caller | Refusal>
}

/** The request that came with a token, and holds its proof of possession. `realmgate explain` has none, and takes the proof as given. */
type ProofSource = RequestState['request'] | 'assumed'

/** Finds out who is calling. Wherever `introspect` is true, Keycloak must answer during this request, if only to a shared call. */
export class Authenticator {
  readonly #deps: AuthenticatorDeps
  /** A proof can be used only once, so all the guards of a request share its check, even those that run concurrently. */
  readonly #proofChecks = new WeakMap<
    object,
    { token: string; refusal: Promise<Refusal | undefined> }
  >()
  #sessions: SessionSource | undefined

  constructor(deps: AuthenticatorDeps) {
    this.#deps = deps
  }

  /** The extension point of the browser plugin. */
  useSessions(sessions: SessionSource): void {
    this.#sessions = sessions
  }

  /** The request's own waiter, or a new one for work that has no request. */
  waiterFor(request?: RequestWithState): Waiter {
    return request?.[STATE]?.waiter ?? new Waiter(this.#deps.timeoutSeconds)
  }

  /** The caller is kept for the rest of the request. Of two concurrent guards, one that has asked Keycloak wins. */
  fromRequest(state: RequestState, introspect: boolean): MaybePromise<Caller | Refusal> {
    return unlessRefused(this.#findCaller(state, introspect), (caller) =>
      state.caller?.introspected ? state.caller : (state.caller = caller),
    )
  }

  /** Every token is judged here, step by step. A step gives the token on to the next, or a refusal, which ends it. */
  fromToken(
    credentials: Credentials,
    introspect: boolean,
    waiter: Waiter,
    proofSource?: ProofSource,
  ): MaybePromise<Caller | Refusal> {
    const { verifier, revocations } = this.#deps
    const hasProof = credentials.scheme === 'DPoP'
    const verified = waiter.wait(verifier.verify(credentials))
    const possessed = unlessRefused(verified, (token) =>
      this.#checkPossession(token, hasProof, proofSource),
    )
    const unrevoked = unlessRefused(possessed, (token) => revocations.check(token))
    return unlessRefused(unrevoked, (token) => this.#callerFor(token, hasProof, introspect, waiter))
  }

  proofRequired(): Refusal {
    const hint = this.#deps.resource
      ? 'Send it as "Authorization: DPoP <token>", with a proof.'
      : 'DPoP is accepted only with the resourceUrl option.'
    return new Refusal('proof_required', {
      expected: 'a plain bearer token',
      actual: 'a token that needs a proof of possession',
      hint,
    })
  }

  #findCaller(state: RequestState, introspect: boolean): MaybePromise<Caller | Refusal> {
    const { caller, request, waiter } = state
    if (caller)
      return introspect && !caller.introspected
        ? this.#callerFor(caller.token, caller.hasProof, true, waiter)
        : caller
    this.#sessions?.dependsOnCaller(state.reply)
    const { authorization } = request.headers
    const credentials = credentialsOf(authorization)
    if (credentials) return this.fromToken(credentials, introspect, waiter, request)
    return this.#sessions?.authenticate(state, introspect) ?? tokenMissing(authorization)
  }

  /** A token needs all that it is bound to. RFC 9449, section 7.2, and RFC 8705, section 3. */
  #checkPossession(
    token: VerifiedToken,
    hasProof: boolean,
    source: ProofSource | undefined,
  ): MaybePromise<VerifiedToken | Refusal> {
    if (isBoundToCertificate(token) && source !== 'assumed') {
      const refusal = source
        ? checkCertificate(token, source, this.#deps.clientCertificate)
        : certificateRequired()
      if (refusal) return refusal
    }
    if (hasProof) return this.#checkProof(token, source)
    return token.isBound && !needsOnlyCertificate(token) ? this.proofRequired() : token
  }

  async #checkProof(
    token: VerifiedToken,
    source: ProofSource | undefined,
  ): Promise<VerifiedToken | Refusal> {
    const { resource, proofs } = this.#deps
    if (!resource || !source) return this.proofRequired()
    const bindingRefusal = checkDpopBinding(token)
    if (bindingRefusal) return bindingRefusal
    if (source === 'assumed') return token
    let check = this.#proofChecks.get(source)
    if (check?.token !== token.text) {
      const refusal = proofs.check(token, {
        proof: source.headers.dpop,
        method: source.method,
        urls: resource.urlsOf(source),
      })
      this.#proofChecks.set(source, (check = { token: token.text, refusal }))
    }
    return (await check.refusal) ?? token
  }

  /** The principal. This is the one step that may ask Keycloak about a token, so a new reason to ask belongs here. */
  #callerFor(
    token: VerifiedToken,
    hasProof: boolean,
    introspect: boolean,
    waiter: Waiter,
  ): MaybePromise<Caller | Refusal> {
    const { introspector, revocations } = this.#deps
    return unlessRefused(
      introspect ? introspector.introspect(token, waiter) : introspector.principalOf(token, waiter),
      (principal) => {
        const caller = { token, principal, hasProof, introspected: introspect }
        // A logout may have come while Keycloak answered, and a lightweight token's subject was not known before.
        return principal === token.principal
          ? caller
          : unlessRefused(revocations.check(token, principal.subject), () => caller)
      },
    )
  }
}
