// Finds access settings and guards (`requireRole` and `requireAccess` hooks) that are written where
// neither Fastify nor the plugin reads them.
import { distance } from 'fastest-levenshtein'
import { describeAccess } from '../../access/describe.js'
import { enforces, type Policy } from '../../access/policy.js'
import {
  AMBIGUOUS_FIELDS,
  isRequirementField,
  isRestrictiveAccess,
  looksLikeAccess,
} from '../../access/requirement.js'
import { isObject, type Json } from '../../lib/json.js'
import { REQUEST_HOOKS } from '../compat/fastify-internals.js'
import { guardsAmong } from '../find-guards.js'

export interface MisplacedAccess {
  readonly problem: string
  readonly fix: string
  /**
   * Whether the value is certainly a restriction meant for this plugin, and nothing else enforces
   * it on the route. If so, the boot fails. Otherwise the plugin only warns.
   */
  readonly leavesRouteOpen: boolean
}

/**
 * The field names for roles, in this plugin's requirements and in other libraries. A misplaced
 * field with such a name only causes a warning, because the app may read it in a hook of its own.
 */
const ROLE_FIELDS = ['role', 'roles', 'anyRole', 'allRoles', 'anyGroup']

/** Whether the name is `access`, or within two typos of it. */
const resemblesAccessKey = (name: string): boolean => distance(name.toLowerCase(), 'access') <= 2

/** Lists an object's fields. `path` is a field's dotted path, such as `config.access`. */
const fieldsOf = (
  value: unknown,
  prefix: string,
): Array<{ path: string; name: string; value: unknown }> =>
  Object.entries(isObject(value) ? value : {}).map(([name, field]) => ({
    path: prefix + name,
    name,
    value: field,
  }))

/**
 * Searches a route's options, the objects directly under them, and any `config` in those objects. A
 * value is certainly meant for this plugin only if it is a top-level option or a misspelling of
 * `config.access`. `policy` is the access that is actually enforced on the route.
 */
export function findMisplacedAccess(options: Json, policy: Policy): MisplacedAccess[] {
  const declaresAccess = policy.sources.some(({ from }) => from === 'config' || from === 'guard')
  const fields = [
    ...fieldsOf(options, ''),
    ...Object.entries(options).flatMap(([name, value]) => [
      ...fieldsOf(value, `${name}.`),
      ...fieldsOf(isObject(value) ? value.config : undefined, `${name}.config.`),
    ]),
  ]
  return fields.flatMap(({ path, name, value }): MisplacedAccess[] => {
    if (path === 'config.access' || REQUEST_HOOKS.some((hook) => hook === path)) return []
    const isTopLevel = path === name
    const isInConfig = path === `config.${name}`
    const guard = guardsAmong(value).find((requirement) => !enforces(policy, requirement))
    if (guard) {
      const problem = `the guard in ${path} (${describeAccess(guard)}) is not run before the handler`
      return [
        {
          problem,
          fix: "Move the guard to the route's preHandler option.",
          leavesRouteOpen: isTopLevel,
        },
      ]
    }
    if (resemblesAccessKey(name) && looksLikeAccess(value)) {
      const isEnforced = isRestrictiveAccess(value)
        ? enforces(policy, value)
        : policy.mode === value
      // One of the app's `onRoute` hooks has copied the value to where the plugin reads it.
      if (isEnforced && declaresAccess) return []
      const leavesRouteOpen =
        isRestrictiveAccess(value) && !isEnforced && (isTopLevel || isInConfig)
      return [
        {
          problem: `${path} is ignored`,
          fix: "Write the access in the route's options as config: { access }.",
          leavesRouteOpen,
        },
      ]
    }
    const namesRoles =
      ['access', ...ROLE_FIELDS].includes(name) ||
      (isObject(value) && ROLE_FIELDS.some((field) => field in value))
    const hasRequirementShape =
      AMBIGUOUS_FIELDS.some((field) => field === name) && isRequirementField(name, value)
    const mayBeMeantAsAccess =
      (namesRoles || hasRequirementShape) && (isInConfig || (isTopLevel && name !== 'config'))
    if (!mayBeMeantAsAccess || value === undefined || declaresAccess) return []
    const fix =
      "If this field is meant for Realmgate, write config: { access: { role: '…' } } instead. If other code reads the field, keep it and set config.access as well."
    return [{ problem: `${path} is ignored`, fix, leavesRouteOpen: false }]
  })
}

/**
 * Returns the guards, and any access other than `public` or `optional`, in the options of a
 * `register` call. Fastify passes these options to the registered plugin, but does not apply them
 * to its routes.
 */
export function accessInPluginOptions(options: unknown): unknown[] {
  if (!isObject(options)) return []
  const restrictions = [
    options.access,
    isObject(options.config) ? options.config.access : undefined,
  ].filter(isRestrictiveAccess)
  return [...restrictions, ...REQUEST_HOOKS.flatMap((name) => guardsAmong(options[name]))]
}
