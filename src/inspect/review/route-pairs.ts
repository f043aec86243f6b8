// Matches the routes of two sides, and says how their access has changed.
import { flatten } from '../../access/requirement.js'
import type { Policy } from '../../access/policy.js'
import { pick } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { getOrCreate } from '../../lib/memoize.js'
import { canonicalAuthorization } from '../../realm-file/authorization.js'
import type { RealmModel } from '../../realm-file/model.js'
import { createNumbering } from '../callers.js'
import { CONDITIONAL_FIELDS } from '../conditions.js'
import { describePolicy } from '../find-route.js'
import { signatureOf, type Side, type SideRoute } from './sides.js'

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
  const numberOf = createNumbering<unknown>()
  const pairs = new Map<string, RoutePair>()
  for (const key of new Set([...after.routes.keys(), ...before.routes.keys()])) {
    const [old, current] = [before.routes.get(key), after.routes.get(key)]
    const pairKey = JSON.stringify(
      [old, current].map(
        (route) => route && [numberOf(route.evaluator), signatureOf(route.policy)],
      ),
    )
    const create = (): RoutePair => ({
      before: old,
      after: current,
      labels: [],
      cause: routeCauseOf(old, current),
      conditionCause:
        old && current && conditionCauseOf(old.policy, current.policy, oldSettings !== newSettings),
    })
    getOrCreate(pairs, pairKey, create).labels.push(current?.label ?? old?.label ?? '')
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
  return old === current ? undefined : `the route's access changed from ${old} to ${current}`
}

const authorizationOf = ({ json }: RealmModel, comparesUsers: boolean): string =>
  JSON.stringify(
    toList(json.clients)
      .filter(({ authorizationServicesEnabled }) => authorizationServicesEnabled === true)
      .map(({ clientId, authorizationSettings }) => {
        const settings = canonicalAuthorization(authorizationSettings, comparesUsers)
        return JSON.stringify([clientId, { ...settings, allowRemoteResourceManagement: undefined }])
      })
      .sort(),
  )

/** Keycloak's policies and the app's `check` functions are never run, so any change to them may be a gain. */
function conditionCauseOf(
  before: Policy,
  after: Policy,
  haveSettingsChanged: boolean,
): string | undefined {
  const conditionsOf = ({ requirements }: Policy): string =>
    JSON.stringify(
      requirements
        .flatMap(flatten)
        .map((each) => pick({ ...each }, [...CONDITIONAL_FIELDS, 'scopes']))
        .filter((each) => Object.keys(each).length > 0),
      (_name, value: unknown) => (typeof value === 'function' ? String(value) : value),
    )
  if (conditionsOf(before) !== conditionsOf(after)) {
    return "the route's conditions have changed, and Realmgate cannot run them"
  }
  return after.needsPermissions && haveSettingsChanged
    ? 'the Authorization settings have changed, and only Keycloak can run them'
    : undefined
}
