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
import { enforces, policyOf, type AccessSource, type Policy } from './policy.js'
import {
  flatten,
  isOpenAccess,
  parseAccess,
  lacksIssuerConstraint,
  type Access,
  type Requirement,
} from './requirement.js'
import { afterOverrides, compareRules, type ParsedRule } from './rules.js'

/** What the options allow a requirement to ask for. */
export interface Capabilities {
  readonly severalRealms: boolean
  readonly dpop: boolean
  readonly introspection: boolean
  readonly mayTrust: (issuer: string) => boolean
}

export interface AccessSetup extends Capabilities {
  readonly rules: readonly ParsedRule[]
  readonly defaultAccess: Access
  readonly caseSensitive: boolean
  /** Whether a route with just this path exists, which the router prefers to any parameter or wildcard. */
  readonly hasStaticRoute: (method: string, segments: Segments, endsInSlash: boolean) => boolean
}

export interface RouteFacts {
  readonly method: string
  /** `undefined` for a not-found handler, which no rule reaches. */
  readonly path: string | undefined
  /** `config.access`, not yet checked. */
  readonly config: { readonly access?: unknown }
  readonly guards: readonly Requirement[]
  readonly scopeGuards: readonly Requirement[]
  /** The `OPTIONS *` of @fastify/cors, whose answers come before access is judged. */
  readonly isPreflight?: boolean
}

export interface Compiled {
  readonly policy: Policy
  /** Each names the rule and the fix. */
  readonly mistakes: string[]
  /** Protecting rules that just miss the route, which is then more open than they say. The app might mean that. */
  readonly tooNarrow: readonly ParsedRule[]
  /** The rules whose path and methods fit, overridden or not. */
  readonly matched: readonly ParsedRule[]
  /** Openings written for just this path that the route's own protection makes void. */
  readonly voided: readonly ParsedRule[]
}

/** Works out the access of one method on one route, and everything that is wrong with it. */
export function compileRoute(route: RouteFacts, setup: AccessSetup): Compiled {
  const mistakes: string[] = []
  const own: AccessSource[] = route.guards.map((access) => ({ from: 'guard', access }))
  if ('access' in route.config) {
    try {
      own.unshift({ from: 'config', access: parseAccess(route.config.access, 'config.access') })
    } catch (error) {
      mistakes.push(messageOf(error))
      own.unshift({ from: 'config', access: 'deny' })
    }
  }

  const segments = toSegments(route.path ?? '', setup.caseSensitive)
  const candidates =
    route.path === undefined
      ? []
      : setup.rules.filter((rule) => rule.methods?.has(route.method) ?? true)
  const reaches = candidates.map((rule) => coverageOf(rule.segments, segments))
  const matched = candidates.filter((_rule, at) => reaches[at] === 'all')
  const rules = afterOverrides(matched)
  const exact = rules.filter((rule) => isSamePattern(rule.segments, segments))
  const sources = [...own, ...rules.map(({ given }): AccessSource => ({ from: 'rule', ...given }))]
  const policy = policyOf(
    sources.length > 0 ? sources : [{ from: 'default', access: setup.defaultAccess }],
    route.scopeGuards,
  )

  if (mistakes.length === 0) mistakes.push(...contradictions(own, rules, route.path ?? ''))
  const missing =
    route.isPreflight === true || own.length > 0
      ? []
      : candidates.filter((rule) => protects(rule) && !matched.includes(rule))
  const above = missing.filter(
    (rule) =>
      rule.segments.at(-1) !== '**' && coverageOf([...rule.segments, '**'], segments) === 'all',
  )
  // As `/admin/*` misses `/admin`.
  const below = missing.filter(
    (rule) => rule.segments.at(-1) === '*' && isSamePattern(rule.segments.slice(0, -1), segments),
  )
  if (route.isPreflight !== true) {
    if (!('access' in route.config) && exact.length === 0) {
      const partly = candidates.filter((_rule, at) => reaches[at] === 'some')
      mistakes.push(...straddled(partly, rules, route, setup))
    }
    if (sources.length === 0) mistakes.push(...above.map(leftToDefault))
  }
  mistakes.push(...findUnsupportedRequirements(policy.requirements, setup))
  const voided = own.some(({ access }) => !isOpenAccess(access))
    ? exact.filter(({ given }) => isOpenAccess(given.access))
    : []
  const tooNarrow = [...(rules.length > 0 ? above : []), ...below].filter(
    (rule) =>
      rules.every((other) => isCatchAllFor(rule, other)) && !enforces(policy, rule.given.access),
  )
  return { policy, mistakes, tooNarrow, matched, voided }
}

