// Matches the routes of two sides, and says how their access has changed.
import { pick } from '../../../lib/json.js'
import { toList } from '../../../lib/list.js'
import { getOrCreate } from '../../../lib/memoize.js'
import { canonicalAuthorization, resourceServersOf } from '../../../realm/model/authorization.js'
import type { RealmModel } from '../../../realm/model/model.js'
import { createNumbering } from '../../analysis/callers.js'
import { CONDITIONAL_FIELDS } from '../../analysis/conditions.js'
import { describePolicy, hasHooks, type InspectedPolicy } from '../../analysis/find-route.js'
import { signatureOf, toText, type Side, type SideRoute } from './sides.js'

/** The routes whose access was the same before, and is the same now. */
export interface RoutePair {
  readonly before: SideRoute | undefined
  readonly after: SideRoute | undefined
  readonly labels: string[]
  /** Set if the route's own access has changed. */
  readonly cause: string | undefined
  /** Set if something has changed that decides a conditional request. */
  readonly conditionCause: string | undefined
}

export function pairRoutes(before: Side, after: Side, comparesUsers: boolean): RoutePair[] {
  const [oldSettings, newSettings] = [before, after].map(({ realm }) =>
    authorizationOf(realm, comparesUsers),
  )
  const settingsCause =
    oldSettings === newSettings
      ? undefined
      : 'the Authorization settings have changed, and only Keycloak can run them'
  const numberOf = createNumbering<unknown>()
  const pairs = new Map<string, RoutePair>()
  for (const key of new Set([...after.routes.keys(), ...before.routes.keys()])) {
    const old = before.routes.get(key)
    const successor = old && !after.routes.has(key) ? after.routeServing(old.route) : undefined
    const current = after.routes.get(key) ?? successor
    const pairKey = JSON.stringify([
      successor?.label,
      ...[old, current].map(
        (route) => route && [numberOf(route.evaluator), signatureOf(route.policy)],
      ),
    ])
    const create = (): RoutePair => ({
      before: old,
      after: current,
      labels: [],
      cause: successor
        ? `the route is gone, and ${successor.label} now serves its URLs`
        : routeCauseOf(old, current),
      conditionCause: old && current && conditionCauseOf(old.policy, current.policy, settingsCause),
    })
    getOrCreate(pairs, pairKey, create).labels.push(
      (successor ? old : (current ?? old))?.label ?? '',
    )
  }
  return [...pairs.values()]
}

function routeCauseOf(
  before: SideRoute | undefined,
  after: SideRoute | undefined,
): string | undefined {
  if (!after) return 'the route is gone'
  if (!before) return `the route is new, with the access: ${describePolicy(after.policy)}`
  const [old, current] = [describePolicy(before.policy), describePolicy(after.policy)]
  if (old !== current) return `the route's access changed from ${old} to ${current}`
  if (hasHooks(before.policy) === hasHooks(after.policy)) return undefined
  return `the route ${hasHooks(after.policy) ? 'now' : 'no longer'} has a hook of the app's own`
}

export const losesHook = (before: InspectedPolicy, after: InspectedPolicy): boolean =>
  toList(before.hooks).some((hook) => !after.hooks?.includes(hook))

const authorizationOf = ({ json }: RealmModel, comparesUsers: boolean): string =>
  JSON.stringify(
    resourceServersOf(json)
      .map(({ clientId, authorizationSettings }) => {
        const settings = canonicalAuthorization(authorizationSettings, comparesUsers)
        return JSON.stringify([clientId, { ...settings, allowRemoteResourceManagement: undefined }])
      })
      .sort(),
  )

/** Keycloak's policies and the app's functions are never run, so any change to them may be a gain. */
function conditionCauseOf(
  before: InspectedPolicy,
  after: InspectedPolicy,
  settingsCause: string | undefined,
): string | undefined {
  // A caller's status already shows whether they meet the other fields.
  const conditionsOf = ({ requirements }: InspectedPolicy): string =>
    toText(
      requirements
        .map(({ organization, ...fields }) => ({
          ...pick<unknown>(fields, [...CONDITIONAL_FIELDS, 'scopes', 'anyOf']),
          ...(typeof organization?.alias === 'function' && { alias: organization.alias }),
        }))
        .filter((each) => Object.keys(each).length > 0),
    )
  if (conditionsOf(before) !== conditionsOf(after)) {
    return "the route's conditions have changed, and Realmgate cannot run them"
  }
  if (losesHook(before, after)) {
    return 'a hook of the route has changed, and Realmgate cannot run it'
  }
  return after.needsPermissions ? settingsCause : undefined
}
