import { runCheck } from '../access/check.js'
import { findUnsupportedRequirements, type Capabilities } from '../access/compile.js'
import { decide, decideInFull, type Caller, type Verdict } from '../access/decide.js'
import { resolvePermissions } from '../access/resolve-permissions.js'
import { resolveStaticName, type NameResolver } from '../access/name-resolver.js'
import { nameFunctionsIn, uses, type Requirement } from '../access/requirement.js'
import type { PermissionChecker } from '../freshness/permission-checker.js'
import { andThen } from '../lib/maybe-promise.js'
import { Refusal } from '../refusal.js'
import type { Warnings } from '../warnings.js'
import type { Authenticator } from './authenticator.js'
import type { RequestState } from './request-state.js'
import { nameResolverFor } from './name-coercion.js'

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
   * Authenticates the caller and evaluates the policy, before the request body is read. Custom
   * `check` functions, and guards that `addHook` added, are left for `enforce`.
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
    // A "name function" reads an organization's alias or a resource's name from the request.
    const nameFunctions = requirements.flatMap(nameFunctionsIn)
    const resolveName = nameFunctions.length > 0 ? await nameResolverFor(state) : resolveStaticName
    // A re-check of an open connection may need a name that this decision skips. Validation may
    // have converted the request's values by then, so every name is resolved and cached now.
    if (!state.validated) for (const nameFunction of nameFunctions) resolveName(nameFunction)
    const evaluateRest = async (requirement: Requirement): Promise<Refusal | undefined> =>
      (await this.#checkPermissions(requirement, state, caller, resolveName)) ??
      runCheck(requirement, caller.principal, state.request, state.request.log)
    const refusal = await decideInFull(requirements, { caller, resolveName, evaluateRest })
    if (!refusal) {
      state.pending = state.pending.filter((requirement) => !requirements.includes(requirement))
    }
    return refusal
  }

  /**
   * Evaluates the policy's requirements, without their `check` functions. Keycloak is called for
   * permissions only if the caller meets all the other fields.
   */
  #decideBeforeBody(state: RequestState, caller: Caller): Verdict {
    if (state.policy.nameFunctions.length === 0) {
      return this.#decideWithResolver(state, caller, resolveStaticName)
    }
    return andThen(nameResolverFor(state), (resolveName) =>
      this.#decideWithResolver(state, caller, resolveName),
    )
  }

  #decideWithResolver(state: RequestState, caller: Caller, resolveName: NameResolver): Verdict {
    const { requirements, nameFunctions, needsPermissions } = state.policy
    // Resolve and cache every name before the body is read, even those that only a later step uses.
    for (const nameFunction of nameFunctions) resolveName(nameFunction)
    const refusal = decide(requirements, caller, resolveName)
    if (refusal || !needsPermissions) return refusal
    return decideInFull(requirements, {
      caller,
      resolveName,
      evaluateRest: (requirement) =>
        this.#checkPermissions(requirement, state, caller, resolveName),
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

  /**
   * Returns a message if the requirement needs something that the plugin's options do not provide.
   * The policy's own requirements were validated at boot. A guard that is not in the route's
   * options can only be validated when it runs.
   */
  #findMistake(requirement: Requirement, { policy, request }: RequestState): string | undefined {
    if (policy.guards.includes(requirement) || policy.gateChecks.includes(requirement)) {
      return undefined
    }
    const [mistake] = findUnsupportedRequirements(
      [...policy.requirements, requirement],
      this.#capabilities,
    )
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
