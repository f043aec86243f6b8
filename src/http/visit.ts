import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import type { Caller } from '../access/decide.js'
import type { Policy } from '../access/policy.js'
import type { Requirement } from '../access/requirement.js'
import type { Refusal } from '../refusal.js'
import type { Gate } from './gate.js'

export type Done = (error?: Error) => void

/** What the gate knows of one request. It is kept under a symbol, so that no other code can claim a caller. */
export interface Visit {
  readonly request: FastifyRequest
  readonly reply: FastifyReply
  policy: Policy
  caller: Caller | undefined
  /** Whether all of the policy but its late requirements has passed. */
  admitted: boolean
  /** The policy's late requirements that have not passed yet. */
  pending: readonly Requirement[]
  /** The refusal of a CORS preflight, which waits until @fastify/cors has had its turn. */
  postponed: Refusal | undefined
  /** Whether the answer is no longer the route's: an error handler or a not-found handler gives it. */
  diverted: boolean
}

export const VISIT = Symbol('realmgate.visit')
export const GATE = Symbol('realmgate.gate')

export type Visited = FastifyRequest & { [VISIT]?: Visit | null }

export const gateOf = (app: FastifyInstance): Gate | undefined => (app as FastifyInstance & { [GATE]?: Gate })[GATE]

export const callerOf = (request: Visited): Caller | undefined => request[VISIT]?.caller
