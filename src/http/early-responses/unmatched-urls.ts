import { unescape } from 'node:querystring'
import { isRestrictiveRule } from '../../access/compile.js'
import { coverageOf, isStatic, toSegments } from '../../access/pattern.js'
import { Refusal } from '../../refusal.js'
import type { RouteTable } from '../route-table.js'

/** What a file server or another router could read as a different path, even after decoding. */
const AMBIGUOUS_PATH = /[%\\;#\0]|\/\/|\/\.\.?(\/|$)/

/**
 * Rules apply only to routes, so a hook that responds to any other URL could evade one. This tells
 * whether such a hook could take the URL for one that a rule protects.
 */
export function mayLieUnderRule(url: string, { setup }: RouteTable): boolean {
  const rules = setup.rules.filter(isRestrictiveRule)
  if (rules.length === 0) return false
  const path = unescape(url.replace(/\?.*/s, ''))
  const segments = toSegments(path, false)
  return (
    AMBIGUOUS_PATH.test(path) ||
    rules.some(({ declared }) => {
      // In a rule a parameter stands only for a parameter, and here it must fit any text.
      const rule = toSegments(declared.path, false).map((segment) =>
        segment === '**' || isStatic([segment]) ? segment : '*',
      )
      return coverageOf(rule.at(-1) === '*' ? [...rule, '**'] : rule, segments) !== 'none'
    })
  )
}

export const unmatchedUrlRefusal = (): Refusal =>
  new Refusal('access_denied', {
    actual: 'a URL that may lie under a rule, but matches no route that the rule could apply to',
    hint: 'Declare a route for the URL, and state its access.',
  })
