import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Verdict } from '../access/decide.js'
import { hasCheck, type Requirement } from '../access/requirement.js'
import { Refusal } from '../refusal.js'
import type { Warnings } from '../warnings.js'
import type { Authorizer } from './authorizer.js'
import { challenge, type ChallengeSetup } from './challenge.js'
import { corsBeforeRefusal } from './compat/cors.js'
import { reportDecision, type OnDecision } from './decision-log.js'
import {
  holdResponse,
  holdRawResponse,
  mustHoldResponse,
  validateBeforeChecks,
  withEarlyResponseHint,
  type EarlyResponse,
} from './compat/early-responses.js'
import type { GuardRunner } from './guards.js'
import {
  confirmNames,
  hasPendingWork,
  RequestState,
  STATE,
  type Done,
  type RequestWithState,
} from './request-state.js'
import { RequestWaiter } from './request-waiter.js'
import type { RouteTable } from './route-table.js'

export interface GateDeps {
  readonly table: RouteTable
  readonly authorizer: Authorizer
  readonly challengeSetup: ChallengeSetup
  readonly warnings: Warnings
  readonly onDecision: OnDecision | undefined
  readonly timeoutSeconds: number
}

/**
 * Says when in Fastify's lifecycle each part of a route's access is judged. The public methods are hooks, in the order
 * in which a request meets them. They refuse through `done`, so that the app's error handler answers.
 */
export class Gate implements GuardRunner {
  readonly #deps: GateDeps

  constructor(deps: GateDeps) {
    this.#deps = deps
  }

