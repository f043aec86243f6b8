// Compares the path pattern of a rule (an entry of the `rules` option) with the path pattern of a
// Fastify route. In a rule, `*` matches one segment and `**` matches zero or more. Rules are
// matched against route patterns, never against the URL of a request.

/**
 * A path pattern, split at its slashes. Empty segments are dropped, so a trailing or doubled slash
 * makes no difference.
 */
export type Segments = readonly string[]

/** How many of the URLs that a route serves are matched by a rule. */
export type Coverage = 'all' | 'some' | 'none'

/**
 * Matches a parameter's name without its regular expression, or `::`, which is Fastify's escape for
 * a literal colon.
 */
const PARAMETER = /::|:[^/:(.?-]+/g

/** Matches where a second parameter follows a regular expression, as in `:a(\d+)-:b(\d+)`. */
const SECOND_PARAMETER = /\).*:/

const isParameter = (segment: string): boolean => segment.replaceAll('::', '').includes(':')

/** Splits a path at each slash that is not inside a parameter's regular expression. */
function splitPath(path: string): string[] {
  const segments: string[] = []
  let segment = ''
  let parenDepth = 0
  for (let index = 0; index < path.length; index++) {
    const char = path.charAt(index)
    if (char === '/' && parenDepth === 0) {
      segments.push(segment)
      segment = ''
      continue
    }
    if (char === '(' && (parenDepth > 0 || isParameter(segment))) parenDepth++
    else if (char === ')' && parenDepth > 0) parenDepth--
    // Inside a regular expression, a backslash is copied together with the character that it
    // escapes, so that `\)` does not end the expression.
    segment += char === '\\' && parenDepth > 0 ? char + path.charAt(++index) : char
  }
  return [...segments, segment].filter((part) => part !== '')
}

/**
 * Splits and normalizes a path. Every parameter is renamed to `:_`, so that the rule `/users/:id`
 * also matches the route `/users/:userId`.
 */
export function toSegments(path: string, caseSensitive: boolean): Segments {
  return splitPath(path).map((segment) => {
    const expressionStart = isParameter(segment) ? segment.indexOf('(', segment.indexOf(':')) : -1
    const [plain, expression] =
      expressionStart < 0
        ? [segment, '']
        : [segment.slice(0, expressionStart), segment.slice(expressionStart)]
    return (
      (caseSensitive ? plain : plain.toLowerCase()).replace(PARAMETER, (match) =>
        match === '::' ? match : ':_',
      ) + expression
    )
  })
}

export const isSamePattern = (a: Segments, b: Segments): boolean =>
  a.length === b.length && a.every((segment, index) => segment === b[index])

/** Whether the pattern has no parameter and no wildcard. */
export const isStatic = (segments: Segments): boolean =>
  !segments.some((segment) => segment.endsWith('*') || isParameter(segment))

/** Returns whether the rule matches all, some or none of the URLs that the route serves. */
export function coverageOf(rule: Segments, route: Segments): Coverage {
  if (isSamePattern(rule, route)) return 'all'
  const last = route.at(-1)
  const endsInOptionalParameter = last !== undefined && last.endsWith('?') && isParameter(last)
  // A route that ends in an optional parameter serves two patterns: without it, and with it.
  const variants = endsInOptionalParameter
    ? [route.slice(0, -1), [...route.slice(0, -1), last.slice(0, -1)]]
    : [route]
  if (variants.every((variant) => covers(rule, variant, 0, 0))) return 'all'
  return variants.some((variant) => overlaps(rule, variant, 0, 0)) ? 'some' : 'none'
}

/** In a route, a final `*` matches any text, including slashes. */
const isWildcard = (route: Segments, index: number): boolean =>
  index === route.length - 1 && route[index]?.endsWith('*') === true

/** Whether the rule matches every URL of the route, comparing from the two indexes onwards. */
function covers(rule: Segments, route: Segments, ruleIndex: number, routeIndex: number): boolean {
  const ruleSegment = rule[ruleIndex]
  const routeSegment = route[routeIndex]
  if (ruleSegment === undefined) return routeSegment === undefined
  if (ruleSegment === '**') {
    return (
      covers(rule, route, ruleIndex + 1, routeIndex) ||
      (routeSegment !== undefined && covers(rule, route, ruleIndex, routeIndex + 1))
    )
  }
  if (routeSegment === undefined) return false
  // A route's wildcard can span many segments, so a rule's `*` covers it only if the rest of the
  // rule is `**`. A bare `*` can also be empty, which a rule's `*` does not match. Identical
  // patterns have already been handled by `coverageOf`.
  if (isWildcard(route, routeIndex)) {
    return (
      ruleSegment === '*' &&
      routeSegment !== '*' &&
      ruleIndex + 1 < rule.length &&
      rule.slice(ruleIndex + 1).every((rest) => rest === '**')
    )
  }
  return (
    (ruleSegment === '*' || ruleSegment === routeSegment) &&
    covers(rule, route, ruleIndex + 1, routeIndex + 1)
  )
}

/** Whether the rule may match any URL of the route, comparing from the two indexes onwards. */
function overlaps(rule: Segments, route: Segments, ruleIndex: number, routeIndex: number): boolean {
  const ruleSegment = rule[ruleIndex]
  const routeSegment = route[routeIndex]
  if (routeSegment === undefined) return rule.slice(ruleIndex).every((rest) => rest === '**')
  if (isWildcard(route, routeIndex)) {
    return (
      ruleSegment !== undefined &&
      (ruleSegment === '**' || segmentsMayOverlap(ruleSegment, routeSegment))
    )
  }
  if (ruleSegment === undefined) return false
  if (ruleSegment === '**') {
    return (
      overlaps(rule, route, ruleIndex + 1, routeIndex) ||
      overlaps(rule, route, ruleIndex, routeIndex + 1)
    )
  }
  return (
    segmentsMayOverlap(ruleSegment, routeSegment) &&
    overlaps(rule, route, ruleIndex + 1, routeIndex + 1)
  )
}

/** Whether any text matches both segments. Returns `true` when that is hard to determine. */
function segmentsMayOverlap(ruleSegment: string, routeSegment: string): boolean {
  if (ruleSegment === '*' || ruleSegment === routeSegment) return true
  if (isStatic([routeSegment])) return false
  if (!isStatic([ruleSegment])) return true
  // The rule's segment is literal text from here on. If the route's segment is a single parameter
  // with a regular expression, such as `:_(\d+)`, that expression decides.
  const expression = /^:_\((.*)\)$/.exec(routeSegment)?.[1]
  if (expression !== undefined && !SECOND_PARAMETER.test(expression)) {
    return new RegExp(expression, 'i').test(ruleSegment)
  }
  const textBeforeParameterOrWildcard = /^[^:*]*/.exec(routeSegment)?.[0] ?? ''
  return ruleSegment.startsWith(textBeforeParameterOrWildcard)
}

/**
 * Returns a positive number if `a` is more specific than `b`. Segments are compared from the left:
 * a literal beats `*`, which beats `**`.
 */
export function compareSpecificity(a: Segments, b: Segments): number {
  // The end of a pattern ranks between `**` and `*`. So `/a` beats `/a/**`, but `/**` loses to
  // `/**/a`.
  const rank = (segment: string | undefined): number =>
    segment === '**' ? 0 : segment === undefined ? 1 : segment === '*' ? 2 : 3
  for (let index = 0; index < Math.max(a.length, b.length); index++) {
    const difference = rank(a[index]) - rank(b[index])
    if (difference !== 0) return difference
  }
  return 0
}
