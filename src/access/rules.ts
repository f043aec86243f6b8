// Validates and orders the `rules` option, which sets the access of routes by their path.
import { METHODS } from 'node:http'
import * as v from 'valibot'
import { strictObject, nonEmptyArray, parseOrThrow } from '../lib/schema.js'
import { describeAccess } from './describe.js'
import { compareSpecificity, toSegments, type Segments } from './pattern.js'
import { parseAccess, type Access } from './requirement.js'

/** Sets the access of all routes whose pattern matches `path`. */
export interface Rule {
  /** `*` matches one segment, and `**` matches zero or more segments. */
  path: string
  /** The HTTP methods that the rule applies to. GET includes HEAD. Default: all methods. */
  methods?: readonly string[]
  access: Access
  /** If `true`, less specific rules do not apply to the routes that this rule matches. */
  override?: boolean
}

export interface ParsedRule {
  /** The rule as the app declared it, after validation. */
  readonly declared: Readonly<Rule>
  /** The rule's path, split at its slashes and normalized. */
  readonly segments: Segments
  /** `undefined` if the rule applies to all methods. */
  readonly methods: ReadonlySet<string> | undefined
  /** How error messages and warnings refer to the rule. */
  readonly label: string
}

const rulePath = v.pipe(
  v.string('must be a string'),
  v.startsWith('/', ({ input }) => `must start with a slash: write "/${input}"`),
  v.check(
    (path) => path.split('/').every((segment) => segment === '**' || !segment.includes('**')),
    'has ** inside a segment: it must stand alone between slashes, as in "/admin/**"',
  ),
)

const httpMethod = v.pipe(
  v.string('must be a string'),
  v.toUpperCase(),
  v.values(METHODS, 'is not an HTTP method'),
)

const ruleSchema = strictObject({
  path: rulePath,
  methods: v.optional(nonEmptyArray(httpMethod)),
  // `parseRules` validates `access` separately, so that an error can name the rule's path.
  access: v.optional(v.unknown()),
  override: v.optional(v.boolean('must be true or false')),
})

/**
 * Validates the rules and sorts them, most specific first. The order in which the app wrote them
 * therefore never matters. `optionName` starts each error message.
 */
export function parseRules(
  rules: readonly unknown[],
  optionName: string,
  caseSensitive: boolean,
): ParsedRule[] {
  const parsed = rules.map((value, index): ParsedRule => {
    const rule = parseOrThrow(ruleSchema, value, `${optionName}[${index}]`)
    const access = parseAccess(rule.access, `${optionName}[${index}] (${rule.path}): access`)
    return {
      declared: Object.freeze({ ...rule, access }),
      segments: toSegments(rule.path, caseSensitive),
      methods:
        rule.methods &&
        new Set(rule.methods.flatMap((method) => (method === 'GET' ? ['GET', 'HEAD'] : method))),
      label: `the rule for ${rule.methods ? `${rule.methods.join(', ')} ` : ''}${rule.path} (${describeAccess(access)})`,
    }
  })
  // Equally specific rules are sorted by their text, so that their order is always the same.
  const sortKey = (rule: ParsedRule): string => rule.label + JSON.stringify(rule.declared)
  return parsed.sort((a, b) => compareRules(b, a) || sortKey(a).localeCompare(sortKey(b), 'en'))
}

/** Returns a positive number if `a` is more specific than `b`. Having `methods` breaks a tie. */
export function compareRules(a: ParsedRule, b: ParsedRule): number {
  return (
    compareSpecificity(a.segments, b.segments) ||
    Number(a.methods !== undefined) - Number(b.methods !== undefined)
  )
}

/** Takes the rules that match a route, and removes those that a more specific rule overrides. */
export function applyOverrides(rules: readonly ParsedRule[]): ParsedRule[] {
  return rules.filter(
    (rule) =>
      !rules.some((other) => other.declared.override === true && compareRules(other, rule) > 0),
  )
}
