import { isDeepStrictEqual } from 'node:util'
import type { Caller } from '../../access/decide.js'
import type { Deadline } from '../../keycloak/scheduler/deadline.js'
import { show } from '../../lib/show.js'
import type { Principal } from '../../principal.js'
import { Refusal, throwIfRefused } from '../../refusal.js'
import { notify, rethrowToApp, type DecisionDeps } from '../decision-log.js'
import type { ConnectionMonitor } from './connection-monitor.js'
import { needs, type Connection } from './connection.js'
import { findLostAccess } from './lost-access.js'
import type { RecheckDeps } from './recheck.js'

export interface RenewDeps extends RecheckDeps, DecisionDeps {
  readonly monitor: ConnectionMonitor
}

/** Carries a connection on with a newer token. If that is refused, nothing changes. */
export function renew(deps: RenewDeps, connection: Connection, token: string): Promise<Principal> {
  let { caller } = connection
  return deps.authenticator
    .withDeadline(async (deadline) => {
      throwIfRefused(connection.refusal)
      caller = await authenticate(deps, connection, token, deadline)
      return replaceCaller(deps, connection, caller, deadline)
    })
    .catch((error: unknown) => {
      if (error instanceof Refusal) {
        const { requirements, state } = connection
        notify(deps, { caller, requirements, state }, error)
      }
      return rethrowToApp(error, connection.state?.request.log ?? deps.log)
    })
}

async function replaceCaller(
  deps: RenewDeps,
  connection: Connection,
  caller: Caller,
  deadline: Deadline,
): Promise<Principal> {
  const { state } = connection
  const admittedAtMs = Date.now()
  // A `check` function gets a stand-in for the request, which has the new principal.
  const standIn = state && Object.assign(state.copyWithStandIn(), { caller })
  await deps.authorizer.evaluate(connection.requirements, { caller, deadline, state: standIn })
  // The connection may have ended, or have been renewed or re-checked, in the meantime.
  throwIfRefused(
    connection.refusal ??
      findMismatch(connection.caller, caller) ??
      findLostAccess(connection.caller.principal, caller.principal),
  )
  connection.caller = caller
  connection.admittedAtMs = admittedAtMs
  if (state) state.caller = caller
  deps.monitor.restart(connection)
  notify(deps, connection, undefined)
  return caller.principal
}

async function authenticate(
  { authenticator }: RenewDeps,
  connection: Connection,
  token: string,
  deadline: Deadline,
): Promise<Caller> {
  const { caller: previous } = connection
  // A message has no proof. The connection's own proof holds for a token that is bound alike.
  const caller = await authenticator.fromToken(
    { scheme: previous.usesDpop ? 'DPoP' : 'Bearer', token },
    needs(connection, 'introspect'),
    deadline,
    previous.token.isBound ? 'assumed' : undefined,
  )
  throwIfRefused(findMismatch(previous, caller))
  // What the token lacks may be a claim that only introspection gives, or one gained since.
  const mayHaveMore =
    caller.token.realm.client &&
    !caller.isFreshlyIntrospected &&
    findLostAccess(previous.principal, caller.principal)
  return mayHaveMore ? authenticator.reauthenticate(caller, true, deadline) : caller
}

function findMismatch(previous: Caller, next: Caller): Refusal | undefined {
  const [before, now] = [previous.principal, next.principal]
  if (now.issuer !== before.issuer || now.subject !== before.subject) {
    return new Refusal('access_denied', {
      expected: `a token of ${show(before.subject)} at ${before.issuer}`,
      actual: `a token of ${show(now.subject)} at ${now.issuer}`,
      hint: 'Another user needs a connection of their own.',
    })
  }
  if (!isDeepStrictEqual(next.token.claims.cnf, previous.token.claims.cnf)) {
    return new Refusal('proof_invalid', {
      expected: 'a token that is bound to the same key or certificate as the last',
      actual: 'a token with another cnf claim',
    })
  }
  if (Number(next.token.claims.iat) < Number(previous.token.claims.iat)) {
    return new Refusal('access_denied', {
      expected: 'a newer token',
      actual: 'a token that was issued before the last',
    })
  }
  return undefined
}
