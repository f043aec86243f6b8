import type {
  FastifyInstance,
  FastifyReply,
  FastifyRequest,
  RawServerBase,
  RawServerDefault,
  RouteGenericInterface,
} from 'fastify'
import { parseRequirement, type Requirement } from '../access/requirement.js'
import { isObject } from '../lib/json.js'
import type { Role } from '../principal.js'
import type { Done } from './request-state.js'

type RequestOf<Server extends RawServerBase> = FastifyRequest<RouteGenericInterface, Server>
type ReplyOf<Server extends RawServerBase> = FastifyReply<RouteGenericInterface, Server>

/**
 * A preHandler. Inside a hook of your own, `await guard(request, reply)`: it rejects with the refusal. There it cannot be
 * seen in advance, so it does not hold for a cache that answers before your hook.
 */
export interface Guard {
  <Server extends RawServerBase = RawServerDefault>(
    request: RequestOf<Server>,
    reply: ReplyOf<Server>,
  ): Promise<void>
  <Server extends RawServerBase = RawServerDefault>(
    request: RequestOf<Server>,
    reply: ReplyOf<Server>,
    done: Done,
  ): void
}

/** What a registration offers to the guards in its scope. A guard is made before, and apart from, any registration. */
export interface GuardRunner {
  guard: (
    request: FastifyRequest,
    reply: FastifyReply,
    requirement: Requirement,
    done: Done,
  ) => void
}

export const GUARD_RUNNER = Symbol('realmgate.guardRunner')

const requirements = new WeakMap<object, Requirement>()

export const requirementOf = (hook: unknown): Requirement | undefined =>
  requirements.get(hook as object)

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
  refuseMore(
    requirement,
    more,
    'requireAccess takes one requirement. Put all fields in one object, or write { anyOf: […] }',
  )
  return guardFor(parseRequirement(requirement, 'realmgate: requireAccess'))
}

/** A second argument would be dropped. But `roles.map(requireRole)` and its like pass the item's place and its collection. */
function refuseMore(first: unknown, more: readonly unknown[], message: string): void {
  const [place, collection] = more
  const isMapped =
    typeof place === 'number' ||
    (isObject(collection) && typeof place === 'string' && collection[place] === first)
  if (!isMapped && more.some((each) => each !== undefined))
    throw new TypeError(`realmgate: ${message}`)
}

function guardFor(requirement: Requirement): Guard {
  const run = (request: FastifyRequest, reply: FastifyReply, done: Done): void => {
    const runner = (request.server as FastifyInstance & { [GUARD_RUNNER]?: GuardRunner })[
      GUARD_RUNNER
    ]
    if (runner) runner.guard(request, reply, requirement, done)
    else
      done(
        new Error(
          'realmgate: this route has a guard, but the plugin is not registered in its scope',
        ),
      )
  }
  // With a callback there is no promise, which keeps a known token's request in one turn.
  const guard = (
    request: FastifyRequest,
    reply: FastifyReply,
    done?: unknown,
  ): Promise<void> | void =>
    typeof done === 'function'
      ? run(request, reply, done as Done)
      : new Promise((resolve, reject) =>
          run(request, reply, (error) => (error ? reject(error) : resolve())),
        )
  requirements.set(guard, requirement)
  return guard as Guard
}
