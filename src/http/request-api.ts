// `request.realmgate`: what a handler can ask about its caller.
import type { FastifyRequest } from 'fastify'
import type { Caller } from '../access/decide.js'
import { parseRequirement, type Requirement } from '../access/requirement.js'
import { once } from '../lib/once.js'
import type { TokenExchange, TokenForOptions } from '../outbound/token-exchange.js'
import type { Principal } from '../principal.js'
import { errorFor, isUnavailable, refusalOf, type Refusal } from '../refusal.js'
import { tokenMissing } from './credentials.js'
import {
  callerOf,
  isResponding,
  STATE,
  type RequestState,
  type RequestWithState,
} from './request-state.js'
import type { RouteTable } from './route-table.js'
import { renew, type RenewDeps } from './streams/renew.js'
import { connectionOf, endOf, signalOf } from './streams/request-connection.js'

/** The type of `request.realmgate`. Its members cannot be used in an `onRequest` hook. */
export interface RequestRealmgate {
  /**
   * Aborts when the caller's token expires, is revoked or turns inactive, or when the route's
   * access no longer holds. Its `reason` is the refusal. It never aborts for an anonymous caller,
   * nor because the response has ended.
   */
  readonly signal: AbortSignal
  /**
   * Carries an open connection on with a newer token of the same user, which must pass the same
   * access. Resolves to the new principal. Otherwise it rejects, and the old token's expiry stands.
   */
  renew: (token: string) => Promise<Principal>
  /**
   * Resolves to whether the caller meets the requirement, as a guard would decide. It refuses
   * nothing, and rejects if it cannot tell. Await it: a promise is always truthy.
   */
  can: (requirement: Requirement) => Promise<boolean>
  /**
   * Resolves to whether a route, such as `'DELETE /orders/7'`, would admit the caller. A `check`, a
   * step-up and a proof count as passing, so use it to show a button and never as a guard. Await
   * it: a promise is always truthy.
   */
  mayCall: (route: string) => Promise<boolean>
  /**
   * Resolves to the caller's token, exchanged for one whose audience is the client `audience`. It
   * has the caller's organizations and no others, and no realm role that the caller lacks unless
   * `roles` names it. The token is cached, so call this for each use.
   */
  tokenFor: (audience: string, options?: TokenForOptions) => Promise<string>
}

export interface RequestApiDeps extends RenewDeps {
  readonly routeTable: RouteTable
  readonly loadTokenExchange: () => Promise<TokenExchange>
}

export function requireCaller(request: FastifyRequest): Caller {
  const caller = callerOf(request)
  if (caller) return caller
  throw tokenMissing(request.headers.authorization)
}

/** Returns the function that creates `request.realmgate` for a request. */
export function createRequestApi(
  deps: RequestApiDeps,
): (request: FastifyRequest) => RequestRealmgate {
  const { authenticator, authorizer, monitor, loadTokenExchange } = deps
  const loadRouteDecider = once(async () => new (await import('./may-call.js')).RouteDecider(deps))

  /**
   * Turns a refusal into `false`, unless it is a 503. `decide` gets a copy of the request's state, and
   * the refusal that the caller's token would get by now, if any.
   */
  async function ask(
    request: FastifyRequest,
    decide: (state: RequestState, endedAccess: Refusal | undefined) => Promise<void>,
  ): Promise<boolean> {
    const state = stateOf(request).copy()
    const ended = endOf(stateOf(request))
    const refusal = await refusalOf(
      decide(state, ended?.statusCode === 401 ? ended : await refusalOf(updateCaller(state))),
    )
    if (isUnavailable(refusal)) throw errorFor(refusal)
    return refusal === undefined
  }

  /** A handler may ask long after its request was admitted, so the token is checked again. */
  async function updateCaller(state: RequestState): Promise<void> {
    const { caller, reply } = state
    if (!caller) return
    const introspect = caller.isFreshlyIntrospected && isResponding(state)
    const current = await authenticator.withDeadline(
      (deadline) => authenticator.reauthenticate(caller, introspect, deadline),
      reply,
    )
    // The token's own claims are older than the request's introspection.
    if (introspect || !caller.isFreshlyIntrospected) state.caller = current
  }

  return (request) => ({
    get signal() {
      return signalOf(stateOf(request), monitor)
    },
    async renew(token) {
      const connection = connectionOf(stateOf(request), monitor)
      if (!connection) throw tokenMissing(request.headers.authorization)
      return renew(deps, connection, token)
    },
    async can(input) {
      const requirement = parseRequirement(input, 'realmgate: can')
      const mistake = authorizer.findUnsupported(requirement, stateOf(request))
      if (mistake !== undefined) throw new TypeError(`realmgate: can: ${mistake}`)
      return ask(request, async (state, ended) => {
        if (ended) throw ended
        // On a public route the request itself stays anonymous, so the functions get a stand-in.
        await authorizer.enforce(state.caller ? state : state.copyWithStandIn(), [requirement])
      })
    },
    mayCall: (route) =>
      ask(request, async (state, ended) => (await loadRouteDecider()).decide(state, route, ended)),
    async tokenFor(audience, options) {
      const caller = requireCaller(request)
      return (await loadTokenExchange()).tokenFor(caller, audience, options)
    },
  })
}

function stateOf(request: RequestWithState): RequestState {
  const state = request[STATE]
  if (state) return state
  throw new Error(
    'realmgate: request.realmgate cannot be used before access is checked. Use it in a preHandler or in the handler',
  )
}
