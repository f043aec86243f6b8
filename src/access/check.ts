import type { FastifyRequest } from 'fastify'
import type { Log } from '../lib/log.js'
import { messageOf } from '../lib/show.js'
import type { Principal } from '../principal.js'
import { CheckFailure, Refusal } from '../refusal.js'
import { flatten, type Requirement } from './requirement.js'

/** A function that is written inside its requirement has the name `check`, so its place tells it apart. */
function nameOf({ check }: Requirement, declared: readonly Requirement[]): string {
  if (check?.name && check.name !== 'check') return `the check ${check.name}`
  const all = declared.flatMap(flatten).flatMap((each) => each.check ?? [])
  const place = all.findIndex((each) => each === check) + 1
  if (place === 0) return "a hook's check"
  return all.length > 1 ? `check ${place} of ${all.length}` : 'the check'
}

/**
 * Runs a requirement's `check` function, if it has one. Any result but `true` is a 403, and a throw
 * is a `CheckFailure`. There is no request for a token that `app.realmgate.follow` follows.
 * `declared` is all that the route requires.
 */
export async function runCheck(
  requirement: Requirement,
  principal: Principal,
  request: FastifyRequest | undefined,
  log: Log,
  declared: readonly Requirement[],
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
    throw new CheckFailure(error, {
      expected,
      actual: `${nameOf(requirement, declared)} threw: ${messageOf(error)}`,
    })
  }
  if (result === true) return
  const actual = `${nameOf(requirement, declared)} returned ${result === false ? 'false' : `a value of type ${typeof result}`}`
  throw new Refusal('access_denied', { expected, actual })
}
