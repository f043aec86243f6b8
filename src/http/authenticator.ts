import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Caller } from '../access/decide.js'
import type { Introspector } from '../freshness/introspector.js'
import type { Revocations } from '../freshness/logout/revocations.js'
import { withDeadline, type Deadline } from '../keycloak/scheduler/deadline.js'
import { Refusal, throwIfRefused } from '../refusal.js'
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
import { disconnectSignalOf } from './disconnects.js'
import type { RequestState } from './request-state.js'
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

export type Introspect = boolean | 'for actor'

/**
 * Uses a browser session to authenticate a request that has no Bearer or DPoP header. An
 * implementation must validate the session's token with `Authenticator#fromToken`.
 */
export interface SessionSource {
  /** Called for every request whose response depends on the caller, with or without a session. */
  preventSharedCaching: (reply: FastifyReply) => void
  /** Returns the access token of a session that is cached, may be used here, and needs no refresh. */
  cachedToken: (request: FastifyRequest) => string | undefined
  authenticate: (state: RequestState, introspect: Introspect, deadline: Deadline) => Promise<Caller>
}

/**
 * The request that carries a token's proof of possession (a DPoP proof or a client certificate).
 * `'assumed'` treats the proof as valid, for a re-check and for `realmgate explain`. Where a
 * `ProofSource` is `undefined`, no proof is available, so a token that needs one is refused.
 */
type ProofSource = RequestState | 'assumed'

/**
 * Authenticates requests and tokens. Several methods have an `introspect` parameter:
 * - If true, Keycloak must introspect the token during this request, although concurrent requests
 *   may share the call.
 * - If false, the token's own claims are normally used. The token is still introspected if it is
 *   lightweight (Keycloak left most claims out) or if its claims may be out of date, but a cached
 *   result is then enough.
 * - `'for actor'` is like false, but also finds out whether anyone is impersonating the user.
 */
export class Authenticator {
  readonly #deps: AuthenticatorDeps
  #sessions: SessionSource | undefined

  constructor(deps: AuthenticatorDeps) {
    this.#deps = deps
  }

  /** The browser plugin calls this to add authentication by session cookie. */
  useSessions(sessions: SessionSource): void {
    this.#sessions = sessions
  }

