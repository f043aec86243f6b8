import type { FastifyRequest } from 'fastify'
import type { Log } from '../lib/log.js'
import { messageOf } from '../lib/show.js'
import type { Principal } from '../principal.js'
import { CheckFailure, Refusal } from '../refusal.js'
import type { Requirement } from './requirement.js'

/**
 * Runs a requirement's `check` function, if it has one. Any result but `true` is a 403, and a throw
 * is a `CheckFailure`. There is no request for a token that `app.realmgate.follow` follows.
 */
export async function runCheck(
  requirement: Requirement,
  principal: Principal,
  request: FastifyRequest | undefined,
  log: Log,
): Promise<void> {
  if (!requirement.check) return
  const expected = 'the check to return true'
  let result: unknown
  try {
    result = await requirement.check(principal, request as FastifyRequest)
  } catch (error) {
    // The check may have called `can` or `requirePrincipal`, which throw refusals.
    if (error instanceof Refusal) throw error
    // The error is logged here, because another choice of an `anyOf` may still admit the caller.
    ;(request?.log ?? log).warn({ err: error }, 'realmgate: a check threw')
    throw new CheckFailure(error, { expected, actual: `it threw: ${messageOf(error)}` })
  }
  if (result === true) return
  const actual = result === false ? 'false' : `a value of type ${typeof result}`
  throw new Refusal('access_denied', { expected, actual })
}
