import { isDeepStrictEqual } from 'node:util'
import { decide } from '../../access/decide.js'
import { resolverOf } from '../../access/name-resolver.js'
import { uses } from '../../access/requirement.js'
import type { Log } from '../../lib/log.js'
import type { Authenticator } from '../authenticator.js'
import type { Authorizer } from '../authorizer.js'
import { needs, requirementsWithStepUpsHeld, type Connection } from './connection.js'
import { findLostAccess } from './lost-access.js'

export interface RecheckDeps {
  readonly authenticator: Authenticator
  readonly authorizer: Authorizer
  readonly log: Log
}

export interface RecheckOptions {
  /**
   * False if nothing is known to have changed, but a change could have gone unnoticed. `check`
   * functions then run only if the claims turn out to differ.
   */
  readonly hasChanged: boolean
  readonly signal: AbortSignal
  /** Called before each `check` function. */
  readonly onCheck: () => void
}

/** Evaluates a connection's access as a new request with its token would. It never refreshes one. */
export async function recheck(
  deps: RecheckDeps,
  connection: Connection,
  { hasChanged, signal, onCheck }: RecheckOptions,
): Promise<void> {
  const deadline = { signal }
  const { caller: previous, state } = connection
  const introspect = hasChanged && needs(connection, 'introspect')
  const current = await deps.authenticator.reauthenticate(previous, introspect, deadline)
  // The token's own claims are older than the route's introspection.
  const isOlder = previous.isFreshlyIntrospected && current.principal === current.token.principal
  const caller = isOlder ? { ...previous, token: current.token } : current
  signal.throwIfAborted()
  // The connection has been renewed meanwhile.
  if (connection.caller !== previous) return
  // `request.principal` changes even if access is lost, because a `check` or the handler may read it.
  if (state) state.caller = caller
  const requirements = requirementsWithStepUpsHeld(connection)
  const loss = findLostAccess(previous.principal, caller.principal)
  // The route's own refusal says more, if there is one.
  if (loss) throw decide(requirements, caller, resolverOf(state?.names)) ?? loss
  // This is what the next re-check compares with. `follow` hands out no newer principal, so there it
  // stays. The token is new if its tenant's options have changed.
  connection.caller = state ? caller : { ...previous, token: caller.token }
  const runsChecks =
    hasChanged ||
    !isDeepStrictEqual(caller.principal.claims, previous.principal.claims) ||
    // A check that merely counted as passing would hide the loss of an alternative permission.
    requirements.some((each) => each.anyOf && uses(each, 'permissions'))
  await deps.authorizer.evaluate(requirements, {
    caller,
    deadline,
    state,
    skipsChecks: !runsChecks,
    onCheck,
  })
}
