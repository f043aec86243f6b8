import { isDeepStrictEqual } from 'node:util'
import type { NameFunction } from './request-names.js'
import { hasCheck, nameFunctionsIn, uses, type Access, type Requirement } from './requirement.js'

/** One of the things that give a route its access. `plugin` marks Realmgate's own routes. */
export type AccessSource =
  | { readonly from: 'guard' | 'config' | 'default' | 'plugin'; readonly access: Access }
  | {
      readonly from: 'rule'
      readonly access: Access
      readonly path: string
      readonly methods?: readonly string[]
      readonly override?: boolean
    }

/** The compiled access of one method on one route. Enforcement, OpenAPI and the access table all read this. */
export interface Policy {
  readonly mode: 'public' | 'optional' | 'authenticated' | 'deny'
  /** All of these must hold. Empty unless the mode is `authenticated`. */
  readonly requirements: readonly Requirement[]
  /** The requirements of `config.access` and of rules that have a `check`. No guard runs these, so the gate does. */
  readonly gateChecks: readonly Requirement[]
  /** The requirements of the listed guards: those that the boot found among the route's own hooks. */
  readonly guards: readonly Requirement[]
  /** The requirements of the guards that `addHook` gave to the route's scope. They are unlisted, and hold on top of the rest. */
  readonly scopeGuards: readonly Requirement[]
  /** What is still to be judged once a caller is admitted: `gateChecks`, the listed guards with a `check`, and `scopeGuards`. */
  readonly deferred: readonly Requirement[]
  /** Whether Keycloak is asked on each request. One choice of an `anyOf` that wants it is enough. */
  readonly introspects: boolean
  readonly asksPermissions: boolean
  /** Those of `requirements`. They run before the body is read, even if a `check` beside them waits. */
  readonly nameFunctions: readonly NameFunction[]
  readonly sources: readonly AccessSource[]
  /** What would have stopped the boot. The mode is then `deny`. */
  readonly mistake?: string
}

/** All that reach a route must hold, so the strictest mode wins. */
export function policyOf(
  sources: readonly AccessSource[],
  inScope: readonly Requirement[] = [],
): Policy {
  const modes = sources.map(({ access }) => (typeof access === 'string' ? access : 'authenticated'))
  const mode =
    (['deny', 'authenticated', 'optional', 'public'] as const).find((each) =>
      modes.includes(each),
    ) ?? 'deny'
  const requirementsOf = (some: readonly AccessSource[]): Requirement[] =>
    mode === 'deny' ? [] : some.flatMap(({ access }) => (typeof access === 'string' ? [] : access))
  const guards = requirementsOf(sources.filter(({ from }) => from === 'guard'))
  const gateChecks = requirementsOf(sources.filter(({ from }) => from !== 'guard')).filter(hasCheck)
  const scopeGuards = inScope.filter((guard) => !guards.includes(guard))
  // A guard that repeats a rule, as a second line of defence, is judged once.
  const requirements = requirementsOf(sources).filter(
    (one, at, all) => all.findIndex((other) => isDeepStrictEqual(one, other)) === at,
  )
  return {
    mode,
    requirements,
    gateChecks,
    guards,
    scopeGuards,
    deferred: [...gateChecks, ...guards.filter(hasCheck), ...scopeGuards],
    introspects: requirements.some((each) => uses(each, 'introspect')),
    asksPermissions: requirements.some((each) => uses(each, 'permissions')),
    nameFunctions: requirements.flatMap(nameFunctionsIn),
    sources,
  }
}

export const misconfiguredPolicy = (mistake: string): Policy => ({ ...policyOf([]), mistake })

/** Whether the policy plainly lets in nobody whom this protection, which may be malformed, would refuse. */
export function enforces(
  { mode, requirements, scopeGuards }: Policy,
  protection: unknown,
): boolean {
  if (mode === 'deny') return true
  if (protection === 'authenticated') return mode === 'authenticated' || scopeGuards.length > 0
  return [...requirements, ...scopeGuards].some((requirement) =>
    isDeepStrictEqual(requirement, protection),
  )
}

/** A keyword, or the requirements that must all hold. */
export type EffectiveAccess = Policy['mode'] | readonly Requirement[]

export function effectiveAccess({ mode, requirements }: Policy): EffectiveAccess {
  return requirements.length > 0 ? [...requirements] : mode
}
