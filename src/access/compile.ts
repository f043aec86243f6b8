// Combines a route's `config.access`, its guards and the matching entries of the `rules` option
// into one policy: the access that is enforced on the route. It also finds the configuration
// mistakes among them. Access is "open" if it is `public` or `optional`, and "restrictive"
// otherwise.
import { toList } from '../lib/list.js'
import { messageOf } from '../lib/show.js'
import { describeAccess } from './describe.js'
import {
  compareSpecificity,
  isSamePattern,
  isStatic,
  coverageOf,
  toSegments,
  type Segments,
} from './pattern.js'
import {
  effectiveAccess,
  enforces,
  createPolicy,
  type AccessSource,
  type Policy,
} from './policy.js'
import {
  flatten,
  isOpenAccess,
  parseAccess,
  lacksIssuerConstraint,
  type Access,
  type Requirement,
} from './requirement.js'
import { applyOverrides, compareRules, type ParsedRule } from './rules.js'

/** The features that the plugin's options enable, and that a requirement may depend on. */
export interface Capabilities {
  readonly hasMultipleRealms: boolean
  /** Whether DPoP is enabled, which the `resourceUrl` option does. */
  readonly dpop: boolean
  /** Whether any realm may have the `introspection` option. */
  readonly introspection: boolean
  /** The issuer URLs of each configured realm that has `introspection` but no `authorizedParties`. */
  readonly issuersOpenToAnyClient: ReadonlyArray<readonly string[]>
  /** Whether a token from this issuer URL could ever be accepted. */
  readonly mayTrust: (issuer: string) => boolean
}

export interface AccessSetup extends Capabilities {
  readonly rules: readonly ParsedRule[]
  readonly defaultAccess: Access
  /** Whether Fastify's router treats paths as case-sensitive. */
  readonly caseSensitive: boolean
  /**
   * Whether a static route with exactly this path exists. The router prefers a static route to any
   * parameter or wildcard route.
   */
  readonly hasStaticRoute: (method: string, segments: Segments, endsInSlash: boolean) => boolean
}

export interface RouteFacts {
  readonly method: string
  /** `undefined` for a not-found handler, which no rule matches. */
  readonly path: string | undefined
  /** The route's config. Its `access` has not been validated yet. */
  readonly config: { readonly access?: unknown }
  /** The requirements of the guards in the route's own options. */
  readonly guards: readonly Requirement[]
  /** The requirements of the guards that `addHook` added to the route's Fastify scope. */
  readonly scopeGuards: readonly Requirement[]
  /**
   * Whether this is the `OPTIONS *` route of @fastify/cors, which responds before access is
   * checked.
   */
  readonly isPreflight?: boolean
}

export interface CompiledRoute {
  readonly policy: Policy
  /**
   * Error messages that name the mistake and the fix. Each is shown after the route's method and
   * path, so "it" in a message means the route.
   */
  readonly mistakes: string[]
  /** Whether the route has a `config.access`, or a rule for exactly its path. */
  readonly statesAccess: boolean
  /** The rules whose path and methods match the route, including the overridden ones. */
  readonly matchedRules: readonly ParsedRule[]
  /**
   * The open rules that name exactly this path, but have no effect. The route's own guard or
   * `config.access` restricts the route anyway.
   */
  readonly ineffectiveRules: readonly ParsedRule[]
}

