/** A path pattern, cut at its slashes. Empty segments are dropped, so a trailing or doubled slash changes nothing. */
export type Segments = readonly string[]

/** How much of what a route serves lies inside a rule. */
export type Coverage = 'all' | 'some' | 'none'

/** A parameter's name, without its regular expression. `::` is Fastify's literal colon. */
const PARAMETER = /::|:[^/:(.?-]+/g

const isParameter = (segment: string): boolean => segment.replaceAll('::', '').includes(':')

/** Cuts at each slash that is not inside a parameter's regular expression. */
function split(path: string): string[] {
  const segments: string[] = []
  let segment = ''
  let depth = 0
  for (let at = 0; at < path.length; at++) {
    const char = path.charAt(at)
    if (char === '/' && depth === 0) {
      segments.push(segment)
      segment = ''
      continue
    }
    if (char === '(' && (depth > 0 || isParameter(segment))) depth++
    else if (char === ')' && depth > 0) depth--
    segment += char === '\\' && depth > 0 ? char + path.charAt(++at) : char
  }
  return [...segments, segment].filter((each) => each !== '')
}

/** Parameters lose their names, so that the rule `/users/:id` also reaches the route `/users/:userId`. */
export function toSegments(path: string, caseSensitive: boolean): Segments {
  return split(path).map((segment) => {
    const at = isParameter(segment) ? segment.indexOf('(', segment.indexOf(':')) : -1
    const [plain, expression] = at < 0 ? [segment, ''] : [segment.slice(0, at), segment.slice(at)]
    return (
      (caseSensitive ? plain : plain.toLowerCase()).replace(PARAMETER, (found) =>
        found === '::' ? found : ':_',
      ) + expression
    )
  })
}

export const isSamePattern = (one: Segments, other: Segments): boolean =>
  one.length === other.length && one.every((segment, at) => segment === other[at])

export const isStatic = (segments: Segments): boolean =>
  !segments.some((segment) => segment.endsWith('*') || isParameter(segment))

export function coverageOf(rule: Segments, route: Segments): Coverage {
  if (isSamePattern(rule, route)) return 'all'
  const last = route.at(-1)
  const optional = last !== undefined && last.endsWith('?') && isParameter(last)
  const forms = optional
    ? [route.slice(0, -1), [...route.slice(0, -1), last.slice(0, -1)]]
    : [route]
  if (forms.every((form) => covers(rule, form, 0, 0))) return 'all'
  return forms.some((form) => overlaps(rule, form, 0, 0)) ? 'some' : 'none'
}

/** In a route, a final `*` stands for any text, slashes included. */
const isWildcard = (route: Segments, at: number): boolean =>
  at === route.length - 1 && route[at]?.endsWith('*') === true

function covers(rule: Segments, route: Segments, ruleAt: number, routeAt: number): boolean {
  const wanted = rule[ruleAt]
  const given = route[routeAt]
  if (wanted === undefined) return given === undefined
  if (wanted === '**') {
    return (
      covers(rule, route, ruleAt + 1, routeAt) ||
      (given !== undefined && covers(rule, route, ruleAt, routeAt + 1))
    )
  }
  if (given === undefined) return false
  // One segment of a rule stands for a whole wildcard only at the rule's end, if it is spelt the same or `**` follows.
  if (isWildcard(route, routeAt)) {
    return (
      wanted === '*' &&
      given !== '*' &&
      ruleAt + 1 < rule.length &&
      rule.slice(ruleAt + 1).every((rest) => rest === '**')
    )
  }
  return (wanted === '*' || wanted === given) && covers(rule, route, ruleAt + 1, routeAt + 1)
}

function overlaps(rule: Segments, route: Segments, ruleAt: number, routeAt: number): boolean {
  const wanted = rule[ruleAt]
  const given = route[routeAt]
  if (given === undefined) return rule.slice(ruleAt).every((rest) => rest === '**')
  if (isWildcard(route, routeAt))
    return wanted !== undefined && (wanted === '**' || mayMeet(wanted, given))
  if (wanted === undefined) return false
  if (wanted === '**')
    return overlaps(rule, route, ruleAt + 1, routeAt) || overlaps(rule, route, ruleAt, routeAt + 1)
  return mayMeet(wanted, given) && overlaps(rule, route, ruleAt + 1, routeAt + 1)
}

/** Whether some text fits both a rule's segment and a route's. Where that is hard to tell, it is taken to. */
function mayMeet(wanted: string, given: string): boolean {
  if (wanted === '*' || wanted === given) return true
  if (isStatic([given])) return false
  if (!isStatic([wanted])) return true
  const expression = /^:_\((.*)\)$/.exec(given)?.[1]
  if (expression !== undefined && !/\).*:/.test(expression))
    return new RegExp(expression, 'i').test(wanted)
  return wanted.startsWith(/^[^:*]*/.exec(given)?.[0] ?? '')
}

/** Positive if `one` is the more specific: from the left, a literal beats `*`, which beats `**`. */
export function compareSpecificity(one: Segments, other: Segments): number {
  // A pattern that has ended is exact: it beats a `**` that adds nothing, and loses to a further segment after an earlier `**`.
  const rank = (segment: string | undefined): number =>
    segment === '**' ? 0 : segment === undefined ? 1 : segment === '*' ? 2 : 3
  for (let at = 0; at < Math.max(one.length, other.length); at++) {
    const difference = rank(one[at]) - rank(other[at])
    if (difference !== 0) return difference
  }
  return 0
}
