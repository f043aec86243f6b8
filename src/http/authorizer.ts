import { runCheck } from '../access/check.js'
import { findUnsupportedRequirements, type Capabilities } from '../access/compile.js'
import { decide, decideInFull, type Caller, type Verdict } from '../access/decide.js'
import { resolvePermissions } from '../access/resolve-permissions.js'
import {
  callNameFunction,
  resolverOf,
  resolveStaticName,
  type NameResolver,
} from '../access/name-resolver.js'
import { nameFunctionsIn, readsRequest, uses, type Requirement } from '../access/requirement.js'
import type { PermissionChecker } from '../freshness/permission-checker.js'
import { andThen } from '../lib/maybe-promise.js'
import { Refusal } from '../refusal.js'
import type { Warnings } from '../warnings.js'
import type { Authenticator } from './authenticator.js'
import type { RequestState } from './request-state.js'

const DENY_HINT =
  "Every matching rule and guard applies. To deny only the routes that have no other access, use defaultAccess: 'deny' in the plugin's options."

const refuseForMistake = (mistake: string): Refusal =>
  new Refusal('access_denied', { actual: "a mistake in the route's access", hint: mistake })

/**
 * Evaluates a route's policy (the access checks that apply to it) for the caller (the verified
 * token and its principal), and records the progress in the request state. The methods return a
 * refusal, or `undefined` if the request may continue. The gate (gate.ts) calls them from Fastify's
 * hooks.
 *
 * A policy can have several requirements. They come from the route's `config.access`, its guards
 * (`requireRole` and `requireAccess` hooks) and the `rules` option.
 */
export class Authorizer {
  readonly #authenticator: Authenticator
  readonly #permissionChecker: PermissionChecker
  /** The features that the plugin's options enable, such as DPoP and introspection. */
  readonly #capabilities: Capabilities
  readonly #warnings: Warnings

  constructor(
    authenticator: Authenticator,
    permissionChecker: PermissionChecker,
    capabilities: Capabilities,
    warnings: Warnings,
  ) {
    this.#authenticator = authenticator
    this.#permissionChecker = permissionChecker
    this.#capabilities = capabilities
    this.#warnings = warnings
  }

  /**
   * Authenticates the caller and evaluates the policy, before the request body is read. Whatever
   * reads the request, and guards that `addHook` added, are left for `enforce`.
   */
  admit(state: RequestState): Verdict {
    const { mode, mistake, needsIntrospection, hasMaxAge, sources } = state.policy
    if (hasMaxAge) state.admittedAtMs = Date.now()
    if (mistake !== undefined) return refuseForMistake(mistake)
    if (mode === 'deny') {
      return new Refusal('access_denied', {
        actual: "the route's access is 'deny'",
        hint: sources.length > 1 ? DENY_HINT : undefined,
      })
    }
    if (mode === 'public') {
      state.admitted = true
      return undefined
    }
    const verdict = andThen(this.#authenticator.fromRequest(state, needsIntrospection), (caller) =>
      caller instanceof Refusal ? caller : this.#decideBeforeBody(state, caller),
    )
    return andThen(verdict, (refusal) => {
      state.admitted = !refusal || (mode === 'optional' && refusal.code === 'token_missing')
      return state.admitted ? undefined : refusal
    })
  }

  /**
   * Evaluates the requirements completely, including their `check` functions. If they all pass,
   * they are removed from `state.pending`, the list of requirements that are still to be evaluated.
   * A guard can run before `admit`, so this method does not assume that the caller has been
   * authenticated or admitted.
   */
  async enforce(
    state: RequestState,
    requirements: readonly Requirement[],
  ): Promise<Refusal | undefined> {
    for (const requirement of requirements) {
      const mistake = this.#findMistake(requirement, state)
      if (mistake !== undefined) return refuseForMistake(mistake)
    }
    const introspect =
      state.policy.needsIntrospection ||
      requirements.some((requirement) => uses(requirement, 'introspect'))
    const caller = await this.#authenticator.fromRequest(state, introspect)
    if (caller instanceof Refusal) return caller
    state.onAuthenticated?.()
    // Every name is read now, even one that this decision skips, because a re-check may need it.
    const names = [...new Set(requirements.flatMap(nameFunctionsIn))].map(
      (nameFunction) => [nameFunction, callNameFunction(nameFunction, state.request)] as const,
    )
    if (names.length > 0) state.names = new Map([...(state.names ?? []), ...names])
    const resolveName = resolverOf(state.names)
    const evaluateRest = async (requirement: Requirement): Promise<Refusal | undefined> =>
      (await this.#checkPermissions(requirement, state, caller, resolveName)) ??
      runCheck(requirement, caller.principal, state.request, state.request.log)
    const refusal = await decideInFull(requirements, { caller, resolveName, evaluateRest })
    if (refusal) return refusal
    state.pending = state.pending.filter((requirement) => !requirements.includes(requirement))
    const early = state.validated ? [] : requirements.filter(readsRequest)
    if (early.length > 0) {
      state.pending = [...state.pending, ...early]
      state.earlyGuards = [...new Set([...(state.earlyGuards ?? []), ...early])]
    }
    return undefined
  }

  /** Returns a message if the plugin's options cannot support the requirement on this route. */
  findUnsupported(requirement: Requirement, { policy }: RequestState): string | undefined {
    return findUnsupportedRequirements([...policy.requirements, requirement], this.#capabilities)[0]
  }

  /** Keycloak is called for permissions only if the caller meets all the other fields. */
  #decideBeforeBody(state: RequestState, caller: Caller): Verdict {
    const { beforeBody, needsPermissions } = state.policy
    const refusal = decide(beforeBody, caller)
    if (refusal || !needsPermissions) return refusal
    return decideInFull(beforeBody, {
      caller,
      resolveName: resolveStaticName,
      evaluateRest: (requirement) =>
        this.#checkPermissions(requirement, state, caller, resolveStaticName),
    })
  }

  #checkPermissions(
    requirement: Requirement,
    { waitBudget }: RequestState,
    caller: Caller,
    resolveName: NameResolver,
  ): Verdict {
    const permissions = resolvePermissions(requirement, resolveName)
    return permissions instanceof Refusal
      ? permissions
      : this.#permissionChecker.check(permissions, caller, waitBudget)
  }

  /** The boot has validated the policy, but cannot see a guard that a hook of the app calls. */
  #findMistake(requirement: Requirement, state: RequestState): string | undefined {
    const { policy, request } = state
    if (policy.guards.includes(requirement) || policy.deferred.includes(requirement)) {
      return undefined
    }
    const mistake = this.findUnsupported(requirement, state)
    if (mistake === undefined) return undefined
    const route = request.routeOptions.url
    request.log.error(
      { route, mistake },
      'realmgate: a guard has a mistake, so it refuses every request',
    )
    const message = `A guard of ${route ?? 'the not-found handler'} has a mistake, so it refuses every request`
    this.#warnings.add({ code: 'REALMGATE_ACCESS_MISTAKE', message, fix: mistake })
    return mistake
  }
}
