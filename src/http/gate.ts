import type { FastifyReply, FastifyRequest } from 'fastify'
import { declares } from '../access/policy.js'
import { readsRequest, type Requirement } from '../access/requirement.js'
import { errorFor, Refusal } from '../refusal.js'
import type { Authorizer } from './authorizer.js'
import { reportDecision, type OnDecision } from './decision-log.js'
import { runCorsBeforeRefusal } from './fastify/cors.js'
import { hooksOf } from './fastify/internals.js'
import { guardsAmong } from './find-guards.js'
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
  readonly onDecision: OnDecision | undefined
  /** Starts to follow the response, in case it stays open. */
  readonly onAdmitted: ((state: RequestState) => void) | undefined
}

/**
 * Moves a request through its phases (see request-state.ts), from Fastify's hooks. A refusal goes to
 * the hook's `done`, so that the app's error handler sends the response.
 *
 * `onDecision` hears of a route's own access once. It hears separately of each guard that `addHook`
 * has added or that a hook calls.
 */
export class Gate implements GuardRunner {
  readonly #deps: GateDeps

  constructor(deps: GateDeps) {
    this.#deps = deps
  }

  stateOf(request: RequestWithState, reply: FastifyReply): RequestState {
    return (request[STATE] ??= new RequestState(
      request,
      reply,
      this.#deps.routeTable.policyFor(request),
    ))
  }

  /** From `unchecked` to `admitted`, before the body is read. */
  preParsing(request: FastifyRequest, reply: FastifyReply, done: Done): void {
    const state = this.stateOf(request, reply)
    const { authorizer } = this.#deps
    const proceed = (): void => {
      this.#markAdmitted(state)
      this.#reportIfPassed(state)
      done()
    }
    if (authorizer.admitsAtOnce(state)) return proceed()
    authorizer.admit(state).then(proceed, (error: unknown) => this.#refuse(state, error, done))
  }

  /** From `admitted` to `validated`. It runs before any preHandler of the app, which may be a guard. */
  markValidated(request: FastifyRequest, reply: FastifyReply): void {
    const state = this.stateOf(request, reply)
    if (state.phase === 'admitted') state.phase = 'validated'
  }

  /**
   * Evaluates what has been waiting for validation. A guard is left to run where the app has put
   * it.
   */
  preHandler(request: FastifyRequest, reply: FastifyReply, done: Done): void {
    this.markValidated(request, reply)
    const state = this.stateOf(request, reply)
    if (this.#hasCalledNotFound(state)) return this.#run(state, this.#enterNotFound(state), done)
    if (state.pending.size === 0) return done()
    this.#run(state, this.#enforceValidated(state), done)
  }

  /** Runs a `requireRole` or `requireAccess` guard, in whichever hook the app has put it. */
  guard(request: FastifyRequest, reply: FastifyReply, requirement: Requirement, done: Done): void {
    const state = this.stateOf(request, reply)
    const { policy } = state
    if (declares(policy, requirement)) {
      const isSettled = state.isAdmitted && !policy.deferred.has(requirement)
      return isSettled
        ? done()
        : this.#run(state, this.#enforceDeclared(state, [requirement]), done)
    }
    // A guard on the whole Fastify scope must not block Realmgate's own routes.
    if (policy.sources[0]?.from === 'plugin') return done()
    // A hook that awaits this guard may catch its refusal, so CORS must not respond in its place.
    this.#enforceUndeclared(state, requirement).then(
      () => done(),
      (error: unknown) => this.#fail(state, error, done, [requirement]),
    )
  }

  /**
   * Decides a request to which a hook has responded before its checks. A requirement that reads
   * the request is never run out of order, because it may need what a later hook loads.
   */
  async authorizeEarlyResponse(state: RequestState): Promise<void> {
    if (!state.isAdmitted) {
      await this.#deps.authorizer.admit(state)
      this.#markAdmitted(state)
    }
    const pending = [...state.pending.keys()]
    if (pending.some(readsRequest)) {
      throw new Refusal('access_denied', {
        actual: 'a hook responded before a requirement that reads the validated request had run',
        hint: 'Make that hook a preHandler that comes after the guard. For config.access or a rule, add it after you register Realmgate.',
      })
    }
    if (pending.length > 0) await this.#enforce(state, pending)
  }

  /** Lets the response go without the remaining checks. */
  markExempt(state: RequestState): void {
    state.phase = 'exempt'
  }

  #markAdmitted(state: RequestState): void {
    if (!state.isAdmitted) state.phase = 'admitted'
    this.#deps.onAdmitted?.(state)
  }

