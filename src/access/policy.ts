// A route's access can be declared in its `config.access`, in guards (`requireRole` and
// `requireAccess` hooks) and in the `rules` option. This file combines those into one "policy".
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

/**
 * All the access checks for one method of one route. The gate (the plugin's request hooks) runs
 * them. The OpenAPI document and the CLI's access table describe them.
 */
export interface Policy {
  readonly mode: 'public' | 'optional' | 'authenticated' | 'deny'
  /** Every one of these must be met. The list is empty unless the mode is `authenticated`. */
  readonly requirements: readonly Requirement[]
  /** The same requirements, without the fields that take a name from the request. */
  readonly beforeBody: readonly Requirement[]
  /**
   * The requirements that read the request but do not come from a guard, such as those from
   * `config.access` or a rule. The gate evaluates them in its own preHandler.
   */
  readonly gateChecks: readonly Requirement[]
  /**
   * The requirements of the listed guards. A guard is "listed" if it is in the route's own options,
   * where the plugin finds it at boot.
   */
  readonly guards: readonly Requirement[]
  /**
   * The requirements of the guards that `addHook` added to the route's Fastify scope. These guards
   * are unlisted, and apply in addition to `requirements`.
   */
  readonly scopeGuards: readonly Requirement[]
  /**
   * A caller is admitted before the body is read. These requirements remain to be evaluated after
   * that: `gateChecks`, the listed guards that read the request, and `scopeGuards`.
   */
  readonly deferred: readonly Requirement[]
  /**
   * Whether the token is introspected on every request. This is true even if only one alternative
   * of an `anyOf` sets `introspect`.
   */
  readonly needsIntrospection: boolean
  /** Whether any requirement has `permissions`, which Keycloak's Authorization Services decide. */
  readonly needsPermissions: boolean
  /** Whether any requirement, or any guard of the Fastify scope, has `maxAgeSeconds`. */
  readonly hasMaxAge: boolean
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
  const requirementsOf = (subset: readonly AccessSource[]): Requirement[] =>
    mode === 'deny'
      ? []
      : subset.flatMap(({ access }) => (typeof access === 'string' ? [] : access))
  const guards = requirementsOf(sources.filter(({ from }) => from === 'guard'))
  const gateChecks = requirementsOf(sources.filter(({ from }) => from !== 'guard')).filter(
    readsRequest,
  )
  const scopeGuards = guardsInScope.filter((guard) => !guards.includes(guard))
  // A guard may repeat a rule as a second line of defence. Duplicates are evaluated only once.
  const requirements = requirementsOf(sources).filter(
    (requirement, index, all) =>
      all.findIndex((other) => isDeepStrictEqual(requirement, other)) === index,
  )
  return {
    mode,
    requirements,
    beforeBody: requirements.map(withoutNameFunctions),
    gateChecks,
    guards,
    scopeGuards,
    deferred: [...gateChecks, ...guards.filter(readsRequest), ...scopeGuards],
    needsIntrospection: requirements.some((requirement) => uses(requirement, 'introspect')),
    needsPermissions: requirements.some((requirement) => uses(requirement, 'permissions')),
    hasMaxAge: [...requirements, ...scopeGuards].some((each) => uses(each, 'maxAgeSeconds')),
    sources,
  }
}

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