/** Compiles the policy for one method of one route, and collects its configuration mistakes. */
export function compileRoute(route: RouteFacts, setup: AccessSetup): CompiledRoute {
  const mistakes: string[] = []
  const routeSources: AccessSource[] = route.guards.map((access) => ({ from: 'guard', access }))
  if ('access' in route.config) {
    try {
      routeSources.unshift({
        from: 'config',
        access: parseAccess(route.config.access, 'config.access'),
      })
    } catch (error) {
      mistakes.push(messageOf(error))
      routeSources.unshift({ from: 'config', access: 'deny' })
    }
  }

  const segments = toSegments(route.path ?? '', setup.caseSensitive)
  // A rule without `methods` applies to all methods.
  const rulesForMethod =
    route.path === undefined
      ? []
      : setup.rules.filter((rule) => rule.methods?.has(route.method) ?? true)
  const coverages = rulesForMethod.map((rule) => coverageOf(rule.segments, segments))
  const matchedRules = rulesForMethod.filter((_rule, index) => coverages[index] === 'all')
  const appliedRules = applyOverrides(matchedRules)
  const exactRules = appliedRules.filter((rule) => isSamePattern(rule.segments, segments))
  const sources = [
    ...routeSources,
    ...appliedRules.map(({ declared }): AccessSource => ({ from: 'rule', ...declared })),
  ]
  const policy = createPolicy(
    sources.length > 0 ? sources : [{ from: 'default', access: setup.defaultAccess }],
    route.scopeGuards,
  )

  if (mistakes.length === 0) {
    mistakes.push(...findContradictions(routeSources, appliedRules, route.path ?? ''))
  }
  // The restrictive rules that miss the route. They matter only if the route has no access of its
  // own, because the app may then be relying on those rules.
  const nonMatchingRules =
    route.isPreflight === true || routeSources.length > 0
      ? []
      : rulesForMethod.filter((rule) => isRestrictiveRule(rule) && !matchedRules.includes(rule))
  // Rules for a parent path. For example, `/admin` does not match the route `/admin/users`.
  const parentRules = nonMatchingRules.filter(
    (rule) =>
      rule.segments.at(-1) !== '**' && coverageOf([...rule.segments, '**'], segments) === 'all',
  )
  // Rules for the route's children. For example, `/admin/*` does not match the route `/admin`.
  const childRules = nonMatchingRules.filter(
    (rule) => rule.segments.at(-1) === '*' && isSamePattern(rule.segments.slice(0, -1), segments),
  )
  const statesAccess = 'access' in route.config || exactRules.length > 0
  if (route.isPreflight !== true && !statesAccess) {
    const partialMatches = rulesForMethod.filter((_rule, index) => coverages[index] === 'some')
    mistakes.push(...describePartialMatches(partialMatches, appliedRules, route, setup))
  }
  // A near miss is harmless if a rule other than a catch-all applies to the route, or if the route
  // has the missed rule's access anyway.
  const tooNarrowRules = [...parentRules, ...childRules].filter(
    (rule) =>
      appliedRules.every((other) => isCatchAllFor(rule, other)) &&
      !enforces(policy, rule.declared.access),
  )
  mistakes.push(
    ...tooNarrowRules.map((rule) => describeNearMiss(rule, policy)),
    ...findUnsupportedRequirements([...policy.requirements, ...policy.scopeGuards], setup),
  )
  const ineffectiveRules = routeSources.some(({ access }) => !isOpenAccess(access))
    ? exactRules.filter(({ declared }) => isOpenAccess(declared.access))
    : []
  return { policy, mistakes, statesAccess, matchedRules, ineffectiveRules }
}

export const isRestrictiveRule = (rule: ParsedRule): boolean => !isOpenAccess(rule.declared.access)

/**
 * Reports a route that is declared `public` or `optional`, but is also restricted by a guard or a
 * rule. The restriction would win, although the author expects the route to be open.
 */
function findContradictions(
  routeSources: readonly AccessSource[],
  rules: readonly ParsedRule[],
  path: string,
): string[] {
  const mistakes: string[] = []
  const restrictiveRules = rules.filter(isRestrictiveRule)
  for (const { access } of routeSources.filter((source) => isOpenAccess(source.access))) {
    const declaration = `config.access is '${describeAccess(access)}'`
    for (const guard of routeSources.filter(({ from }) => from === 'guard')) {
      mistakes.push(
        `${declaration}, but a guard protects it (${describeAccess(guard.access)}). Remove one of the two.`,
      )
    }
    for (const { label } of restrictiveRules) {
      mistakes.push(
        `${declaration}, but ${label} protects it. To open the route, add the rule { path: '${path}', access: '${describeAccess(access)}', override: true }.`,
      )
    }
  }
  for (const openRule of rules.filter((rule) => !isRestrictiveRule(rule))) {
    for (const restrictiveRule of restrictiveRules) {
      // A less specific open rule is allowed, as with a public `/**` and a restrictive `/admin/**`.
      const order = compareRules(openRule, restrictiveRule)
      const fix =
        order > 0
          ? 'To open the route, add override: true to the first rule.'
          : 'The two rules are equally specific. Remove one, or make one more specific.'
      if (order >= 0) {
        mistakes.push(
          `${openRule.label} opens it, but ${restrictiveRule.label} protects it. ${fix}`,
        )
      }
    }
  }
  return mistakes
}

