// Matches the routes of two sides, and says how their access has changed.
import type { Policy } from '../../../access/policy.js'
import { pick } from '../../../lib/json.js'
import { toList } from '../../../lib/list.js'
import { getOrCreate } from '../../../lib/memoize.js'
import { canonicalAuthorization, namedByPolicies } from '../../../realm/model/authorization.js'
import type { Client } from '../../../realm/model/clients.js'
import type { RealmModel } from '../../../realm/model/model.js'
import type { RoleId } from '../../../realm/model/roles.js'
import { createNumbering } from '../../analysis/callers.js'
import { CONDITIONAL_FIELDS } from '../../analysis/conditions.js'
import { describePolicy } from '../../analysis/find-route.js'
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
      ? widerScopeCauseOf(before.realm, after.realm)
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

/** A role policy may read the token, so a client's scope can decide it. */
function widerScopeCauseOf(before: RealmModel, after: RealmModel): string | undefined {
  const { roles } = namedByPolicies(after.json, after.roles)
  const mayCarry = (
    { rolesInScope, defaultScopes, optionalScopes }: Client,
    role: RoleId,
  ): boolean =>
    rolesInScope?.has(role) !== false ||
    [...defaultScopes, ...optionalScopes].some((scope) => scope.rolesInScope.has(role))
  const wider = after.clients.find((client) => {
    const old = before.clients.find(({ id }) => id === client.id)
    return old && roles.some((role) => mayCarry(client, role) && !mayCarry(old, role))
  })
  return wider && `the scope of ${wider.id} now has a role that an Authorization policy names`
}

/** Keycloak's policies and the app's functions are never run, so any change to them may be a gain. */
function conditionCauseOf(
  before: Policy,
  after: Policy,
  settingsCause: string | undefined,
): string | undefined {
  // A caller's status already shows whether they meet the other fields.
  const conditionsOf = ({ requirements }: Policy): string =>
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
  return after.needsPermissions ? settingsCause : undefined
}
