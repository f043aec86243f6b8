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
 * A preHandler that enforces a requirement.
 *
 * You can also call it inside your own hook: `await guard(request, reply)` rejects with the
 * refusal. The plugin cannot detect such a call in advance, so if a cache responds before your hook
 * runs, the guard does not protect that response.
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

/**
 * Evaluates a guard's requirement. An app can register the plugin in several Fastify scopes, and
 * each scope gets its own runner. A guard is created without knowing its scope, so on each request
 * it looks up the runner in the `GUARD_RUNNER` decorator.
 */
export interface GuardRunner {
  guard: (
    request: FastifyRequest,
    reply: FastifyReply,
    requirement: Requirement,
    done: Done,
  ) => void
}

export const GUARD_RUNNER = Symbol('realmgate.guardRunner')

const REQUIREMENT = Symbol('realmgate.requirement')

/** Returns the requirement of a guard, or `undefined` if `hook` is not a guard. */
export const requirementOf = (hook: unknown): Requirement | undefined =>
  typeof hook === 'function' ? (hook as { [REQUIREMENT]?: Requirement })[REQUIREMENT] : undefined

/** Creates a preHandler that admits only callers with this realm or client role. */
export function requireRole(role: Role): Guard
export function requireRole(role: Role, ...extraArgs: unknown[]): Guard {
  assertSingleArgument(
    role,
    extraArgs,
    'requireRole takes one role. For several, write requireAccess({ anyRole: […] }) or requireAccess({ allRoles: […] })',
  )
  return createGuard(parseRequirement({ role }, 'realmgate: requireRole'))
}

/** Creates a preHandler that admits only callers who meet the requirement. */
export function requireAccess(requirement: Requirement): Guard
export function requireAccess(requirement: Requirement, ...extraArgs: unknown[]): Guard {
  assertSingleArgument(
    requirement,
    extraArgs,
    'requireAccess takes one requirement. Put all fields in one object, or write { anyOf: […] }',
  )
  return createGuard(parseRequirement(requirement, 'realmgate: requireAccess'))
}

/**
 * Throws if there are extra arguments, which would otherwise be silently ignored. The exception is
 * a call such as `roles.map(requireRole)`, which also passes the item's index (or property name)
 * and its collection.
 */
function assertSingleArgument(
  first: unknown,
  extraArgs: readonly unknown[],
  message: string,
): void {
  if (isObject(first) && 'routeOptions' in first) {
    throw new TypeError(
      "realmgate: a guard was passed to the route without being called. Write requireRole('ADMIN') or requireAccess({ … })",
    )
  }
  const [indexOrName, collection] = extraArgs
  const isIterationCallback =
    typeof indexOrName === 'number' ||
    (isObject(collection) && typeof indexOrName === 'string' && collection[indexOrName] === first)
  if (!isIterationCallback && extraArgs.some((argument) => argument !== undefined)) {
    throw new TypeError(`realmgate: ${message}`)
  }
}

function createGuard(requirement: Requirement): Guard {
  const run = (request: FastifyRequest, reply: FastifyReply, done: Done): void => {
    const runner = (request.server as FastifyInstance & { [GUARD_RUNNER]?: GuardRunner })[
      GUARD_RUNNER
    ]
    if (runner) runner.guard(request, reply, requirement, done)
    else {
      done(
        new Error(
          'realmgate: this route has a guard, but the plugin is not registered in its scope',
        ),
      )
    }
  }
  // With Fastify's callback, a guard that admission has settled needs no promise.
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
  // Fastify keeps only bound copies of a route's hooks, and a bound function has the same prototype.
  const prototype = Object.create(Function.prototype, {
    [REQUIREMENT]: { value: requirement },
  }) as object
  return Object.setPrototypeOf(guard, prototype) as Guard
}
