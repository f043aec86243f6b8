import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Verdict } from '../access/decide.js'
import type { Requirement } from '../access/requirement.js'
import { isPromise } from '../lib/maybe-promise.js'
import { errorFor, Refusal, RefusalWithHint } from '../refusal.js'
import type { Authorizer } from './authorizer.js'
import { setChallenge, type ChallengeSetup } from './challenge.js'
import { runCorsBeforeRefusal } from './fastify/cors.js'
import { reportDecision, type OnDecision } from './decision-log.js'
import {
  holdResponse,
  mayLieUnderRule,
  mustHoldResponse,
  unmatchedUrlRefusal,
  validateBeforeChecks,
  withEarlyResponseHint,
  type EarlyResponse,
} from './early-responses/early-responses.js'
import { holdRawResponse } from './early-responses/raw-responses.js'
import type { GuardRunner } from './guards.js'
import {
  isResponding,
  RequestState,
  STATE,
  type Done,
  type RequestWithState,
} from './request-state.js'
import type { RouteTable } from './route-table.js'

export interface GateDeps {
  readonly routeTable: RouteTable
  readonly authorizer: Authorizer
  readonly challengeSetup: ChallengeSetup
  readonly onDecision: OnDecision | undefined
  readonly onAdmitted: ((state: RequestState) => void) | undefined
  readonly timeoutSeconds: number
}

/**
 * Decides at which point of Fastify's request lifecycle each access check runs. A route's access
 * checks make up its "policy", which combines its `config.access`, its guards (`requireRole` and
 * `requireAccess` hooks) and the matching entries of the `rules` option. Most of the policy is
 * evaluated before the body is read, and a caller who passes that step is "admitted".
 * Requirements that read the request, and guards that `addHook` added, stay "pending" until a later
 * hook.
 *
 * The public methods are called from hooks, and appear in the order in which they run. They pass a
 * refusal (a 401, 403 or 503 error) to `done`, so that the app's error handler sends the response.
 */
export class Gate implements GuardRunner {
  readonly #deps: GateDeps

  constructor(deps: GateDeps) {
    this.#deps = deps
  }

  /** Runs before any other hook, since a hook may write to `reply.raw` before access is checked. */
  onRequest(request: FastifyRequest, reply: FastifyReply): void {
    // Middleware may change the URL later.
    if (request.is404 && mayLieUnderRule(request.url, this.#deps.routeTable)) {
      this.#stateOf(request, reply).mayEvadeRule = true
    }
    holdRawResponse(reply, this.#deps.challengeSetup, (response) =>
      this.#authorizeEarlyResponse(this.#stateOf(request, reply), response),
    )
  }

  /** Admits or refuses the caller before the body is read. Most routes need no further step. */
  preParsing(request: FastifyRequest, reply: FastifyReply, done: Done): void {
    const state = this.#stateOf(request, reply)
    onVerdict(this.#deps.authorizer.admit(state), done, (refusal) => {
      if (refusal) return this.#refuse(state, refusal, done)
      this.#deps.onAdmitted?.(state)
      this.#reportIfComplete(state)
      done()
    })
  }

  /**
   * Records that Fastify has validated the request. This runs as the first preHandler, and only if
   * the app added preHandlers before the plugin did.
   */
  afterValidation(request: FastifyRequest, reply: FastifyReply): void {
    this.#stateOf(request, reply).validated = true
  }

  /**
   * Once the request is validated, evaluates the requirements that read it. A guard among the
   * preHandlers is left to run where the app has put it.
   */
  preHandler(request: FastifyRequest, reply: FastifyReply, done: Done): void {
    const state = this.#stateOf(request, reply)
    state.validated = true
    if (this.#calledNotFound(state)) return this.#enterNotFoundHandler(state, done)
    const { policy, earlyGuards } = state
    const requirements = earlyGuards ? [...policy.gateChecks, ...earlyGuards] : policy.gateChecks
    if (requirements.length === 0) return done()
    this.#enforceListed(state, requirements, done)
  }

  /**
   * Runs a `requireRole` or `requireAccess` guard, in whichever hook the app has put it. A "listed"
   * guard was found in the route's options at boot and is part of the policy, so after admission
   * it has work left only if it reads the request.
   */
  guard(request: FastifyRequest, reply: FastifyReply, requirement: Requirement, done: Done): void {
    const state = this.#stateOf(request, reply)
    const { policy } = state
    const isListed = policy.guards.includes(requirement)
    if (isListed && state.admitted && !policy.deferred.includes(requirement)) return done()
    // The source `plugin` marks Realmgate's own routes. A guard on the whole Fastify scope must not
    // block them.
    if (policy.sources[0]?.from === 'plugin') return done()
    if (isListed) return this.#enforceListed(state, [requirement], done)
    // An unlisted guard is reported as a separate decision.
    onVerdict(this.#deps.authorizer.enforce(state, [requirement]), done, (refusal) => {
      reportDecision(state, refusal, this.#deps.onDecision)
      // If the response stays open, this guard is re-checked with the rest of its access.
      if (!refusal && !isResponding(state) && !policy.scopeGuards.includes(requirement)) {
        state.admittedAtMs ??= Date.now()
        if (!(state.hookGuards ??= []).includes(requirement)) state.hookGuards.push(requirement)
      }
      done(refusal && errorFor(refusal))
    })
  }

  /** From here on, a response to an unmatched URL is its not-found handler's, and not a hook's. */
  beforeNotFoundHandler({ [STATE]: state }: RequestWithState): void {
    if (state) state.mayEvadeRule = false
  }

  /**
   * Sets a refusal's HTTP status and `WWW-Authenticate` header before the app's error handler runs,
   * so that a custom error handler keeps them. That handler may respond with any status, even 200,
   * so `onSend` is told not to hold its response back.
   */
  onError(request: FastifyRequest, reply: FastifyReply, error: Error): void {
    this.#stateOf(request, reply).isExempt = true
    if (error instanceof RefusalWithHint) error.removeHint()
    if (error instanceof Refusal) setChallenge(reply, error, this.#deps.challengeSetup)
  }

  /**
   * Runs before a response is sent. If a hook responded early, the access checks that were skipped
   * run here, and the response is held back until they have passed.
   */
  onSend(request: FastifyRequest, reply: FastifyReply, payload: unknown, done: Done): void {
    const state = this.#stateOf(request, reply)
    if (state.admitted && state.pending.length === 0 && !state.mayEvadeRule) return done()
    const verdict = this.#authorizeEarlyResponse(state, {
      status: reply.statusCode,
      isEmpty: !payload,
      location: () => reply.getHeader('location'),
    })
    if (verdict) return void holdResponse(reply, payload, verdict).then(() => done(), done)
    state.isExempt = true
    done()
  }

