import type { FastifyReply, FastifyRequest } from 'fastify'
import { beyondAbilities } from '../access/compile.js'
import { decide, decideWithChecks, type Caller } from '../access/decide.js'
import type { Policy } from '../access/policy.js'
import { hasCheck, uses, type Requirement } from '../access/requirement.js'
import type { Settings } from '../options.js'
import { Refusal } from '../refusal.js'
import type { Eventually } from '../values.js'
import type { Warnings } from '../warnings.js'
import type { Authenticator } from './authenticator.js'
import { challenge, type ChallengeSetup } from './challenge.js'
import { reportDecision } from './decision-log.js'
import { holdAnswer, holdRawAnswer } from './early-answers.js'
import { awaitsCors, corsHasAnswered, hasHookAfterCors, isCorsRoute } from './preflight.js'
import type { RouteTable } from './route-table.js'
import { VISIT, type Done, type Visit, type Visited } from './visit.js'

type Verdict = Eventually<Refusal | undefined>

/** Takes each request from its credentials to a decision. The public methods are Fastify hooks, and refuse through `done`. */
export class Gate {
  readonly table: RouteTable
  readonly authenticator: Authenticator
  readonly #warnings: Warnings
  readonly #challengeSetup: ChallengeSetup
  readonly #onDecision: Settings['onDecision']

  constructor(
    table: RouteTable,
    authenticator: Authenticator,
    warnings: Warnings,
    challengeSetup: ChallengeSetup,
    onDecision: Settings['onDecision'],
  ) {
    this.table = table
    this.authenticator = authenticator
    this.#warnings = warnings
    this.#challengeSetup = challengeSetup
    this.#onDecision = onDecision
  }

  /** Before the body is read: all of the route's access but its late requirements. */
  admit(request: FastifyRequest, reply: FastifyReply, done: Done): void {
    const visit = this.#visitOf(request, reply)
    whenJudged(this.#judgeEarly(visit), done, (refusal) => {
      if (refusal && awaitsCors(request)) visit.postponed = refusal
      else if (refusal) return this.#refuse(visit, refusal, done)
      else this.#reportIfComplete(visit)
      if (visit.postponed || visit.pending.length > 0)
        holdRawAnswer(reply, this.#challengeSetup, (status) => this.#judgeAnswer(visit, status))
      done()
    })
  }

  /** After the body is parsed: the checks of `config.access` and of rules. */
  finish(request: FastifyRequest, reply: FastifyReply, done: Done): void {
    const visit = this.#visitOf(request, reply)
    if (visit.postponed) return hasHookAfterCors(request.server) ? done() : this.#refuse(visit, visit.postponed, done)
    if (request.is404) {
      const policy = this.table.policyFor(request)
      if (policy !== visit.policy || !visit.admitted) return this.#admitHandedOver(visit, policy, done)
    }
    if (visit.policy.deferred.length === 0) return done()
    this.#concludeListed(visit, visit.policy.deferred, done)
  }

  /** After a @fastify/cors that was registered later: a preflight that is still unanswered gets its refusal. */
  endPreflight(request: FastifyRequest, reply: FastifyReply, done: Done): void {
    const visit = this.#visitOf(request, reply)
    if (visit.postponed) this.#refuse(visit, visit.postponed, done)
    else done()
  }

  guard(request: FastifyRequest, reply: FastifyReply, requirement: Requirement, done: Done): void {
    const visit = this.#visitOf(request, reply)
    const { policy } = visit
    // A guard added to the whole scope must not keep anyone from Realmgate's own routes.
    if (policy.sources[0]?.from === 'plugin') return done()
    const isListed = policy.guards.includes(requirement)
    // The refusal still comes before the handler.
    if (visit.postponed && (isListed || policy.scopeGuards.includes(requirement))) return done()
    if (isListed) return visit.admitted && !hasCheck(requirement) ? done() : this.#concludeListed(visit, [requirement], done)
    whenJudged(this.#judgeUnlisted(visit, requirement), done, (refusal) => {
      if (!refusal) visit.pending = without(visit.pending, [requirement])
      reportDecision(visit, refusal, this.#onDecision)
      done(refusal)
    })
  }

  /** Before an answer leaves. If a hook gave it early, the rest of the route's access is judged now. */
  release(request: FastifyRequest, reply: FastifyReply, payload: unknown, done: Done): void {
    const verdict = this.#judgeAnswer(this.#visitOf(request, reply), reply.statusCode)
    if (verdict) holdAnswer(reply, payload, verdict).then(() => done(), done)
    else done()
  }

  /** Before the app's error handler, which may answer with any status. The challenge is set by then, so it survives a custom one. */
  fail(request: FastifyRequest, reply: FastifyReply, error: Error): void {
    this.#visitOf(request, reply).diverted = true
    if (error instanceof Refusal) challenge(reply, error, this.#challengeSetup)
  }

  #visitOf(request: Visited, reply: FastifyReply): Visit {
    const known = request[VISIT]
    if (known) return known
    const policy = this.table.policyFor(request)
    const visit = {
      request,
      reply,
      policy,
      caller: undefined,
      admitted: false,
      pending: policy.late,
      postponed: undefined,
      diverted: false,
    }
    return (request[VISIT] = visit)
  }

