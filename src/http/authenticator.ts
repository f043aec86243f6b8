// Turns a request or a token into a caller (a verified token with its principal), or into a refusal
// (the error that the client gets).
import type { Caller } from '../access/decide.js'
import type { Introspector } from '../freshness/introspector.js'
import type { Revocations } from '../freshness/logout/revocations.js'
import { WaitBudget, type WaitBudgetSource } from '../keycloak/scheduler/wait-budget.js'
import { isPromise, type MaybePromise } from '../lib/maybe-promise.js'
import { Refusal, unlessRefused } from '../refusal.js'
import { malformed } from '../token/decode.js'
import { checkDpopBinding, type DpopVerifier } from '../token/dpop.js'
import type { VerifiedToken } from '../token/verified-token.js'
import type { Verifier } from '../token/verifier.js'
import {
  certificateRequired,
  checkCertificate,
  isBoundToCertificate,
  needsOnlyCertificate,
  type ClientCertificate,
} from './certificates.js'
import { parseCredentials, tokenMissing, type Credentials } from './credentials.js'
import { STATE, type RequestState, type RequestWithState } from './request-state.js'
import type { ProtectedResource } from './protected-resource.js'

export interface AuthenticatorDeps {
  readonly verifier: Verifier
  readonly dpopVerifier: DpopVerifier
  /** The logouts and not-before times that Keycloak has pushed to the plugin. */
  readonly revocations: Revocations
  readonly introspector: Introspector
  /** This API's public URLs. Set only with the `resourceUrl` option, which also enables DPoP. */
  readonly resource: ProtectedResource | undefined
  readonly clientCertificate: ClientCertificate | undefined
  readonly timeoutSeconds: number
}

/**
 * Uses a browser session to authenticate a request that has no Bearer or DPoP header. An
 * implementation must validate the session's token with `Authenticator#fromToken`.
 */
export interface SessionSource {
  /**
   * Keeps shared caches, such as a proxy's, from storing the response. It is called for every
   * request whose response depends on the caller, whether the request carries a session or an
   * Authorization header.
   */
  preventSharedCaching: (reply: RequestState['reply']) => void
  authenticate: (state: RequestState, introspect: boolean) => MaybePromise<Caller | Refusal>
}

/**
 * The request that carries a token's proof of possession (a DPoP proof or a client certificate).
 * `'assumed'` treats the proof as valid, for a re-check and for `realmgate explain`. Where a
 * `ProofSource` is `undefined`, no proof is available, so a token that needs one is refused.
 */
type ProofSource = RequestState['request'] | 'assumed'

/**
 * Authenticates requests and tokens. Several methods have an `introspect` parameter:
 * - If true, Keycloak must introspect the token during this request, although concurrent requests
 *   may share the call.
 * - If false, the token's own claims are normally used. The token is still introspected if it is
 *   lightweight (Keycloak left most claims out) or if its claims may be out of date, but a cached
 *   result is then enough.
 */
export class Authenticator {
  readonly #deps: AuthenticatorDeps
  /**
   * The DPoP proof check of each request. A proof can be used only once, so all guards
   * (`requireRole` and `requireAccess` hooks) of a request share one check, even if they run
   * concurrently.
   */
  readonly #proofChecks = new WeakMap<
    object,
    { token: string; refusal: Promise<Refusal | undefined> }
  >()
  #sessions: SessionSource | undefined

  constructor(deps: AuthenticatorDeps) {
    this.#deps = deps
  }

  /** The browser plugin calls this to add authentication by session cookie. */
  useSessions(sessions: SessionSource): void {
    this.#sessions = sessions
  }

