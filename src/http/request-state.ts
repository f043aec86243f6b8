import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Caller } from '../access/decide.js'
import type { Policy } from '../access/policy.js'
import type { NameResolver } from '../access/request-names.js'
import type { Requirement } from '../access/requirement.js'
import type { Waiter } from '../keycloak/scheduler/waiter.js'
import type { MaybePromise } from '../lib/maybe-promise.js'
import type { Refusal } from '../refusal.js'

/** The callback of a Fastify hook. */
export type Done = (error?: Error) => void

/**
 * How far the judging of one request has come. It is a class, not an object literal: once many requests have waited for
 * Keycloak, V8 would allocate that literal in the old generation, which makes every later request about 15% slower.
 */
export class RequestState {
  readonly request: FastifyRequest
  readonly reply: FastifyReply
  readonly waiter: Waiter
  policy: Policy
  caller: Caller | undefined
  /** Made when a requirement first needs it. */
  resolveName: MaybePromise<NameResolver> | undefined
  /** Set if the names in `resolveName` must be checked again once the request has been validated. */
  confirmNames: (() => Promise<Refusal | undefined>) | undefined
  /** Whether all of the policy but its late requirements has passed. */
  admitted = false
  /** The policy's late requirements that have not passed yet. */
  pending: readonly Requirement[]
  /** Whether Fastify has parsed and validated the request. */
  validated = false
  /** Whether the answer is no longer the route's: an error handler or a not-found handler gives it. */
  isHandledElsewhere = false

  constructor(request: FastifyRequest, reply: FastifyReply, waiter: Waiter, policy: Policy) {
    this.request = request
    this.reply = reply
    this.waiter = waiter
    this.policy = policy
    this.pending = policy.deferred
  }
}

/** Whether anything is still to be judged for a caller who has been admitted. */
export const hasPendingWork = ({ pending, confirmNames }: RequestState): boolean =>
  pending.length > 0 || confirmNames !== undefined

/** Runs the state's `confirmNames`, at most once. */
export function confirmNames(state: RequestState): Promise<Refusal | undefined> | undefined {
  const verdict = state.confirmNames?.()
  state.confirmNames = undefined
  return verdict
}

/** A symbol, so that no other code can claim a caller. */
export const STATE = Symbol('realmgate.state')

export type RequestWithState = FastifyRequest & { [STATE]?: RequestState | null }

export const callerOf = (request: RequestWithState): Caller | undefined => request[STATE]?.caller

export const policyOfRequest = (request: RequestWithState): Policy | undefined =>
  request[STATE]?.policy
