import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Caller } from '../access/decide.js'
import type { ResolvedNames } from '../access/name-resolver.js'
import type { Pending, Policy } from '../access/policy.js'
import type { Requirement } from '../access/requirement.js'

/** The callback of a Fastify hook. */
export type Done = (error?: Error) => void

/**
 * Where a request stands. Only the gate changes it.
 *
 * - `unchecked`: nothing has been decided yet.
 * - `admitted`: the caller meets all that can be decided before the body is read.
 * - `validated`: it is admitted, and Fastify has parsed and validated it. What is pending then runs
 *   in the gate's preHandler, or in its guard's own hook.
 * - `exempt`: its next response needs no checks, because that is an error handler's, tells nobody
 *   anything, or is an unprotected not-found handler's. It can follow any phase, and does not count
 *   as admitted. `reply.callNotFound()` or a late admission leaves it again.
 */
export type Phase = 'unchecked' | 'admitted' | 'validated' | 'exempt'

/**
 * It is a class, because V8 would allocate an object literal in its old generation once many requests
 * have waited for Keycloak, which makes every later request about 15% slower.
 */
export class RequestState {
  readonly request: FastifyRequest
  readonly reply: FastifyReply
  policy: Policy
  phase: Phase = 'unchecked'
  /** The requirements that have yet to pass after admission. */
  pending: Pending
  /** Set once the request is authenticated, whether or not it is then admitted. */
  caller: Caller | undefined
  /** A DPoP proof can be used only once, so all guards of a request share one check of it. */
  proofCheck: { readonly token: string; readonly result: Promise<void> } | undefined
  /** The state of the real request, which has the credentials. It is this one, except in a copy. */
  original: RequestState = this

  // A connection that stays open needs the rest for its re-checks.
  /** When the request, or the token that has renewed it, arrived. */
  admittedAtMs = Date.now()
  /** The names that the requirements last read from the request. */
  names: ResolvedNames | undefined
  /** The guards that a hook has called before the response began, and that have passed. */
  calledGuards: readonly Requirement[] | undefined
  /** Called when a guard has authenticated the request. */
  onAuthenticated: (() => void) | undefined

  constructor(request: FastifyRequest, reply: FastifyReply, policy: Policy) {
    this.request = request
    this.reply = reply
    this.policy = policy
    this.pending = policy.deferred
  }

  get isAdmitted(): boolean {
    return this.phase === 'admitted' || this.phase === 'validated'
  }

  /** Returns a state with the same caller, on which a question can be decided without a trace. */
  copy(policy = this.policy, request = this.request): RequestState {
    const state = new RequestState(request, this.reply, policy)
    state.original = this.original
    state.caller = this.caller
    state.names = this.names
    return state
  }

  /**
   * Like `copy`, on a stand-in for the request. The stand-in has the properties in `overrides`, and
   * its `principal` is that of the copy.
   */
  copyWithStandIn(overrides: PropertyDescriptorMap = {}): RequestState {
    const standIn = Object.create(this.request, overrides) as RequestWithState
    return (standIn[STATE] = this.copy(this.policy, standIn))
  }
}

/** Whether the response has begun, or has been taken over as for a WebSocket. */
export const isResponding = ({ reply }: RequestState): boolean =>
  reply.sent || reply.raw.headersSent

/** Where a request holds its state. It is a symbol, so that other code cannot set a caller. */
export const STATE = Symbol('realmgate.state')

export type RequestWithState = FastifyRequest & { [STATE]?: RequestState | null }

export const callerOf = (request: RequestWithState): Caller | undefined => request[STATE]?.caller

export const policyOfRequest = (request: RequestWithState): Policy | undefined =>
  request[STATE]?.policy