/**
 * Reports restrictive rules that match only some of the URLs of a parameter or wildcard route. A
 * policy applies to a whole route, so the app must say which access it wants.
 */
function describePartialMatches(
  partialMatches: readonly ParsedRule[],
  appliedRules: readonly ParsedRule[],
  route: RouteFacts,
  setup: AccessSetup,
): string[] {
  const { method, path = '' } = route
  // If a static route serves the rule's only URL, the parameter route never receives that URL. This
  // is not true of a wildcard route, which would still serve the URL with a trailing slash.
  const endsInWildcardOrOptionalParameter = /[*?]$/.test(path)
  const isShadowed = ({ segments }: ParsedRule): boolean =>
    !endsInWildcardOrOptionalParameter &&
    isStatic(segments) &&
    setup.hasStaticRoute(method, segments, path.endsWith('/'))
  return applyOverrides([...partialMatches.filter(isRestrictiveRule), ...appliedRules])
    .filter((rule) => !appliedRules.includes(rule) && !isShadowed(rule))
    .map(
      ({ label }) =>
        `it serves URLs both inside and outside ${label}. State the route's access with config.access, or with a rule whose path is exactly '${path}'.` +
        (path.endsWith('*')
          ? ' For @fastify/static, set wildcard: false, which gives each file a route of its own.'
          : ''),
    )
}

/** Whether `other` is a catch-all that is less specific than `rule` extended with `**`. */
const isCatchAllFor = (rule: ParsedRule, other: ParsedRule): boolean =>
  other.segments.at(-1) === '**' && compareSpecificity(other.segments, [...rule.segments, '**']) < 0

/** Suggests the rule's path with `/**` in place of a final `/` or `/*`. */
const describeNearMiss = ({ label, declared }: ParsedRule, policy: Policy): string =>
  `${label} does not match it, so it is ${describeAccess(effectiveAccess(policy))}. Write '${declared.path.replace(/\/(\*\/?)?$/, '')}/**' in the rule, or state the route's access with config.access.`

/**
 * Returns a message for each condition in `requirements` that cannot be enforced safely with the
 * plugin's current options. The requirements apply together, so one may name the issuer for the
 * others.
 */
export function findUnsupportedRequirements(
  requirements: readonly Requirement[],
  capabilities: Capabilities,
): string[] {
  const flattened = requirements.flatMap(flatten)
  const mistakes = flattened
    .flatMap(({ issuer }) => toList(issuer))
    .filter((issuer) => issuer !== 'any' && !capabilities.mayTrust(issuer))
    .map(
      (issuer) =>
        `it names the issuer ${issuer}, which is not among the trusted realms. Correct the issuer, or add its realm to the realms option.`,
    )
  if (!capabilities.dpop && flattened.some(({ dpop }) => dpop)) {
    mistakes.push('it asks for dpop, which needs the resourceUrl option.')
  }
  for (const field of ['introspect', 'permissions', 'impersonated'] as const) {
    if (
      !capabilities.introspection &&
      flattened.some((requirement) => requirement[field] !== undefined)
    ) {
      mistakes.push(`it asks for ${field}, which needs the introspection option.`)
    }
  }
  const openRealm =
    flattened.some(({ permissions }) => permissions) &&
    capabilities.issuersOpenToAnyClient.find((issuers) =>
      requirements.every((requirement) => mayAdmit(requirement, issuers)),
    )
  if (openRealm) {
    mistakes.push(
      `it asks for permissions, which needs the authorizedParties option for ${openRealm[0]}. With Authorization on, any client of the realm can get a token for this API, so list the clients that may call it.`,
    )
  }
  if (capabilities.hasMultipleRealms && lacksIssuerConstraint(requirements)) {
    mistakes.push(
      `it asks for ${describeAccess(requirements)} and names no issuer, so the administrator of any trusted realm could grant that. Add issuer: '<the realm's URL>', or issuer: 'any' if that is intended.`,
    )
  }
  return mistakes
}

/** Whether a token of the realm that has these issuer URLs could meet the requirement. */
const mayAdmit = ({ issuer = 'any', anyOf }: Requirement, issuers: readonly string[]): boolean =>
  toList(issuer).some((name) => name === 'any' || issuers.includes(name)) &&
  (anyOf?.some((choice) => mayAdmit(choice, issuers)) ?? true)
