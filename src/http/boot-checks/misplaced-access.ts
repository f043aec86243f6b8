// Finds access settings and guards that are written where neither Fastify nor the plugin reads
// them.
import { distance } from 'fastest-levenshtein'
import type { CompiledRoute } from '../../access/compile.js'
import { describeAccess } from '../../access/describe.js'
import { enforces } from '../../access/policy.js'
import {
  AMBIGUOUS_FIELDS,
  isRequirementField,
  isRestrictiveAccess,
  looksLikeAccess,
} from '../../access/requirement.js'
import { isObject, type Json } from '../../lib/json.js'
import { REQUEST_HOOKS } from '../fastify/internals.js'
import { guardsAmong } from '../find-guards.js'

/** The field names for roles, in this plugin's requirements and in other libraries. */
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
 * Searches a route's options, the objects directly under them, and any `config` in those objects.
 * Returns a message for each mistake. A guard among the top-level options, and a restriction that
 * misses `config.access` by a typo or one level, is always one. The app may read anything else
 * itself, which it shows by also declaring the route's access.
 */
export function findMisplacedAccess(
  options: Json,
  { policy, statesAccess }: CompiledRoute,
): string[] {
  const declaresAccess = statesAccess || policy.sources.some(({ from }) => from === 'guard')
  const fields = [
    ...fieldsOf(options, ''),
    ...Object.entries(options).flatMap(([name, value]) => [
      ...fieldsOf(value, `${name}.`),
      ...fieldsOf(isObject(value) ? value.config : undefined, `${name}.config.`),
    ]),
  ]
  return fields.flatMap(({ path, name, value }): string[] => {
    if (path === 'config.access' || REQUEST_HOOKS.some((hook) => hook === path)) return []
    const isTopLevel = path === name
    const isInConfig = path === `config.${name}`
    const guard = guardsAmong(value).find((requirement) => !enforces(policy, requirement))
    if (guard) {
      return declaresAccess && !isTopLevel
        ? []
        : [
            `the guard in ${path} (${describeAccess(guard)}) is not run before the handler. Move the guard to the route's preHandler option.`,
          ]
    }
    if (resemblesAccessKey(name) && looksLikeAccess(value)) {
      // One of the app's `onRoute` hooks may have copied the value to where the plugin reads it.
      const leavesRouteOpen =
        (isTopLevel || isInConfig) && isRestrictiveAccess(value) && !enforces(policy, value)
      return declaresAccess && !leavesRouteOpen
        ? []
        : [`${path} is ignored. Write the access in the route's options as config: { access }.`]
    }
    const namesRoles =
      ['access', ...ROLE_FIELDS].includes(name) ||
      (isObject(value) && ROLE_FIELDS.some((field) => field in value))
    const hasRequirementShape =
      AMBIGUOUS_FIELDS.some((field) => field === name) && isRequirementField(name, value)
    const mayBeMeantAsAccess =
      (namesRoles || hasRequirementShape) && (isInConfig || (isTopLevel && name !== 'config'))
    if (!mayBeMeantAsAccess || value === undefined || declaresAccess) return []
    return [
      `${path} is ignored. If it is meant for Realmgate, write config: { access: { role: '…' } } instead. If other code reads it, keep it and state the route's access with config.access as well.`,
    ]
  })
}

/**
 * Returns the guards, and any access other than `public` or `optional`, in the options of a
 * `register` call. Fastify passes these options to the registered plugin, but does not apply them
 * to its routes.
 */
export function accessInPluginOptions(options: unknown): unknown[] {
  if (!isObject(options)) return []
  const config = isObject(options.config) ? options.config : {}
  const restrictions = [
    ...[options.access, config.access].filter(isRestrictiveAccess),
    ...ROLE_FIELDS.filter((name) => config[name] !== undefined).map((name) => ({
      [name]: config[name],
    })),
  ]
  return [...restrictions, ...REQUEST_HOOKS.flatMap((name) => guardsAmong(options[name]))]
}