  /** Runs `work` with a deadline for its calls. With `reply`, it also ends if the client has gone. */
  withDeadline<T>(work: (deadline: Deadline) => Promise<T>, reply?: FastifyReply): Promise<T> {
    return withDeadline(this.#deps.timeoutSeconds, work, reply && (() => disconnectSignalOf(reply)))
  }

  /** Returns the caller if `fromRequest` would find it in the caches, with no proof to check. */
  cachedCaller({ request, reply }: RequestState): Caller | undefined {
    const { verifier, introspector, revocations } = this.#deps
    this.#sessions?.preventSharedCaching(reply)
    const credentials =
      parseCredentials(request.headers.authorization) ?? this.#cachedSession(request)
    const token = credentials?.scheme === 'Bearer' ? verifier.cached(credentials) : undefined
    if (!token || token.isBound) return undefined
    const principal = introspector.cachedPrincipal(token)
    if (!principal || !revocations.passesNow(token, principal.subject)) return undefined
    return { token, principal, usesDpop: false, isFreshlyIntrospected: false }
  }

  /** Authenticates the request, and keeps the caller in `state` for the rest of the request. */
  async fromRequest(
    state: RequestState,
    introspect: Introspect,
    deadline: Deadline,
  ): Promise<Caller> {
    const known = state.caller
    if (known && (known.isFreshlyIntrospected || !introspect)) return known
    const caller = await (known
      ? this.#callerFor(known.token, known.usesDpop, introspect, deadline)
      : this.#fromCredentials(state, introspect, deadline))
    // If two guards authenticate concurrently, an introspected caller is never overwritten.
    return state.caller?.isFreshlyIntrospected ? state.caller : (state.caller = caller)
  }

  /**
   * Validates a token, wherever it came from: signature and claims, proof of possession, revocation,
   * and introspection if needed.
   */
  async fromToken(
    credentials: Credentials,
    introspect: Introspect,
    deadline: Deadline,
    proofSource?: ProofSource,
  ): Promise<Caller> {
    const { verifier, revocations } = this.#deps
    if (typeof credentials.token !== 'string') throw malformed('not a string')
    const usesDpop = credentials.scheme === 'DPoP'
    const token = verifier.cached(credentials) ?? (await verifier.verify(credentials, deadline))
    if (usesDpop || token.isBound) await this.#verifyPossession(token, usesDpop, proofSource)
    await revocations.verify(token)
    return await this.#callerFor(token, usesDpop, introspect, deadline)
  }

  /** Validates a token that came another way than by a request, and so has no proof. */
  fromBareToken(token: string, introspect: Introspect, deadline: Deadline): Promise<Caller> {
    return this.fromToken({ scheme: 'Bearer', token }, introspect, deadline)
  }

  /** Validates a caller's token again, some time later. The proof that it came with still holds. */
  reauthenticate(
    { token, usesDpop }: Caller,
    introspect: Introspect,
    deadline: Deadline,
  ): Promise<Caller> {
    const credentials = { scheme: usesDpop ? 'DPoP' : 'Bearer', token: token.text } as const
    return this.fromToken(credentials, introspect, deadline, 'assumed')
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

  #cachedSession(request: FastifyRequest): Credentials | undefined {
    const token = this.#sessions?.cachedToken(request)
    return token === undefined ? undefined : { scheme: 'Bearer', token }
  }

  #fromCredentials(
    state: RequestState,
    introspect: Introspect,
    deadline: Deadline,
  ): Promise<Caller> {
    const { original } = state
    this.#sessions?.preventSharedCaching(original.reply)
    const { authorization } = original.request.headers
    const credentials = parseCredentials(authorization)
    if (credentials) return this.fromToken(credentials, introspect, deadline, original)
    if (this.#sessions) return this.#sessions.authenticate(state, introspect, deadline)
    throw tokenMissing(authorization)
  }

  /**
   * Checks every binding that the token has: a DPoP key (RFC 9449, section 7.2), a client
   * certificate (RFC 8705, section 3), or both.
   */
  async #verifyPossession(
    token: VerifiedToken,
    usesDpop: boolean,
    proofSource: ProofSource | undefined,
  ): Promise<void> {
    const { resource, dpopVerifier, clientCertificate } = this.#deps
    if (isBoundToCertificate(token) && proofSource !== 'assumed') {
      if (!proofSource) throw certificateRequired()
      throwIfRefused(checkCertificate(token, proofSource.request, clientCertificate))
    }
    if (!usesDpop && needsOnlyCertificate(token)) return
    if (!usesDpop || !resource || !proofSource) throw this.proofRequired()
    throwIfRefused(checkDpopBinding(token))
    if (proofSource === 'assumed') return
    const { proofCheck, request } = proofSource
    if (proofCheck?.token === token.text) return proofCheck.result
    const proofRequest = {
      proof: request.headers.dpop,
      method: request.method,
      urls: resource.urlsOf(request),
    }
    const result = dpopVerifier.verify(token, proofRequest)
    proofSource.proofCheck = { token: token.text, result }
    await result
  }

  /** The only step that may ask Keycloak about a token, so add any new reason for a call here. */
  async #callerFor(
    token: VerifiedToken,
    usesDpop: boolean,
    introspect: Introspect,
    deadline: Deadline,
  ): Promise<Caller> {
    const { introspector, revocations } = this.#deps
    if (introspect === 'for actor') await introspector.actorOf(token, deadline)
    const principal = await introspector.resolvePrincipal(token, introspect === true, deadline)
    // A logout may have arrived during the call, and a lightweight token had no subject until now.
    if (principal !== token.principal) await revocations.verify(token, principal.subject)
    return { token, principal, usesDpop, isFreshlyIntrospected: introspect === true }
  }
}
