import { isDeepStrictEqual } from 'node:util'
import { runCheck } from '../../access/check.js'
import { decide, decideInFull, type Caller } from '../../access/decide.js'
import { resolverOf } from '../../access/name-resolver.js'
import { uses, type Requirement } from '../../access/requirement.js'
import { resolvePermissions } from '../../access/resolve-permissions.js'
import type { PermissionChecker } from '../../freshness/permission-checker.js'
import type { WaitBudget } from '../../keycloak/scheduler/wait-budget.js'
import type { Log } from '../../lib/log.js'
import { Refusal } from '../../refusal.js'
import type { Authenticator } from '../authenticator.js'
import { needs, requirementsWithStepUpsHeld, type Connection } from './connection.js'
import { findLostAccess } from './lost-access.js'

export interface RecheckDeps {
  readonly authenticator: Authenticator
  readonly permissionChecker: PermissionChecker
  readonly log: Log
}

export interface RecheckOptions {
  /**
   * False if nothing is known to have changed, but a change could have gone unnoticed. `check`
   * functions then run only if the claims turn out to differ.
   */
  readonly hasChanged: boolean
  readonly waitBudget: WaitBudget
  /** Called before each `check` function. */
  readonly onCheck: () => void
}

/** Evaluates a connection's access as a new request with its token would. It never refreshes one. */
export async function recheck(
  deps: RecheckDeps,
  connection: Connection,
  { hasChanged, waitBudget, onCheck }: RecheckOptions,
): Promise<Refusal | undefined> {
  const { caller: previous, state } = connection
  const introspect = hasChanged && needs(connection, 'introspect')
  const current = await deps.authenticator.reauthenticate(previous, introspect, waitBudget)
  if (current instanceof Refusal) return current
  // The token's own claims are older than the route's introspection.
  const isOlder = previous.isFreshlyIntrospected && current.principal === current.token.principal
  const caller = isOlder ? { ...previous, token: current.token } : current
  // The connection has been renewed, or this re-check has been given up.
  if (connection.caller !== previous || waitBudget.refusal) return waitBudget.refusal
  // A `check` function, and the handler, may read `request.principal`.
  if (state) state.caller = caller
  const requirements = requirementsWithStepUpsHeld(connection)
  const loss = findLostAccess(previous.principal, caller.principal)
  // The route's own refusal says more, if there is one.
  if (loss) return decide(requirements, caller, resolverOf(state?.names)) ?? loss
  // `follow` hands out no newer principal. The token is new if its tenant's options have changed.
  connection.caller = state ? caller : { ...previous, token: caller.token }
  const runsChecks =
    hasChanged ||
    !isDeepStrictEqual(caller.principal.claims, previous.principal.claims) ||
    // A check that merely counted as passing would hide the loss of an alternative permission.
    requirements.some((each) => each.anyOf && uses(each, 'permissions'))
  return evaluate(deps, { requirements, state }, caller, { waitBudget, runsChecks, onCheck })
}

/** Without `runsChecks`, each `check` function counts as passing. */
export async function evaluate(
  { permissionChecker, log }: RecheckDeps,
  { requirements, state }: Pick<Connection, 'requirements' | 'state'>,
  caller: Caller,
  {
    waitBudget,
    runsChecks = true,
    onCheck,
  }: { waitBudget: WaitBudget; runsChecks?: boolean; onCheck?: () => void },
): Promise<Refusal | undefined> {
  const resolveName = resolverOf(state?.names)
  async function evaluateRest(requirement: Requirement): Promise<Refusal | undefined> {
    const permissions = resolvePermissions(requirement, resolveName)
    if (permissions instanceof Refusal) return permissions
    const refusal = await permissionChecker.check(permissions, caller, waitBudget)
    if (refusal || !runsChecks || !requirement.check) return refusal
    onCheck?.()
    return runCheck(requirement, caller.principal, state?.request, log)
  }
  return decideInFull(requirements, { caller, resolveName, evaluateRest })
}
