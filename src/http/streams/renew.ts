import { isDeepStrictEqual } from 'node:util'
import type { Caller } from '../../access/decide.js'
import type { WaitBudget } from '../../keycloak/scheduler/wait-budget.js'
import { show } from '../../lib/show.js'
import type { Principal } from '../../principal.js'
import { errorFor, Refusal, unlessRefused } from '../../refusal.js'
import { malformed } from '../../token/decode.js'
import type { ConnectionMonitor } from './connection-monitor.js'
import { needs, type Connection } from './connection.js'
import { findLostAccess } from './lost-access.js'
import { evaluate, type RecheckDeps } from './recheck.js'

export interface RenewDeps extends RecheckDeps {
  readonly monitor: ConnectionMonitor
}

/** Carries a connection on with a newer token. If that is refused, nothing changes. */
export async function renew(
  deps: RenewDeps,
  connection: Connection,
  token: unknown,
): Promise<Principal> {
  const { state } = connection
  const waitBudget = deps.authenticator.waitBudgetFor()
  const authenticated =
    connection.refusal ?? (await authenticate(deps, connection, token, waitBudget))
  const admittedAtMs = Date.now()
  const admitted = await unlessRefused(authenticated, (caller) =>
    authorize(deps, connection, caller, waitBudget),
  )
  // The connection may have ended, or have been renewed or re-checked, in the meantime.
  const caller =
    admitted instanceof Refusal
      ? admitted
      : (connection.refusal ?? compare(connection.caller, admitted) ?? admitted)
  if (caller instanceof Refusal) {
    const log = state?.request.log ?? deps.log
    log.info({ code: caller.code, ...caller.reason }, 'realmgate: refused')
    throw errorFor(caller)
  }
  connection.caller = caller
  connection.admittedAtMs = admittedAtMs
  if (state) state.caller = caller
  deps.monitor.restart(connection)
  return caller.principal
}

async function authenticate(
  { authenticator }: RenewDeps,
  connection: Connection,
  token: unknown,
  waitBudget: WaitBudget,
): Promise<Caller | Refusal> {
  if (typeof token !== 'string') return malformed('not a string')
  const { caller: previous } = connection
  // A message has no proof. The connection's own proof holds for a token that is bound alike.
  const caller = await authenticator.fromToken(
    { scheme: previous.usesDpop ? 'DPoP' : 'Bearer', token },
    needs(connection, 'introspect'),
    { waitBudget },
    previous.token.isBound ? 'assumed' : undefined,
  )
  if (caller instanceof Refusal) return caller
  // What the token lacks may be a claim that only introspection gives, or one gained since.
  const mayHaveMore =
    caller.token.realm.client &&
    !caller.isFreshlyIntrospected &&
    findLostAccess(previous.principal, caller.principal)
  return (
    findMismatch(previous, caller) ??
    (mayHaveMore ? authenticator.reauthenticate(caller, true, waitBudget) : caller)
  )
}

async function authorize(
  deps: RenewDeps,
  { requirements, state }: Connection,
  caller: Caller,
  waitBudget: WaitBudget,
): Promise<Caller | Refusal> {
  // A `check` function gets a stand-in for the request, which has the new principal.
  const standIn = state?.withStandIn(state.policy)
  if (standIn) Object.assign(standIn, { caller, names: state?.names })
  return (await evaluate(deps, { requirements, state: standIn }, caller, { waitBudget })) ?? caller
}

const compare = (previous: Caller, next: Caller): Refusal | undefined =>
  findMismatch(previous, next) ?? findLostAccess(previous.principal, next.principal)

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
