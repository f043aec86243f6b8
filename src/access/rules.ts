import { METHODS } from 'node:http'
import * as v from 'valibot'
import { strictObject, nonEmptyArray, parseOrThrow } from '../lib/schema.js'
import { describeAccess } from './describe.js'
import { compareSpecificity, toSegments, type Segments } from './pattern.js'
import { parseAccess, type Access } from './requirement.js'

/** Access for the routes whose pattern fits `path`. */
export interface Rule {
  /** `*` stands for one segment, and `**` for any number, none included. */
  path: string
  /** GET includes HEAD. Default: all. */
  methods?: readonly string[]
  access: Access
  /** Drops the less specific rules from the routes that this one reaches. */
  override?: boolean
}

export interface ParsedRule {
  readonly given: Readonly<Rule>
  readonly segments: Segments
  readonly methods: ReadonlySet<string> | undefined
  /** The rule as messages name it. */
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
  access: v.optional(v.unknown()),
  override: v.optional(v.boolean('must be true or false')),
})

/** The rules in an order of their own, most specific first, so that the order they were written in never matters. */
export function parseRules(
  rules: readonly unknown[],
  name: string,
  caseSensitive: boolean,
): ParsedRule[] {
  const parsed = rules.map((value, index): ParsedRule => {
    const rule = parseOrThrow(ruleSchema, value, `${name}[${index}]`)
    const access = parseAccess(rule.access, `${name}[${index}] (${rule.path}): access`)
    return {
      given: Object.freeze({ ...rule, access }),
      segments: toSegments(rule.path, caseSensitive),
      methods:
        rule.methods &&
        new Set(rule.methods.flatMap((method) => (method === 'GET' ? ['GET', 'HEAD'] : method))),
      label: `the rule for ${rule.methods ? `${rule.methods.join(', ')} ` : ''}${rule.path} (${describeAccess(access)})`,
    }
  })
  const spelling = (rule: ParsedRule): string => rule.label + JSON.stringify(rule.given)
  return parsed.sort(
    (one, other) => compareRules(other, one) || spelling(one).localeCompare(spelling(other), 'en'),
  )
}

/** Positive if `one` is the more specific. */
export function compareRules(one: ParsedRule, other: ParsedRule): number {
  return (
    compareSpecificity(one.segments, other.segments) ||
    Number(one.methods !== undefined) - Number(other.methods !== undefined)
  )
}

/** Of the rules that reach a route, those that no override drops. */
export function afterOverrides(rules: readonly ParsedRule[]): ParsedRule[] {
  return rules.filter(
    (rule) =>
      !rules.some((other) => other.given.override === true && compareRules(other, rule) > 0),
  )
}
