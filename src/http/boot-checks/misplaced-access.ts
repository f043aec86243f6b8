// Access that is written where neither Fastify nor we would read it.
import { distance } from 'fastest-levenshtein'
import { describeAccess } from '../../access/describe.js'
import { enforces, type Policy } from '../../access/policy.js'
import {
  COMMON_NAMES,
  isOurField,
  isRestrictiveAccess,
  looksLikeAccess,
} from '../../access/requirement.js'
import { isObject, type Json } from '../../lib/json.js'
import { REQUEST_HOOKS } from '../compat/fastify-internals.js'
import { guardsAmong } from '../route-guards.js'

export interface Misplaced {
  readonly problem: string
  readonly fix: string
  /** Whether it is certainly a protection of ours, and one that nothing else gives the route. */
  readonly leavesOpen: boolean
}

/** Names under which other libraries, and requirements, take roles. The app may have a hook of its own that reads them. */
const ROLE_FIELDS = ['role', 'roles', 'anyRole', 'allRoles', 'anyGroup']

const isSpeltLikeAccess = (name: string): boolean => distance(name.toLowerCase(), 'access') <= 2

const fieldsOf = (
  value: unknown,
  prefix: string,
): Array<{ place: string; name: string; value: unknown }> =>
  Object.entries(isObject(value) ? value : {}).map(([name, field]) => ({
    place: prefix + name,
    name,
    value: field,
  }))

/** Looks through a route's options, and one level down. Only what is at the top, or misspelt in `config`, is certainly meant for us. */
export function misplacedInRoute(options: Json, policy: Policy): Misplaced[] {
  const statesAccess = policy.sources.some(({ from }) => from === 'config' || from === 'guard')
  const places = [
    ...fieldsOf(options, ''),
    ...Object.entries(options).flatMap(([name, value]) => [
      ...fieldsOf(value, `${name}.`),
      ...fieldsOf(isObject(value) ? value.config : undefined, `${name}.config.`),
    ]),
  ]
  return places.flatMap(({ place, name, value }): Misplaced[] => {
    if (place === 'config.access' || REQUEST_HOOKS.some((hook) => hook === place)) return []
    const guard = guardsAmong(value).find((each) => !enforces(policy, each))
    if (guard) {
      const problem = `the guard in ${place} (${describeAccess(guard)}) is not run before the handler`
      return [{ problem, fix: 'Move it to preHandler.', leavesOpen: place === name }]
    }
    if (isSpeltLikeAccess(name) && looksLikeAccess(value)) {
      const isKept = isRestrictiveAccess(value) ? enforces(policy, value) : policy.mode === value
      // An `onRoute` hook of the app has copied it to its place.
      if (isKept && statesAccess) return []
      const leavesOpen =
        isRestrictiveAccess(value) && !isKept && (place === name || place === `config.${name}`)
      return [
        { problem: `${place} is ignored`, fix: 'Write it as config: { access }.', leavesOpen },
      ]
    }
    const namesRoles =
      ['access', ...ROLE_FIELDS].includes(name) ||
      (isObject(value) && ROLE_FIELDS.some((field) => field in value))
    const isOurs = COMMON_NAMES.some((common) => common === name) && isOurField(name, value)
    const mayBeMeantForUs =
      (namesRoles || isOurs) &&
      (place === `config.${name}` || (place === name && name !== 'config'))
    if (!mayBeMeantForUs || value === undefined || statesAccess) return []
    const fix =
      "If nothing else reads it, write config: { access: { role: '…' } }. If something does, state config.access beside it."
    return [{ problem: `${place} is ignored`, fix, leavesOpen: false }]
  })
}

/** Fastify hands the options of `register` to the plugin, and applies none of these to its routes. */
export function accessInPluginOptions(options: unknown): unknown[] {
  if (!isObject(options)) return []
  const stated = [
    options.access,
    isObject(options.config) ? options.config.access : undefined,
  ].filter(isRestrictiveAccess)
  return [...stated, ...REQUEST_HOOKS.flatMap((name) => guardsAmong(options[name]))]
}
