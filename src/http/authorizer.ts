import { runCheck } from '../access/check.js'
import { findUnsupportedRequirements, type Capabilities } from '../access/compile.js'
import { decide, decideInFull, type Caller, type Verdict } from '../access/decide.js'
import { permissionsOf } from '../access/permission-names.js'
import { resolveStaticName, type NameResolver } from '../access/request-names.js'
import { nameFunctionsIn, uses, type Requirement } from '../access/requirement.js'
import type { PermissionChecker } from '../freshness/permission-checker.js'
import { andThen } from '../lib/maybe-promise.js'
import { Refusal } from '../refusal.js'
import type { Warnings } from '../warnings.js'
import type { Authenticator } from './authenticator.js'
import type { RequestState } from './request-state.js'
import { namesOf } from './validated-names.js'

const DENY_HINT =
  "All that reach a route must hold. To deny only what nothing else reaches, use defaultAccess: 'deny'."

const refuseForMistake = (mistake: string): Refusal =>
  new Refusal('access_denied', { actual: "a mistake in the route's access", hint: mistake })

/** Holds the caller of a request against its route's policy, and notes in the state what has passed. The gate says when. */
export class Authorizer {
  readonly #authenticator: Authenticator
  readonly #permissions: PermissionChecker
  readonly #capabilities: Capabilities
  readonly #warnings: Warnings

  constructor(
    authenticator: Authenticator,
    permissions: PermissionChecker,
    capabilities: Capabilities,
    warnings: Warnings,
  ) {
    this.#authenticator = authenticator
    this.#permissions = permissions
    this.#capabilities = capabilities
    this.#warnings = warnings
  }

  /** All of the policy but its late requirements. It needs no body. */
  admit(state: RequestState): Verdict {
    const { mode, mistake, introspects, sources } = state.policy
    if (mistake !== undefined) return refuseForMistake(mistake)
    if (mode === 'deny')
      return new Refusal('access_denied', {
        actual: "the route's access is 'deny'",
        hint: sources.length > 1 ? DENY_HINT : undefined,
      })
    if (mode === 'public') return void (state.admitted = true)
    const verdict = andThen(this.#authenticator.fromRequest(state, introspects), (caller) =>
      caller instanceof Refusal ? caller : this.#decideBeforeBody(state, caller),
    )
    return andThen(verdict, (refusal) => {
      state.admitted = !refusal || (mode === 'optional' && refusal.code === 'token_missing')
      return state.admitted ? undefined : refusal
    })
  }

  /** These requirements in full, with their checks. A guard can run before `admit`, so nothing is taken for granted. */
  async enforce(
    state: RequestState,
    requirements: readonly Requirement[],
  ): Promise<Refusal | undefined> {
    for (const requirement of requirements) {
      const mistake = this.#mistakeIn(requirement, state)
      if (mistake !== undefined) return refuseForMistake(mistake)
    }
    const introspect =
      state.policy.introspects || requirements.some((each) => uses(each, 'introspect'))
    const caller = await this.#authenticator.fromRequest(state, introspect)
    if (caller instanceof Refusal) return caller
    const resolveName =
      requirements.flatMap(nameFunctionsIn).length > 0 ? await namesOf(state) : resolveStaticName
    const evaluateRest = async (requirement: Requirement): Promise<Refusal | undefined> =>
      (await this.#checkPermissions(requirement, state, caller, resolveName)) ??
      runCheck(requirement, caller.principal, state.request)
    const refusal = await decideInFull(requirements, { caller, resolveName, evaluateRest })
    if (!refusal) state.pending = state.pending.filter((each) => !requirements.includes(each))
    return refusal
  }

  /** Keycloak is asked about permissions only for a caller who meets all else. */
  #decideBeforeBody(state: RequestState, caller: Caller): Verdict {
    if (state.policy.nameFunctions.length === 0)
      return this.#decideWith(state, caller, resolveStaticName)
    return andThen(namesOf(state), (resolveName) => this.#decideWith(state, caller, resolveName))
  }

  #decideWith(state: RequestState, caller: Caller, resolveName: NameResolver): Verdict {
    const { requirements, nameFunctions, asksPermissions } = state.policy
    for (const read of nameFunctions) resolveName(read)
    const refusal = decide(requirements, caller, resolveName)
    if (refusal || !asksPermissions) return refusal
    return decideInFull(requirements, {
      caller,
      resolveName,
      evaluateRest: (requirement) =>
        this.#checkPermissions(requirement, state, caller, resolveName),
    })
  }

  #checkPermissions(
    requirement: Requirement,
    { waiter }: RequestState,
    caller: Caller,
    resolveName: NameResolver,
  ): Verdict {
    const permissions = permissionsOf(requirement, resolveName)
    return permissions instanceof Refusal
      ? permissions
      : this.#permissions.check(permissions, caller, waiter)
  }

  /** The boot has held listed access against the options. An unlisted guard meets them only here. */
  #mistakeIn(requirement: Requirement, { policy, request }: RequestState): string | undefined {
    if (policy.guards.includes(requirement) || policy.gateChecks.includes(requirement))
      return undefined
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
