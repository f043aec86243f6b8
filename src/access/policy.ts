import { isDeepStrictEqual } from 'node:util'
import { assuming } from './assume.js'
import { readsRequest, uses, type Access, type Requirement } from './requirement.js'

/**
 * One declaration of access for a route, and where it was made. `default` is the `defaultAccess`
 * option, and `plugin` marks Realmgate's own routes.
 */
export type AccessSource =
  | { readonly from: 'guard' | 'config' | 'default' | 'plugin'; readonly access: Access }
  | {
      readonly from: 'rule'
      readonly access: Access
      readonly path: string
      readonly methods?: readonly string[]
      readonly override?: boolean
    }

/** What a requirement that admission does not settle is waiting for: its guard, or validation. */
export type Pending = ReadonlyMap<Requirement, 'guard' | 'validation'>

/**
 * The access of one method of one route. It combines the route's `config.access`, its guards and the
 * matching entries of the `rules` option.
 */
export interface Policy {
  readonly mode: 'public' | 'optional' | 'authenticated' | 'deny'
  /** Every one of these must be met. The list is empty unless the mode is `authenticated`. */
  readonly requirements: readonly Requirement[]
  /** The guards that `addHook` has added. They apply in addition, and only once they run. */
  readonly scopeGuards: readonly Requirement[]
  /** What admission evaluates: `requirements`, without the fields that take a name from the request. */
  readonly beforeBody: readonly Requirement[]
  /** What is left after admission: the requirements that read the request, and `scopeGuards`. */
  readonly deferred: Pending
  /**
   * Whether the token is introspected on every request. This is true even if only one alternative
   * of an `anyOf` sets `introspect`.
   */
  readonly needsIntrospection: boolean
  /** Whether any requirement has `permissions`, which Keycloak's Authorization Services decide. */
  readonly needsPermissions: boolean
  /** Whether any requirement has `impersonated`, which a token's own claims cannot settle. */
  readonly needsActor: boolean
  readonly sources: readonly AccessSource[]
  /** A configuration mistake that was found too late to stop the boot. The mode is then `deny`. */
  readonly mistake?: string
}

const MODES_STRICTEST_FIRST = ['deny', 'authenticated', 'optional', 'public'] as const

const withoutNameFunctions = (requirement: Requirement): Requirement =>
  assuming(requirement, ({ organization, permissions }) => [
    ...(typeof organization?.alias === 'function' ? (['organization'] as const) : []),
    ...(permissions?.some(({ resource }) => typeof resource === 'function')
      ? (['permissions'] as const)
      : []),
  ])

/**
 * Combines the sources into one policy. Every source applies, so the strictest mode wins. With no
 * sources, the mode is `deny`.
 */
export function createPolicy(
  sources: readonly AccessSource[],
  guardsInScope: readonly Requirement[] = [],
): Policy {
  const modes = sources.map(({ access }) => (typeof access === 'string' ? access : 'authenticated'))
  const mode = MODES_STRICTEST_FIRST.find((candidate) => modes.includes(candidate)) ?? 'deny'
  const stated = (mode === 'deny' ? [] : sources).flatMap(({ from, access }) =>
    typeof access === 'string' ? [] : { from, access },
  )
  const scopeGuards = guardsInScope.filter(
    (guard) => !stated.some(({ access }) => access === guard),
  )
  // A guard may repeat a rule as a second line of defence. Duplicates are evaluated only once.
  const requirements = stated
    .map(({ access }) => access)
    .filter(
      (each, index, all) => all.findIndex((other) => isDeepStrictEqual(each, other)) === index,
    )
  return {
    mode,
    requirements,
    scopeGuards,
    beforeBody: requirements.map(withoutNameFunctions),
    deferred: new Map([
      ...stated
        .filter(({ access }) => readsRequest(access))
        .map(({ from, access }) => [access, from === 'guard' ? 'guard' : 'validation'] as const),
      ...scopeGuards.map((guard) => [guard, 'guard'] as const),
    ]),
    needsIntrospection: requirements.some((requirement) => uses(requirement, 'introspect')),
    needsPermissions: requirements.some((requirement) => uses(requirement, 'permissions')),
    needsActor: requirements.some((requirement) => uses(requirement, 'impersonated')),
    sources,
  }
}

/** Whether the route itself declares this very requirement: in its config, a guard or a rule. */
export const declares = ({ sources }: Policy, requirement: unknown): boolean =>
  sources.some(({ access }) => access === requirement)

/**
 * Returns the policy as lists and documents show it: the guards of the route's Fastify scope count
 * as if the route had declared them. The gate must not use the result, because it would run those
 * guards earlier than the app has placed them.
 */
export function withScopeGuards(policy: Policy): Policy {
  const guardSources = policy.scopeGuards.map((access): AccessSource => ({ from: 'guard', access }))
  return guardSources.length > 0 ? createPolicy([...policy.sources, ...guardSources]) : policy
}

/** Returns a policy that refuses every request, with `mistake` as the logged hint. */
export const misconfiguredPolicy = (mistake: string): Policy => ({ ...createPolicy([]), mistake })

/**
 * Whether the policy is certain to refuse every caller that `access` would refuse. Requirements are
 * compared by deep equality only, so `access` need not have been validated.
 */
export function enforces({ mode, requirements, scopeGuards }: Policy, access: unknown): boolean {
  if (mode === 'deny') return true
  if (access === 'authenticated') return mode === 'authenticated' || scopeGuards.length > 0
  return [...requirements, ...scopeGuards].some((requirement) =>
    isDeepStrictEqual(requirement, access),
  )
}

/** An access keyword, or a list of requirements that must all be met. */
export type EffectiveAccess = Policy['mode'] | readonly Requirement[]

export function effectiveAccess({ mode, requirements }: Policy): EffectiveAccess {
  return requirements.length > 0 ? [...requirements] : mode
}
