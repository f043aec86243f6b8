import { isDeepStrictEqual } from 'node:util'
import { runCheck } from '../../access/check.js'
import { decideInFull, type Caller } from '../../access/decide.js'
import { resolverOf } from '../../access/name-resolver.js'
import { uses, type Requirement } from '../../access/requirement.js'
import { resolvePermissions } from '../../access/resolve-permissions.js'
import type { PermissionChecker } from '../../freshness/permission-checker.js'
import type { WaitBudget } from '../../keycloak/scheduler/wait-budget.js'
import type { Log } from '../../lib/log.js'
import { Refusal } from '../../refusal.js'
import type { Authenticator } from '../authenticator.js'
import type { Connection, RecheckCause } from './connection.js'

export interface RecheckDeps {
  readonly authenticator: Authenticator
  readonly permissionChecker: PermissionChecker
  readonly log: Log
}

export const needsIntrospection = (requirements: readonly Requirement[]): boolean =>
  requirements.some((requirement) => uses(requirement, 'introspect'))

/**
 * Evaluates a connection's access as a new request with its token would. It never refreshes one.
 * `onCheck` is called before each `check` function.
 */
export async function recheck(
  deps: RecheckDeps,
  connection: Connection,
  cause: RecheckCause,
  onCheck: () => void,
): Promise<Refusal | undefined> {
  const { caller: previous, requirements, state } = connection
  const waitBudget = deps.authenticator.waitBudgetFor()
  const introspect = cause === 'change' && needsIntrospection(requirements)
  const caller =
    cause === 'opening'
      ? previous
      : await deps.authenticator.reauthenticate(previous, introspect, waitBudget)
  if (caller instanceof Refusal) return caller
  const hasChanged =
    cause === 'change' || !isDeepStrictEqual(caller.principal.claims, previous.principal.claims)
  // A `check` function, and the handler, may read `request.principal`.
  if (state) state.caller = caller
  // A check that merely counted as passing would hide the loss of an alternative permission.
  const hasAlternativePermission = requirements.some(
    (each) => each.anyOf && uses(each, 'permissions'),
  )
  const runsChecks = hasChanged || hasAlternativePermission
  const refusal = await evaluate(deps, connection, caller, { waitBudget, runsChecks, onCheck })
  if (!refusal) connection.caller = caller
  return refusal
}

/** Without `runsChecks`, each `check` function counts as passing. */
export async function evaluate(
  { permissionChecker, log }: RecheckDeps,
  { requirements, state }: Pick<Connection, 'requirements' | 'state'>,
  caller: Caller,
  {
    waitBudget,
    runsChecks,
    onCheck,
  }: { waitBudget: WaitBudget; runsChecks: boolean; onCheck?: () => void },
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
