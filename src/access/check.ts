import type { FastifyRequest } from 'fastify'
import type { Log } from '../lib/log.js'
import { messageOf } from '../lib/show.js'
import type { Principal } from '../principal.js'
import { CheckFailure, Refusal } from '../refusal.js'
import type { Requirement } from './requirement.js'

/**
 * Runs a requirement's custom `check` function. Returns `undefined` if the function returns `true`,
 * or if the requirement has none. Any other result is a 403, and a throw is a `CheckFailure`. There
 * is no request for a token that `app.realmgate.follow` follows.
 */
export async function runCheck(
  requirement: Requirement,
  principal: Principal,
  request: FastifyRequest | undefined,
  log: Log,
): Promise<Refusal | undefined> {
  if (!requirement.check) return undefined
  const expected = 'the check to return true'
  try {
    const result: unknown = await requirement.check(principal, request as FastifyRequest)
    return result === true
      ? undefined
      : new Refusal('access_denied', {
          expected,
          actual: result === false ? 'false' : `a value of type ${typeof result}`,
        })
  } catch (error) {
    // The check may have called `can` or `requirePrincipal`, which throw refusals.
    if (error instanceof Refusal) return error
    // The error is logged here, because another choice of an `anyOf` may still admit the caller.
    ;(request?.log ?? log).warn({ err: error }, 'realmgate: a check threw')
    return new CheckFailure(error, { expected, actual: `it threw: ${messageOf(error)}` })
  }
}