  /** `reply.callNotFound()` skips `preParsing`. The route that called it had its own access, so only one that the handler states is added. */
  #admitHandedOver(visit: Visit, policy: Policy, done: Done): void {
    visit.diverted = policy.sources[0]?.from === 'default'
    if (visit.diverted) return done()
    Object.assign(visit, { policy, admitted: false, pending: policy.late })
    whenJudged(this.#judgeEarly(visit), done, (refusal) => {
      if (refusal) return this.#refuse(visit, refusal, done)
      if (policy.deferred.length > 0) return this.#concludeListed(visit, policy.deferred, done)
      this.#reportIfComplete(visit)
      done()
    })
  }

  #judgeEarly(visit: Visit): Verdict {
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

  /** The boot has not checked an unlisted guard against the options. */
  #judgeUnlisted(visit: Visit, requirement: Requirement): Verdict {
    const [mistake] = beyondAbilities([...visit.policy.requirements, requirement], this.table.setup)
    if (mistake === undefined) return this.#judgeWhole(visit, [requirement])
    const route = visit.request.routeOptions.url
    visit.request.log.error({ route, mistake }, 'realmgate: a guard has a mistake, so it refuses every request')
    const message = `A guard of ${route ?? 'the not-found handler'} has a mistake, so it refuses every request`
    this.#warnings.add({ code: 'REALMGATE_ACCESS_MISTAKE', message, fix: mistake })
    return mistaken(mistake)
  }

  /** Gives nothing if an answer with this status may leave as it is. */
  #judgeAnswer(visit: Visit, status: number): Promise<Refusal | undefined> | undefined {
    const { request, admitted, pending, postponed, policy } = visit
    if ((admitted && pending.length === 0) || visit.diverted || status >= 400 || corsHasAnswered(request)) return undefined
    if (!admitted && !postponed) {
      // Redirects and preflights are what early hooks are for.
      if ((status >= 300 && status !== 304) || request.method === 'OPTIONS') return undefined
      if (policy.mode === 'public' && pending.length === 0) return undefined
      if (request.is404) return void this.#warnings.add(ANSWERED_UNGUARDED)
    }
    return this.#judgeRest(visit)
  }

  async #judgeRest(visit: Visit): Promise<Refusal | undefined> {
    let refusal = visit.postponed ?? (visit.admitted ? undefined : await this.#judgeEarly(visit))
    for (const requirement of visit.pending) {
      const isListed = !visit.policy.scopeGuards.includes(requirement)
      refusal ??= await (isListed ? this.#judgeWhole(visit, [requirement]) : this.#judgeUnlisted(visit, requirement))
    }
    if (!refusal) visit.pending = []
    const { expected, actual, hint = '' } = refusal?.reason ?? {}
    refusal &&= new Refusal(refusal.code, { expected, actual, hint: `${EARLY_ANSWER_HINT} ${hint}`.trim() }, refusal.demands)
    reportDecision(visit, refusal, this.#onDecision)
    return refusal
  }

  #concludeListed(visit: Visit, requirements: readonly Requirement[], done: Done): void {
    whenJudged(this.#judgeWhole(visit, requirements), done, (refusal) => {
      if (refusal) return this.#refuse(visit, refusal, done)
      const wasPending = visit.pending.length
      visit.pending = without(visit.pending, requirements)
      if (visit.pending.length < wasPending) this.#reportIfComplete(visit)
      done()
    })
  }

  /** The listed access makes one decision, when the last of it has passed. An unlisted guard makes one of its own. */
  #reportIfComplete(visit: Visit): void {
    const { admitted, pending, policy } = visit
    if (admitted && pending.every((each) => policy.scopeGuards.includes(each))) reportDecision(visit, undefined, this.#onDecision)
  }

  #refuse(visit: Visit, refusal: Refusal, done: Done): void {
    // With `preflightContinue`, @fastify/cors leaves the sending to its route.
    if (corsHasAnswered(visit.request) && isCorsRoute(visit.request.server, visit.request.routeOptions)) return void visit.reply.send()
    reportDecision(visit, refusal, this.#onDecision)
    done(refusal)
  }
}

const EARLY_ANSWER_HINT = 'A hook, such as a cache, answered before this was judged, and its answer is withheld.'

const ANSWERED_UNGUARDED = {
  code: 'REALMGATE_ANSWERED_UNGUARDED',
  message: 'A hook answered a URL that matches no route before access was judged, so that answer is open to anyone',
  fix: "Declare a route for it, with config: { access: 'public' } if that is meant, or answer in a preHandler.",
} as const

function whenJudged(verdict: Verdict, done: Done, conclude: (refusal: Refusal | undefined) => void): void {
  if (verdict instanceof Promise) verdict.then(conclude, done)
  else conclude(verdict)
}

const without = (all: readonly Requirement[], some: readonly Requirement[]): Requirement[] => all.filter((each) => !some.includes(each))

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
