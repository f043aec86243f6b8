import type { FastifyReply, FastifyRequest } from 'fastify'
import { beyondAbilities } from '../access/compile.js'
import { decide, decideWithChecks, type Caller } from '../access/decide.js'
import type { Policy } from '../access/policy.js'
import { hasCheck, uses, type Requirement } from '../access/requirement.js'
import type { Settings } from '../options.js'
import { Refusal } from '../refusal.js'
import { andThen, type Eventually } from '../values.js'
import type { Authenticator } from './authenticator.js'
import type { RouteTable } from './route-table.js'
import { VISIT, type Done, type Visit, type Visited } from './visit.js'

type Verdict = Eventually<Refusal | undefined>

/** Takes each request from its credentials to a decision. The methods are Fastify hooks, and refuse through `done`. */
export class Gate {
  readonly table: RouteTable
  readonly authenticator: Authenticator
  readonly #onDecision: Settings['onDecision']

  constructor(table: RouteTable, authenticator: Authenticator, onDecision: Settings['onDecision']) {
    this.table = table
    this.authenticator = authenticator
    this.#onDecision = onDecision
  }

  /** Before the body is read: all of the route's access but its checks. */
  admit(request: FastifyRequest, reply: FastifyReply, done: Done): void {
    const visit = this.#visitOf(request, reply)
    this.#conclude(visit, this.#judge(visit), 0, done)
  }

  /** After the body is parsed: the checks of `config.access` and of rules. */
  finish(request: FastifyRequest, reply: FastifyReply, done: Done): void {
    const visit = this.#visitOf(request, reply)
    if (request.is404) {
      const policy = this.table.policyFor(request)
      if (policy !== visit.policy || !visit.admitted) return this.#admitHandedOver(visit, policy, done)
    }
    if (visit.policy.deferred.length === 0) return done()
    this.#conclude(visit, this.#judgeWhole(visit, visit.policy.deferred), 1, done)
  }

  guard(request: FastifyRequest, reply: FastifyReply, requirement: Requirement, done: Done): void {
    const visit = this.#visitOf(request, reply)
    const { policy } = visit
    // A guard added to the whole scope must not keep Keycloak's logout events out.
    if (policy.sources[0]?.from === 'plugin') return done()
    if (!policy.guards.includes(requirement)) {
      const [mistake] = beyondAbilities([...policy.requirements, requirement], this.table.setup)
      if (mistake !== undefined)
        request.log.error({ route: request.routeOptions.url, mistake }, 'realmgate: a guard has a mistake, so it refuses every request')
      const verdict = mistake === undefined ? this.#judgeWhole(visit, [requirement]) : mistaken(mistake)
      return this.#conclude(visit, verdict, undefined, done)
    }
    const steps = policy.checkSteps > 0 && hasCheck(requirement) ? 1 : 0
    if (visit.admitted && steps === 0) return done()
    this.#conclude(visit, this.#judgeWhole(visit, [requirement]), steps, done)
  }

  /** `reply.callNotFound()` skips `preParsing`. The route that called it had its own access, so only one that the handler states is added. */
  #admitHandedOver(visit: Visit, policy: Policy, done: Done): void {
    if (policy.sources[0]?.from === 'default') return done()
    Object.assign(visit, { policy, admitted: false, checkStepsLeft: 0 })
    const verdict = andThen(
      this.#judge(visit),
      (refusal) => refusal ?? (policy.deferred.length > 0 ? this.#judgeWhole(visit, policy.deferred) : undefined),
    )
    this.#conclude(visit, verdict, 0, done)
  }

  #visitOf(request: Visited, reply: FastifyReply): Visit {
    const known = request[VISIT]
    if (known?.gate === this) return known
    const policy = this.table.policyFor(request)
    return (request[VISIT] = { gate: this, request, reply, policy, caller: undefined, admitted: false, checkStepsLeft: policy.checkSteps })
  }

  #judge(visit: Visit): Verdict {
    const { mode, mistake } = visit.policy
    if (mode === 'public') return this.#judgeCaller(visit, undefined)
    if (mode === 'deny')
      return mistake === undefined ? new Refusal('access_denied', { actual: "the route's access is 'deny'" }) : mistaken(mistake)
    const caller = this.authenticator.identify(visit, visit.policy.introspects)
    return caller instanceof Promise ? caller.then((found) => this.#judgeCaller(visit, found)) : this.#judgeCaller(visit, caller)
  }

  #judgeCaller(visit: Visit, caller: Caller | Refusal | undefined): Refusal | undefined {
    if (caller instanceof Refusal && !(visit.policy.mode === 'optional' && caller.code === 'token_missing')) return caller
    const refusal = caller === undefined || caller instanceof Refusal ? undefined : decideOnce(visit.policy, caller)
    visit.admitted = refusal === undefined
    return refusal
  }

  async #judgeWhole(visit: Visit, requirements: readonly Requirement[]): Promise<Refusal | undefined> {
    const caller = await this.authenticator.identify(
      visit,
      visit.policy.introspects || requirements.some((each) => uses(each, 'introspect')),
    )
    if (caller instanceof Refusal) return caller
    const run = async (check: NonNullable<Requirement['check']>): Promise<unknown> => {
      try {
        return await check(caller.principal, visit.request)
      } catch (error) {
        visit.request.log.error({ err: error }, 'realmgate: a check threw, so it does not admit')
        throw error
      }
    }
    for (const requirement of requirements) {
      const refusal = await decideWithChecks(requirement, caller, run)
      if (refusal) return refusal
    }
    return undefined
  }

  /**
   * Reports the decision and lets the request go on, or not. The listed access makes one decision, when its last
   * check step has passed. A guard that is not listed (no `steps`) makes one of its own.
   */
  #conclude(visit: Visit, verdict: Verdict, steps: number | undefined, done: Done): void {
    if (verdict instanceof Promise) {
      verdict.then((settled) => this.#conclude(visit, settled, steps, done), done)
      return
    }
    visit.checkStepsLeft -= steps ?? 0
    if (verdict || steps === undefined || (visit.admitted && visit.checkStepsLeft === 0)) this.#report(visit, verdict)
    done(verdict)
  }

  #report({ request, caller }: Visit, refusal: Refusal | undefined): void {
    if (!refusal && !this.#onDecision) return
    const {
      method,
      routeOptions: { url: route },
    } = request
    const subject = caller?.principal.subject
    const client = caller?.principal.clientId
    if (refusal) {
      const {
        code,
        reason: { expected, actual, hint },
      } = refusal
      request.log[refusal.statusCode === 503 ? 'warn' : 'info'](
        { route, method, subject, client, code, expected, actual, hint },
        'realmgate: refused',
      )
    }
    if (!this.#onDecision) return
    const failed = (error: unknown): void => request.log.error({ err: error }, 'realmgate: onDecision failed')
    try {
      const result = this.#onDecision({ allowed: !refusal, route, method, subject, client, code: refusal?.code })
      if (result instanceof Promise) result.catch(failed)
    } catch (error) {
      failed(error)
    }
  }
}

/** A client tends to call one route many times with one token, and the answer cannot change. */
function decideOnce({ requirements, timeless }: Policy, caller: Caller): Refusal | undefined {
  const { verified } = caller
  const isOwn = timeless && caller.principal === verified.principal
  if (isOwn && verified.met === requirements) return undefined
  const refusal = decide(requirements, caller)
  if (isOwn && !refusal) verified.met = requirements
  return refusal
}

const mistaken = (mistake: string): Refusal => new Refusal('access_denied', { actual: "a mistake in the route's access", hint: mistake })
