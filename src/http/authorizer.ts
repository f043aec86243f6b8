import { runCheck } from '../access/check.js'
import { findUnsupportedRequirements, type Capabilities } from '../access/compile.js'
import { decide, decideImpersonation, decideInFull, type Caller } from '../access/decide.js'
import { callNameFunction, resolverOf } from '../access/name-resolver.js'
import { declares } from '../access/policy.js'
import { nameFunctionsIn, uses, type Requirement } from '../access/requirement.js'
import { resolvePermissions } from '../access/resolve-permissions.js'
import type { Introspector } from '../freshness/introspector.js'
import type { PermissionChecker } from '../freshness/permission-checker.js'
import { knownActorOf } from '../freshness/token-state.js'
import type { Deadline } from '../keycloak/scheduler/deadline.js'
import type { Log } from '../lib/log.js'
import { Refusal, throwIfRefused } from '../refusal.js'
import type { Warnings } from '../warnings.js'
import type { Authenticator } from './authenticator.js'
import type { RequestState } from './request-state.js'

const DENY_HINT =
  "Every matching rule and guard applies. To deny only the routes that have no other access, use defaultAccess: 'deny' in the plugin's options."

const refuseForMistake = (mistake: string): Refusal =>
  new Refusal('access_denied', { actual: "a mistake in the route's access", hint: mistake })

/** An impersonator then gets 403, and is not asked for a step-up first. */
function withKnownActor(caller: Caller): Caller {
  const actor = knownActorOf(caller)
  return actor === caller.principal.actor
    ? caller
    : { ...caller, principal: { ...caller.principal, actor } }
}

export interface AuthorizerDeps {
  readonly authenticator: Authenticator
  readonly introspector: Introspector
  readonly permissionChecker: PermissionChecker
  readonly capabilities: Capabilities
  readonly warnings: Warnings
  readonly log: Log
}

export interface Evaluation {
  readonly caller: Caller
  readonly deadline: Deadline
  /** Absent for a token that came another way than by a request. */
  readonly state?: Pick<RequestState, 'request' | 'names' | 'policy'>
  /** Whether each `check` function counts as passing. */
  readonly skipsChecks?: boolean
  /** Called before each `check` function. */
  readonly onCheck?: () => void
}

/** Decides whether a request's caller has access. It sets the state's caller, and not its phase. */
export class Authorizer {
  readonly #deps: AuthorizerDeps

  constructor(deps: AuthorizerDeps) {
    this.#deps = deps
  }

  /**
   * The fast path: admits a cached token on a route that needs no call. It never refuses. Whatever it
   * does not admit goes to `admit`, which finds the reason.
   */
  admitsAtOnce(state: RequestState): boolean {
    const { mode, needsIntrospection, needsPermissions, needsActor, beforeBody } = state.policy
    if (mode === 'public') return true
    if (mode === 'deny' || needsIntrospection || needsPermissions || needsActor || state.caller) {
      return false
    }
    const caller = this.#deps.authenticator.cachedCaller(state)
    if (!caller || decide(beforeBody, caller)) return false
    state.caller = caller
    return true
  }

  /** Authenticates the caller, and evaluates all of the policy that does not read the request. */
  async admit(state: RequestState): Promise<void> {
    const { authenticator } = this.#deps
    const { mode, mistake, needsIntrospection, needsPermissions, needsActor, beforeBody, sources } =
      state.policy
    if (mode === 'public') return
    if (mistake !== undefined) throw refuseForMistake(mistake)
    if (mode === 'deny') {
      const hint = sources.length > 1 ? DENY_HINT : undefined
      throw new Refusal('access_denied', { actual: "the route's access is 'deny'", hint })
    }
    try {
      await authenticator.withDeadline(async (deadline) => {
        const caller = await authenticator.fromRequest(
          state,
          needsIntrospection || (needsActor && 'for actor'),
          deadline,
        )
        // Keycloak is asked for permissions only if the caller meets all the other fields.
        throwIfRefused(decide(beforeBody, withKnownActor(caller)))
        if (needsPermissions || needsActor) {
          await this.evaluate(beforeBody, { caller, deadline, skipsChecks: true })
        }
      }, state.reply)
    } catch (error) {
      const isVisitor = error instanceof Refusal && error.code === 'token_missing'
      if (!(mode === 'optional' && isVisitor)) throw error
    }
  }

  /** Evaluates the requirements in full. A guard can run before `admit`, so this authenticates too. */
  async enforce(state: RequestState, requirements: readonly Requirement[]): Promise<void> {
    const { authenticator } = this.#deps
    for (const requirement of requirements) this.#assertSupported(requirement, state)
    const needs = (field: keyof Requirement): boolean =>
      requirements.some((each) => uses(each, field))
    const introspect =
      state.policy.needsIntrospection ||
      needs('introspect') ||
      (needs('impersonated') && 'for actor')
    await authenticator.withDeadline(async (deadline) => {
      const caller = await authenticator.fromRequest(state, introspect, deadline)
      state.onAuthenticated?.()
      // Every name is read now, even one that this decision skips, because a re-check may need it.
      const names = new Map(state.names)
      for (const nameFunction of new Set(requirements.flatMap(nameFunctionsIn))) {
        names.set(nameFunction, callNameFunction(nameFunction, state.request))
      }
      state.names = names
      await this.evaluate(requirements, { caller, deadline, state })
    }, state.reply)
  }

  /** Evaluates the requirements for a known caller, with their permissions and `check` functions. */
  evaluate(
    requirements: readonly Requirement[],
    { caller, deadline, state, skipsChecks, onCheck }: Evaluation,
  ): Promise<void> {
    const { introspector, permissionChecker, log } = this.#deps
    const resolveName = resolverOf(state?.names)
    async function evaluateRest(requirement: Requirement): Promise<void> {
      if (requirement.impersonated === false) {
        throwIfRefused(decideImpersonation(await introspector.actorOf(caller.token, deadline)))
      }
      await permissionChecker.verify(resolvePermissions(requirement, resolveName), caller, deadline)
      if (skipsChecks || !requirement.check) return
      onCheck?.()
      const declared = state
        ? [...state.policy.requirements, ...state.policy.scopeGuards]
        : requirements
      await runCheck(requirement, caller.principal, state?.request, log, declared)
    }
    return decideInFull(requirements, { caller: withKnownActor(caller), resolveName, evaluateRest })
  }

  /** Returns a message if the plugin's options cannot support the requirement on this route. */
  findUnsupported(requirement: Requirement, { policy }: RequestState): string | undefined {
    return findUnsupportedRequirements(
      [...policy.requirements, requirement],
      this.#deps.capabilities,
    )[0]
  }

  /** The boot has validated the policy, but cannot see a guard that a hook of the app calls. */
  #assertSupported(requirement: Requirement, state: RequestState): void {
    const { policy, request } = state
    if (declares(policy, requirement) || policy.deferred.has(requirement)) return
    const mistake = this.findUnsupported(requirement, state)
    if (mistake === undefined) return
    const route = request.routeOptions.url
    request.log.error(
      { route, mistake },
      'realmgate: a guard has a mistake, so it refuses every request',
    )
    const message = `A guard of ${route ?? 'the not-found handler'} has a mistake, so it refuses every request`
    this.#deps.warnings.add({ code: 'REALMGATE_ACCESS_MISTAKE', message, fix: mistake })
    throw refuseForMistake(mistake)
  }
}
