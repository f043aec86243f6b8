import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import type { Caller } from '../access/decide.js'
import type { Policy } from '../access/policy.js'
import type { Gate } from './gate.js'

export type Done = (error?: Error) => void

/** What the gate knows of one request. It is kept under a symbol, so that no other code can claim a caller. */
export interface Visit {
  readonly gate: Gate
  readonly request: FastifyRequest
  readonly reply: FastifyReply
  policy: Policy
  caller: Caller | undefined
  /** Whether all of the policy but its checks has passed. */
  admitted: boolean
  checkStepsLeft: number
}

export const VISIT = Symbol('realmgate.visit')
export const GATE = Symbol('realmgate.gate')

export type Visited = FastifyRequest & { [VISIT]?: Visit | null }

export const gateOf = (app: FastifyInstance): Gate | undefined => (app as FastifyInstance & { [GATE]?: Gate })[GATE]

export const callerOf = (request: Visited): Caller | undefined => request[VISIT]?.caller
