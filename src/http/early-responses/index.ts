// A hook, such as a cache, can respond before a request has passed its checks. Such an early
// response waits for the request's decision, and a refusal replaces it.
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { Refusal, refusalOf } from '../../refusal.js'
import type { ChallengeSetup } from '../challenge.js'
import { reportDecision, type OnDecision } from '../decision-log.js'
import {
  beforeNotFoundHandlers,
  hookListsWithin,
  REQUEST_HOOKS,
  type HookLists,
} from '../fastify/internals.js'
import { assertInternal } from '../fastify/self-test.js'
import type { Gate } from '../gate.js'
import { requirementOf } from '../guards.js'
import type { Done, RequestState } from '../request-state.js'
import type { RouteTable } from '../route-table.js'
import { holdRawResponse, holdResponse, type EarlyResponse } from './held-responses.js'
import { isHarmlessRedirect } from './redirects.js'
import { mayLieUnderRule, unmatchedUrlRefusal } from './unmatched-urls.js'

export interface HookDeps {
  readonly gate: Gate
  readonly routeTable: RouteTable
  readonly challengeSetup: ChallengeSetup
  readonly onDecision: OnDecision | undefined
}

/** Only a hook that is not ours can respond early. */
const hasForeignHook = (hooks: HookLists): boolean =>
  REQUEST_HOOKS.flatMap((name) => hooks[name] ?? []).some(
    (hook) => !requirementOf(hook) && !/^(bound )?realmgatePre(Parsing|Handler)$/.test(hook.name),
  )

export function holdEarlyResponses(app: FastifyInstance, deps: HookDeps): void {
  const { gate, routeTable, challengeSetup, onDecision } = deps
  /** The unmatched URLs that may lie under a rule, until they reach their not-found handler. */
  const underRule = new WeakSet<FastifyRequest>()

  const mayRespond = ({ request, policy, isAdmitted, pending }: RequestState): boolean =>
    (isAdmitted || policy.mode === 'public') && pending.size === 0 && !underRule.has(request)

  /** Errors, empty responses to a preflight and some redirects of a visitor tell nobody anything. */
  function isHarmless(
    { request, caller }: RequestState,
    { status, isEmpty, location }: EarlyResponse,
  ): boolean {
    if (status >= 400 || (request.method === 'OPTIONS' && isEmpty)) return true
    const mayRedirect = status >= 300 && status !== 304 && (!caller || underRule.has(request))
    return mayRedirect && isHarmlessRedirect(request, location(), routeTable)
  }

  async function decide(state: RequestState): Promise<void> {
    const cause =
      (await refusalOf(gate.authorizeEarlyResponse(state))) ??
      (underRule.has(state.request) ? unmatchedUrlRefusal() : undefined)
    const refusal = cause && withEarlyResponseHint(cause)
    reportDecision(state, refusal, onDecision, [
      ...state.policy.requirements,
      ...state.pending.keys(),
    ])
    if (refusal) throw refusal
  }

  /** Returns the decision that the response must wait for, if it must. */
  function decisionFor(state: RequestState, response: EarlyResponse): Promise<void> | undefined {
    if (state.phase === 'exempt' || mayRespond(state)) return undefined
    if (!isHarmless(state, response)) return decide(state)
    gate.markExempt(state)
    return undefined
  }

  function onRequest(request: FastifyRequest, reply: FastifyReply, done: Done): void {
    // Middleware may change the URL later.
    if (request.is404 && mayLieUnderRule(request.url, routeTable)) underRule.add(request)
    holdRawResponse(reply, challengeSetup, (response) =>
      decisionFor(gate.stateOf(request, reply), response),
    )
    done()
  }

  app.addHook('onSend', (request, reply, payload, done) => {
    const decision = decisionFor(gate.stateOf(request, reply), {
      status: reply.statusCode,
      isEmpty: !payload,
      location: () => reply.getHeader('location'),
    })
    if (decision) holdResponse(reply, payload, decision).then(() => done(), done)
    else done()
  })
  app.addHook('onReady', async () => {
    beforeNotFoundHandlers(app, (request) => underRule.delete(request))
    const { routes, notFoundHandlers } = hookListsWithin(app)
    const hasHookLists = routes.every(({ preParsing }) => Array.isArray(preParsing))
    assertInternal(app, hasHookLists, 'the hooks of a route')
    // Any route can reach a not-found handler's hooks, through `reply.callNotFound()`.
    const mayAllRespondEarly = notFoundHandlers.some(hasForeignHook)
    for (const hooks of [...routes, ...notFoundHandlers]) {
      if (!mayAllRespondEarly && !hasForeignHook(hooks)) continue
      hooks.onRequest = [onRequest, ...(hooks.onRequest ?? [])]
    }
  })
}

function withEarlyResponseHint(refusal: Refusal): Refusal {
  const { code, reason, challengeParams } = refusal
  const hint = `A hook, such as a cache, responded before access was checked, so its response was withheld. ${reason.hint ?? ''}`
  return new Refusal(code, { ...reason, hint: hint.trim() }, challengeParams)
}