  /** Before the body is read. For most routes this is all. */
  preParsing(request: FastifyRequest, reply: FastifyReply, done: Done): void {
    const state = this.#stateOf(request, reply)
    whenJudged(this.#deps.authorizer.admit(state), done, (refusal) => {
      if (refusal) return this.#refuse(state, refusal, done)
      if (hasPendingWork(state))
        holdRawResponse(reply, this.#deps.challengeSetup, (answer) =>
          this.#judgeEarlyAnswer(state, answer),
        )
      this.#reportIfComplete(state)
      done()
    })
  }

  /** Ahead of every preHandler, for an app that has some before ours. */
  afterValidation(request: FastifyRequest, reply: FastifyReply): void {
    this.#stateOf(request, reply).validated = true
  }

  /** After the body is parsed: the checks of `config.access` and of rules. */
  preHandler(request: FastifyRequest, reply: FastifyReply, done: Done): void {
    const state = this.#stateOf(request, reply)
    state.validated = true
    if (this.#wasHandedOver(state)) return this.#enterNotFoundHandler(state, done)
    if (state.confirmNames) return this.#confirmNames(state, done)
    if (state.policy.gateChecks.length === 0) return done()
    this.#enforceListed(state, state.policy.gateChecks, done)
  }

  /** Wherever the app has put `requireRole` or `requireAccess`. A listed guard is one that the boot found among the route's own hooks. */
  guard(request: FastifyRequest, reply: FastifyReply, requirement: Requirement, done: Done): void {
    const state = this.#stateOf(request, reply)
    const { policy } = state
    const isListed = policy.guards.includes(requirement)
    if (isListed && state.admitted && !hasCheck(requirement)) return done()
    // A guard on the whole scope must not close Realmgate's own routes.
    if (policy.sources[0]?.from === 'plugin') return done()
    if (isListed) return this.#enforceListed(state, [requirement], done)
    // An unlisted guard makes a decision of its own.
    whenJudged(this.#deps.authorizer.enforce(state, [requirement]), done, (refusal) => {
      reportDecision(state, refusal, this.#deps.onDecision)
      done(refusal)
    })
  }

  /** Before the app's error handler, which may answer with any status. The challenge is set by then, so it survives a custom one. */
  onError(request: FastifyRequest, reply: FastifyReply, error: Error): void {
    this.#stateOf(request, reply).isHandledElsewhere = true
    if (error instanceof Refusal) challenge(reply, error, this.#deps.challengeSetup)
  }

  /** Before an answer leaves. If a hook gave it early, what it skipped is judged now. */
  onSend(request: FastifyRequest, reply: FastifyReply, payload: unknown, done: Done): void {
    const state = this.#stateOf(request, reply)
    if (state.admitted && !hasPendingWork(state)) return done()
    const verdict = this.#judgeEarlyAnswer(state, { status: reply.statusCode, isEmpty: !payload })
    if (verdict) holdResponse(reply, payload, verdict).then(() => done(), done)
    else done()
  }

  #stateOf(request: RequestWithState, reply: FastifyReply): RequestState {
    const known = request[STATE]
    if (known) return known
    const { table, timeoutSeconds } = this.#deps
    return (request[STATE] = new RequestState(
      request,
      reply,
      new RequestWaiter(timeoutSeconds, reply),
      table.policyFor(request),
    ))
  }

  #enforceListed(state: RequestState, requirements: readonly Requirement[], done: Done): void {
    const wasPending = requirements.some((each) => state.pending.includes(each))
    whenJudged(this.#deps.authorizer.enforce(state, requirements), done, (refusal) => {
      if (refusal) return this.#refuse(state, refusal, done)
      if (wasPending) this.#reportIfComplete(state)
      done()
    })
  }

  #confirmNames(state: RequestState, done: Done): void {
    whenJudged(confirmNames(state), done, (refusal) =>
      refusal
        ? this.#refuse(state, refusal, done)
        : this.preHandler(state.request, state.reply, done),
    )
  }

  /** `reply.callNotFound()` jumps to the not-found handler's `preHandler`, so that handler's access has not been judged. */
  #wasHandedOver({ request, policy, admitted }: RequestState): boolean {
    return request.is404 && (!admitted || this.#deps.table.policyFor(request) !== policy)
  }

  /** The app chose this answer for this request, so `defaultAccess` is not asked for. Access that the handler states is. */
  #enterNotFoundHandler(state: RequestState, done: Done): void {
    const policy = this.#deps.table.policyFor(state.request)
    state.isHandledElsewhere = policy.sources[0]?.from === 'default'
    if (state.isHandledElsewhere) return done()
    Object.assign(state, { policy, admitted: false, pending: policy.deferred })
    whenJudged(this.#deps.authorizer.admit(state), done, (refusal) => {
      if (refusal) return this.#refuse(state, refusal, done)
      this.#reportIfComplete(state)
      this.preHandler(state.request, state.reply, done)
    })
  }

  /** Gives nothing if the answer may leave as it is. */
  #judgeEarlyAnswer(
    state: RequestState,
    answer: EarlyResponse,
  ): Promise<Refusal | undefined> | undefined {
    return mustHoldResponse(state, answer, this.#deps.warnings)
      ? this.#judgeWhatIsLeft(state)
      : undefined
  }

  async #judgeWhatIsLeft(state: RequestState): Promise<Refusal | undefined> {
    const { authorizer, onDecision } = this.#deps
    const wasReported = state.admitted && state.pending.length === 0
    let refusal = state.admitted ? undefined : await authorizer.admit(state)
    if (state.pending.length > 0)
      refusal ??=
        (await validateBeforeChecks(state)) ?? (await authorizer.enforce(state, state.pending))
    refusal ??= await confirmNames(state)
    refusal &&= withEarlyResponseHint(refusal)
    if (refusal || !wasReported) reportDecision(state, refusal, onDecision)
    return refusal
  }

  /** The listed access makes one decision, when the last of it has passed. */
  #reportIfComplete(state: RequestState): void {
    const { onDecision } = this.#deps
    if (onDecision && isListedAccessMet(state)) reportDecision(state, undefined, onDecision)
  }

  #refuse(state: RequestState, refusal: Refusal, done: Done): void {
    corsBeforeRefusal(state.request, state.reply, () => {
      reportDecision(state, refusal, this.#deps.onDecision)
      done(refusal)
    })
  }
}

const isListedAccessMet = ({ admitted, pending, policy }: RequestState): boolean =>
  admitted && pending.every((each) => policy.scopeGuards.includes(each))

function whenJudged(
  verdict: Verdict,
  done: Done,
  conclude: (refusal: Refusal | undefined) => void,
): void {
  if (verdict instanceof Promise) verdict.then(conclude, done)
  else conclude(verdict)
}
