import type { FastifyReply, FastifyRequest } from 'fastify'
import { parseRequirement, type Requirement } from '../access/requirement.js'
import type { Role } from '../token/principal.js'
import { isObject } from '../values.js'
import { gateOf, type Done } from './visit.js'

/** A preHandler. Inside a hook of your own, `await guard(request, reply)`: it rejects with the refusal. */
export interface Guard {
  (request: FastifyRequest, reply: FastifyReply): Promise<void>
  (request: FastifyRequest, reply: FastifyReply, done: Done): void
}

const requirements = new WeakMap<object, Requirement>()

export const requirementOf = (hook: unknown): Requirement | undefined => requirements.get(hook as object)

/** A preHandler that admits only callers with this realm or client role. */
export function requireRole(role: Role): Guard
export function requireRole(role: Role, ...more: unknown[]): Guard {
  refuseMore(
    role,
    more,
    'requireRole takes one role. For several, write requireAccess({ anyRole: […] }) or requireAccess({ allRoles: […] })',
  )
  return guardFor(parseRequirement({ role }, 'realmgate: requireRole'))
}

/** A preHandler that admits only callers who meet the requirement. */
export function requireAccess(requirement: Requirement): Guard
export function requireAccess(requirement: Requirement, ...more: unknown[]): Guard {
  refuseMore(requirement, more, 'requireAccess takes one requirement. Put all fields in one object, or write { anyOf: […] }')
  return guardFor(parseRequirement(requirement, 'realmgate: requireAccess'))
}

/** A second argument would be dropped. But `roles.map(requireRole)` and its like pass the item's place and its collection. */
function refuseMore(first: unknown, more: readonly unknown[], message: string): void {
  const [place, collection] = more
  const isMapped = typeof place === 'number' || (isObject(collection) && typeof place === 'string' && collection[place] === first)
  if (!isMapped && more.some((each) => each !== undefined)) throw new TypeError(`realmgate: ${message}`)
}

function guardFor(requirement: Requirement): Guard {
  const run = (request: FastifyRequest, reply: FastifyReply, done: Done): void => {
    const gate = gateOf(request.server)
    if (gate) gate.guard(request, reply, requirement, done)
    else done(new Error('realmgate: this route has a guard, but the plugin is not registered in its scope'))
  }
  // With a callback there is no promise, which keeps a known token's request in one turn.
  const guard = (request: FastifyRequest, reply: FastifyReply, done?: unknown): Promise<void> | void =>
    typeof done === 'function'
      ? run(request, reply, done as Done)
      : new Promise((resolve, reject) => run(request, reply, (error) => (error ? reject(error) : resolve())))
  requirements.set(guard, requirement)
  return guard as Guard
}
