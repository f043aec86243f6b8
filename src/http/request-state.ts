import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Caller } from '../access/decide.js'
import type { Policy } from '../access/policy.js'
import type { ResolvedNames } from '../access/name-resolver.js'
import type { Requirement } from '../access/requirement.js'
import { WaitBudget } from '../keycloak/scheduler/wait-budget.js'
import { disconnectSignalOf } from './disconnects.js'

/** The callback of a Fastify hook. */
export type Done = (error?: Error) => void

/**
 * Tracks the progress of one request's access checks.
 *
 * This is a class instead of an object literal for performance. Once many requests have waited for
 * Keycloak, V8 would allocate the literal in the old generation of its heap, which makes every
 * later request about 15% slower.
 */
export class RequestState {
  readonly request: FastifyRequest
  readonly reply: FastifyReply
  /** The access checks that apply to the route. */
  policy: Policy
  /** The verified token and its principal. It is `undefined` until the request is authenticated. */
  caller: Caller | undefined
  /** Called when a guard has authenticated the request. */
  onAuthenticated: (() => void) | undefined
  /** The names that the requirements last read from the request, for a re-check. */
  names: ResolvedNames | undefined
  /**
   * Whether the policy has passed, except for its deferred requirements. A requirement is deferred
   * if it reads the request, or if it belongs to a guard (a `requireRole` or `requireAccess`
   * hook) that `addHook` added.
   */
  admitted = false
  /** When the caller was admitted. It is set only if an open connection may need it. */
  admittedAtMs: number | undefined
  /** The guards that are not in the policy, and that have passed before the response began. */
  hookGuards: Requirement[] | undefined
  /** The policy's deferred requirements that have not passed yet. */
  pending: readonly Requirement[]
  /**
   * The guards that have passed on values which were not validated yet. They stay pending, and run
   * again after validation, which may turn `007` into `7`.
   */
  earlyGuards: readonly Requirement[] | undefined
  /** Whether Fastify has parsed and validated the request. */
  validated = false
  /**
   * Whether the response is exempt from the remaining access checks. It comes from an error handler
   * or, after `reply.callNotFound()`, from a not-found handler that declares no access. Or `onSend`
   * has found it harmless.
   */
  isExempt = false
  /**
   * Whether the URL matches no route, but may lie under a protecting rule. Only its not-found
   * handler may then respond, so this is reset once the request gets there.
   */
  mayEvadeRule = false
  readonly #timeoutSeconds: number
  #waitBudget: WaitBudget | undefined
  #disconnected: AbortSignal | undefined

  constructor(
    request: FastifyRequest,
    reply: FastifyReply,
    policy: Policy,
    timeoutSeconds: number,
  ) {
    this.request = request
    this.reply = reply
    this.policy = policy
    this.pending = policy.deferred
    this.#timeoutSeconds = timeoutSeconds
  }

  /**
   * Limits the total time that this request waits for Keycloak. It is created on first use, because
   * most requests never wait.
   */
  get waitBudget(): WaitBudget {
    return (this.#waitBudget ??= new WaitBudget(
      this.#timeoutSeconds,
      this.#disconnectSignal.bind(this),
    ))
  }

  /** Gives a long-lived request, such as a WebSocket's, a new wait budget for its next question. */
  renewWaitBudget(): void {
    this.#waitBudget = undefined
  }

  /** Returns a separate state for deciding another policy, with the same caller and wait budget. */
  withPolicy(policy: Policy, request: FastifyRequest): RequestState {
    const state = new RequestState(request, this.reply, policy, this.#timeoutSeconds)
    state.caller = this.caller
    state.validated = this.validated && request === this.request
    state.#waitBudget = this.waitBudget
    return state
  }

  /**
   * Like `withPolicy`, on a stand-in for the request. The stand-in has the properties in
   * `overrides`, and its `principal` is the new state's caller.
   */
  withStandIn(policy: Policy, overrides: PropertyDescriptorMap = {}): RequestState {
    const standIn = Object.create(this.request, overrides) as RequestWithState
    return (standIn[STATE] = this.withPolicy(policy, standIn))
  }

  #disconnectSignal(): AbortSignal {
    return (this.#disconnected ??= disconnectSignalOf(this.reply))
  }
}

/** Whether the response has begun, or has been taken over as for a WebSocket. */
export const isResponding = ({ reply }: RequestState): boolean =>
  reply.sent || reply.raw.headersSent

/**
 * The property under which a request holds its state. It is a symbol, so that other code cannot set
 * a caller.
 */
export const STATE = Symbol('realmgate.state')

export type RequestWithState = FastifyRequest & { [STATE]?: RequestState | null }

export const callerOf = (request: RequestWithState): Caller | undefined => request[STATE]?.caller

export const policyOfRequest = (request: RequestWithState): Policy | undefined =>
  request[STATE]?.policy