  /**
   * Returns the request's wait budget, which limits its total wait for Keycloak. Work that belongs
   * to no request gets a new budget.
   */
  waitBudgetFor(request?: RequestWithState): WaitBudget {
    return request?.[STATE]?.waitBudget ?? new WaitBudget(this.#deps.timeoutSeconds)
  }

  /**
   * Authenticates the request, and stores the caller in `state` for the rest of the request. If two
   * guards authenticate concurrently, an introspected caller is never overwritten.
   */
  fromRequest(state: RequestState, introspect: boolean): MaybePromise<Caller | Refusal> {
    return unlessRefused(this.#authenticate(state, introspect), (caller) =>
      state.caller?.isFreshlyIntrospected ? state.caller : (state.caller = caller),
    )
  }

  /**
   * Validates a token: signature and claims, then proof of possession, then revocation, and finally
   * introspection if needed. The first refusal ends the chain. Every token goes through this
   * method, wherever it came from.
   *
   * It takes a `budgetSource` instead of a wait budget, because a request creates its budget only
   * when `waitBudget` is first read. Most requests never wait, and so never create one.
   */
  fromToken(
    credentials: Credentials,
    introspect: boolean,
    budgetSource: WaitBudgetSource,
    proofSource?: ProofSource,
  ): MaybePromise<Caller | Refusal> {
    const { verifier, revocations } = this.#deps
    const usesDpop = credentials.scheme === 'DPoP'
    const result = verifier.verify(credentials)
    const verified = isPromise(result) ? budgetSource.waitBudget.wait(result) : result
    const possessionChecked = unlessRefused(verified, (token) =>
      this.#checkPossession(token, usesDpop, proofSource),
    )
    const unrevoked = unlessRefused(possessionChecked, (token) => revocations.check(token))
    return unlessRefused(unrevoked, (token) =>
      this.#callerFor(token, usesDpop, introspect, budgetSource),
    )
  }

  /** Validates a token that came another way than by a request, and so has no proof. */
  fromBareToken(
    token: unknown,
    introspect: boolean,
    waitBudget: WaitBudget,
  ): MaybePromise<Caller | Refusal> {
    return typeof token === 'string'
      ? this.fromToken({ scheme: 'Bearer', token }, introspect, { waitBudget })
      : malformed('not a string')
  }

  /** Validates a caller's token again, some time later. The proof that it came with still holds. */
  reauthenticate(
    { token, usesDpop }: Caller,
    introspect: boolean,
    waitBudget: WaitBudget,
  ): MaybePromise<Caller | Refusal> {
    const credentials = { scheme: usesDpop ? 'DPoP' : 'Bearer', token: token.text } as const
    return this.fromToken(credentials, introspect, { waitBudget }, 'assumed')
  }

  /** Returns the refusal for a token that needs a DPoP proof, when no proof can be checked. */
  proofRequired(): Refusal {
    const hint = this.#deps.resource
      ? 'Send the token as "Authorization: DPoP <token>", with a proof in the DPoP header.'
      : 'To accept DPoP-bound tokens, set the resourceUrl option.'
    return new Refusal('proof_required', {
      expected: 'a plain bearer token',
      actual: 'a token that needs a proof of possession',
      hint,
    })
  }

  #authenticate(state: RequestState, introspect: boolean): MaybePromise<Caller | Refusal> {
    const { caller, request } = state
    // An earlier hook has authenticated this request, so at most the introspection remains.
    if (caller) {
      return introspect && !caller.isFreshlyIntrospected
        ? this.#callerFor(caller.token, caller.usesDpop, introspect, state)
        : caller
    }
    this.#sessions?.preventSharedCaching(state.reply)
    const { authorization } = request.headers
    const credentials = parseCredentials(authorization)
    if (credentials) return this.fromToken(credentials, introspect, state, request)
    return this.#sessions?.authenticate(state, introspect) ?? tokenMissing(authorization)
  }

  /**
   * Checks every binding that the token has: a DPoP key (RFC 9449, section 7.2), a client
   * certificate (RFC 8705, section 3), or both.
   */
  #checkPossession(
    token: VerifiedToken,
    usesDpop: boolean,
    proofSource: ProofSource | undefined,
  ): MaybePromise<VerifiedToken | Refusal> {
    if (token.isBound && isBoundToCertificate(token) && proofSource !== 'assumed') {
      const refusal = proofSource
        ? checkCertificate(token, proofSource, this.#deps.clientCertificate)
        : certificateRequired()
      if (refusal) return refusal
    }
    if (usesDpop) return this.#checkProof(token, proofSource)
    return token.isBound && !needsOnlyCertificate(token) ? this.proofRequired() : token
  }

  async #checkProof(
    token: VerifiedToken,
    proofSource: ProofSource | undefined,
  ): Promise<VerifiedToken | Refusal> {
    const { resource, dpopVerifier } = this.#deps
    if (!resource || !proofSource) return this.proofRequired()
    const bindingRefusal = checkDpopBinding(token)
    if (bindingRefusal) return bindingRefusal
    if (proofSource === 'assumed') return token
    let check = this.#proofChecks.get(proofSource)
    if (check?.token !== token.text) {
      const refusal = dpopVerifier.check(token, {
        proof: proofSource.headers.dpop,
        method: proofSource.method,
        urls: resource.urlsOf(proofSource),
      })
      check = { token: token.text, refusal }
      this.#proofChecks.set(proofSource, check)
    }
    return (await check.refusal) ?? token
  }

  /**
   * Builds the caller, with a principal from the token's claims or from introspection. This is the
   * only step that may call Keycloak about a token, so add any new reason for such a call here.
   */
  #callerFor(
    token: VerifiedToken,
    usesDpop: boolean,
    introspect: boolean,
    budgetSource: WaitBudgetSource,
  ): MaybePromise<Caller | Refusal> {
    const { introspector, revocations } = this.#deps
    return unlessRefused(
      introspect
        ? introspector.introspect(token, budgetSource.waitBudget)
        : introspector.resolvePrincipal(token, budgetSource),
      (principal) => {
        const caller = { token, principal, usesDpop, isFreshlyIntrospected: introspect }
        const isFromTokenClaims = principal === token.principal
        // After introspection, revocation is checked again. A logout may have arrived during the
        // call, and the subject of a lightweight token was unknown until then.
        return isFromTokenClaims
          ? caller
          : unlessRefused(revocations.check(token, principal.subject), () => caller)
      },
    )
  }
}