  #stateOf(request: RequestWithState, reply: FastifyReply): RequestState {
    const existing = request[STATE]
    if (existing) return existing
    const { routeTable, timeoutSeconds } = this.#deps
    return (request[STATE] = new RequestState(
      request,
      reply,
      routeTable.policyFor(request),
      timeoutSeconds,
    ))
  }

  /** Evaluates requirements that belong to the policy: those of a listed guard, or `gateChecks`. */
  #enforceListed(state: RequestState, requirements: readonly Requirement[], done: Done): void {
    const wasPending = !isListedAccessMet(state)
    onVerdict(this.#deps.authorizer.enforce(state, requirements), done, (refusal) => {
      if (refusal) return this.#refuse(state, refusal, done)
      if (wasPending) this.#reportIfComplete(state)
      done()
    })
  }

  /**
   * Whether the route called `reply.callNotFound()`. That call jumps straight to the not-found
   * handler's preHandler hooks, so the access of that handler has not been checked.
   */
  #calledNotFound({ request, policy, admitted }: RequestState): boolean {
    return request.is404 && (!admitted || this.#deps.routeTable.policyFor(request) !== policy)
  }

  /**
   * Switches the request to the not-found handler's policy. Access that the handler declares is
   * enforced. The `defaultAccess` option is not, because the app itself chose to send this request
   * to that handler.
   */
  #enterNotFoundHandler(state: RequestState, done: Done): void {
    const policy = this.#deps.routeTable.policyFor(state.request)
    state.mayEvadeRule = false
    state.isExempt = policy.sources[0]?.from === 'default'
    if (state.isExempt) return done()
    Object.assign(state, { policy, admitted: false, pending: policy.deferred })
    onVerdict(this.#deps.authorizer.admit(state), done, (refusal) => {
      if (refusal) return this.#refuse(state, refusal, done)
      this.#reportIfComplete(state)
      this.preHandler(state.request, state.reply, done)
    })
  }

  /**
   * Starts the access checks that an early response has skipped, and returns the promise of their
   * result. Returns `undefined` if the response may be sent immediately.
   */
  #authorizeEarlyResponse(
    state: RequestState,
    response: EarlyResponse,
  ): Promise<Refusal | undefined> | undefined {
    return mustHoldResponse(state, response, this.#deps.routeTable)
      ? this.#authorizeRemaining(state)
      : undefined
  }

  async #authorizeRemaining(state: RequestState): Promise<Refusal | undefined> {
    const { authorizer, onDecision } = this.#deps
    let refusal = state.admitted ? undefined : await authorizer.admit(state)
    if (state.mayEvadeRule) refusal ??= unmatchedUrlRefusal()
    if (state.pending.length > 0) {
      refusal ??= await validateBeforeChecks(state)
      state.validated = true
      refusal ??= await authorizer.enforce(state, state.pending)
    }
    refusal &&= withEarlyResponseHint(refusal)
    reportDecision(state, refusal, onDecision)
    return refusal
  }

  /**
   * Reports one "allowed" decision (a decision without a refusal) to the `onDecision` option, once
   * the last of the policy's own requirements has passed.
   */
  #reportIfComplete(state: RequestState): void {
    const { onDecision } = this.#deps
    if (onDecision && isListedAccessMet(state)) reportDecision(state, undefined, onDecision)
  }

  #refuse(state: RequestState, refusal: Refusal, done: Done): void {
    runCorsBeforeRefusal(state.request, state.reply, () => {
      reportDecision(state, refusal, this.#deps.onDecision)
      done(errorFor(refusal))
    })
  }
}

/** Whether nothing is pending but unlisted guards, which report separately. */
const isListedAccessMet = ({ admitted, pending, policy }: RequestState): boolean =>
  admitted &&
  !pending.some((each) => policy.guards.includes(each) || policy.gateChecks.includes(each))

/**
 * Calls `conclude` with the refusal, or with `undefined` if access is allowed. The call is
 * synchronous unless `verdict` is a promise. A rejection goes to `done`.
 */
function onVerdict(
  verdict: Verdict,
  done: Done,
  conclude: (refusal: Refusal | undefined) => void,
): void {
  if (isPromise(verdict)) verdict.then(conclude, done)
  else conclude(verdict)
}