  /**
   * Evaluates the requirements, and removes them from `pending`. But one that has read the request
   * before validation is pending afterwards, even if it was not: a schema may turn `007` into `7`.
   */
  async #enforce(state: RequestState, requirements: readonly Requirement[]): Promise<void> {
    const isValidated = state.phase === 'validated'
    await this.#deps.authorizer.enforce(state, requirements)
    const pending = new Map(state.pending)
    for (const requirement of requirements) {
      if (!isValidated && readsRequest(requirement)) pending.set(requirement, 'validation')
      else pending.delete(requirement)
    }
    state.pending = pending
  }

  async #enforceValidated(state: RequestState): Promise<void> {
    const due = [...state.pending.keys()].filter((each) => state.pending.get(each) === 'validation')
    if (due.length > 0) await this.#enforceDeclared(state, due)
  }

  async #enforceDeclared(state: RequestState, requirements: readonly Requirement[]): Promise<void> {
    const hadPassed = hasPassedOwnAccess(state)
    await this.#enforce(state, requirements)
    if (!hadPassed) this.#reportIfPassed(state)
  }

  async #enforceUndeclared(state: RequestState, requirement: Requirement): Promise<void> {
    await this.#enforce(state, [requirement])
    reportDecision(state, undefined, this.#deps.onDecision, [requirement])
    if (isResponding(state) || state.policy.scopeGuards.includes(requirement)) return
    state.calledGuards = [...new Set(state.calledGuards).add(requirement)]
  }

  /** `reply.callNotFound()` jumps to the preHandlers of the not-found handler, past its admission. */
  #hasCalledNotFound({ request, policy, isAdmitted }: RequestState): boolean {
    return request.is404 && (!isAdmitted || this.#deps.routeTable.policyFor(request) !== policy)
  }

  /**
   * Starts again with the not-found handler's policy. `defaultAccess` does not apply, because the app
   * itself has sent the request there.
   */
  async #enterNotFound(state: RequestState): Promise<void> {
    const policy = this.#deps.routeTable.policyFor(state.request)
    if (policy.sources[0]?.from === 'default') return this.markExempt(state)
    // A guard in an earlier hook than `preHandler` will not run again, so it is evaluated here.
    const guardsToCome = guardsAmong(hooksOf(state.request.server, 'preHandler'))
    state.pending = new Map(
      [...policy.deferred.keys()].map((each) => [
        each,
        guardsToCome.includes(each) ? 'guard' : 'validation',
      ]),
    )
    state.policy = policy
    state.phase = 'unchecked'
    await this.#deps.authorizer.admit(state)
    state.phase = 'validated'
    this.#reportIfPassed(state)
    await this.#enforceValidated(state)
  }

  #reportIfPassed(state: RequestState): void {
    const { onDecision } = this.#deps
    if (onDecision && hasPassedOwnAccess(state)) reportDecision(state, undefined, onDecision)
  }

  #run(state: RequestState, step: Promise<void>, done: Done): void {
    step.then(
      () => done(),
      (error: unknown) => this.#refuse(state, error, done),
    )
  }

  #refuse(state: RequestState, error: unknown, done: Done): void {
    runCorsBeforeRefusal(state.request, state.reply, () => this.#fail(state, error, done))
  }

  #fail(state: RequestState, error: unknown, done: Done, decided?: readonly Requirement[]): void {
    if (error instanceof Refusal) reportDecision(state, error, this.#deps.onDecision, decided)
    done(errorFor(error))
  }
}

/** Whether all that the route itself declares has passed. */
const hasPassedOwnAccess = ({ isAdmitted, pending, policy }: RequestState): boolean =>
  isAdmitted && ![...pending.keys()].some((requirement) => declares(policy, requirement))