const protects = (rule: ParsedRule): boolean => !isOpenAccess(rule.given.access)

/** An opening that something else closes again: whoever wrote it expects the route to be open. */
function contradictions(
  own: readonly AccessSource[],
  rules: readonly ParsedRule[],
  path: string,
): string[] {
  const found: string[] = []
  const protections = rules.filter(protects)
  for (const { access } of own.filter((source) => isOpenAccess(source.access))) {
    const opening = `config.access is '${describeAccess(access)}'`
    for (const guard of own.filter(({ from }) => from === 'guard')) {
      found.push(
        `${opening}, but a guard protects it (${describeAccess(guard.access)}). Remove one of the two.`,
      )
    }
    for (const { label } of protections) {
      found.push(
        `${opening}, but ${label} protects it. To open it, add the rule { path: '${path}', access: '${describeAccess(access)}', override: true }.`,
      )
    }
  }
  for (const opening of rules.filter((rule) => !protects(rule))) {
    for (const protection of protections) {
      const order = compareRules(opening, protection)
      const fix =
        order > 0
          ? 'To open it, add override: true to the first.'
          : 'They are equally specific: remove one, or narrow it.'
      if (order >= 0)
        found.push(`${opening.label} opens it, but ${protection.label} protects it. ${fix}`)
    }
  }
  return found
}

function straddled(
  partly: readonly ParsedRule[],
  holding: readonly ParsedRule[],
  route: RouteFacts,
  setup: AccessSetup,
): string[] {
  const { method, path = '' } = route
  // A static route takes its one URL from a parameter route. A wildcard would still serve it with a slash added.
  const isShadowed = ({ segments }: ParsedRule): boolean =>
    !/[*?]$/.test(path) &&
    isStatic(segments) &&
    setup.hasStaticRoute(method, segments, path.endsWith('/'))
  return afterOverrides([...partly.filter(protects), ...holding])
    .filter((rule) => !holding.includes(rule) && !isShadowed(rule))
    .map(
      ({ label }) =>
        `it serves URLs both inside and outside ${label}. State its access with config.access, or with a rule whose path is exactly '${path}'.` +
        (path.endsWith('*')
          ? ' For @fastify/static, set wildcard: false, which gives each file a route of its own.'
          : ''),
    )
}

/** Whether `other` was written for more than what lies beneath `rule`. */
const isCatchAllFor = (rule: ParsedRule, other: ParsedRule): boolean =>
  other.segments.at(-1) === '**' && compareSpecificity(other.segments, [...rule.segments, '**']) < 0

export const fixForTooNarrow = ({ given }: ParsedRule): string =>
  `Write '${given.path.replace(/\/(\*\/?)?$/, '')}/**' in the rule, or give the route access of its own.`

const leftToDefault = (rule: ParsedRule): string =>
  `it lies beneath ${rule.label}, which does not reach it, so it falls to defaultAccess. ${fixForTooNarrow(rule)}`

/** What these requirements, which must all hold, ask for that the options cannot give safely. */
export function findUnsupportedRequirements(
  requirements: readonly Requirement[],
  capabilities: Capabilities,
): string[] {
  const all = requirements.flatMap(flatten)
  const found = all
    .flatMap(({ issuer }) => toList(issuer))
    .filter((issuer) => issuer !== 'any' && !capabilities.mayTrust(issuer))
    .map(
      (issuer) =>
        `it names the issuer ${issuer}, which is not among the trusted realms. Correct it, or add it to realms.`,
    )
  if (!capabilities.dpop && all.some(({ dpop }) => dpop))
    found.push('it asks for dpop, which needs the resourceUrl option.')
  for (const field of ['introspect', 'permissions'] as const)
    if (!capabilities.introspection && all.some((each) => each[field]))
      found.push(`it asks for ${field}, which needs the introspection option.`)
  if (capabilities.severalRealms && lacksIssuerConstraint(requirements)) {
    found.push(
      `it asks for ${describeAccess(requirements)} and names no issuer, so the administrator of any trusted realm could grant that. Add issuer: '<the realm's URL>', or issuer: 'any' if that is meant.`,
    )
  }
  return found
}
