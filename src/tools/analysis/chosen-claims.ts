// Finds the claims whose value a caller can choose, since a mapper copies it from something that they
// control, such as a user attribute that they may edit.
import type { Policy } from '../../access/policy.js'
import { flatten } from '../../access/requirement.js'
import { isObject, type Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { resourceServersOf } from '../../realm/model/authorization.js'
import { claimPathOf, setClaim } from '../../realm/model/claim-values.js'
import type { Client } from '../../realm/model/clients.js'
import type { RealmModel } from '../../realm/model/model.js'
import type { MapperJson } from '../../realm/model/representation.js'
import { activeMappersOf } from '../../realm/model/token-simulation.js'
import { BUILT_IN_ATTRIBUTES, isEditableByUsers } from '../../realm/model/user-profile.js'
import type { Simulation } from './simulation.js'

/** What a claim decides. `other` is for the claims that only an app's own code or a policy reads. */
export type ClaimUse =
  | 'realm roles'
  | 'client roles'
  | 'groups'
  | 'organization'
  | 'aud'
  | 'azp'
  | 'acr'
  | 'auth_time'
  | 'sub'
  | 'other'

export interface ChosenClaim {
  /** The name of the attribute or the session note that the value comes from. */
  readonly origin: string
  readonly mapper: string | undefined
  readonly name: string
  readonly use: ClaimUse
}

/** Whether the `rolesFrom` option reads a claim, in a token with many other claims or with none. */
function isReadByRolesFrom(simulation: Simulation, client: Client, name: string): boolean {
  const { rolesFrom } = simulation.trustedRealm.options
  if (!rolesFrom) return false
  let isRead = false
  const path = claimPathOf(name)
  for (const others of [{}, simulation.broadestToken(client).facts?.principal.claims ?? {}]) {
    const claims = JSON.parse(JSON.stringify(others)) as Json
    setClaim(claims, name, [])
    const parent = path
      .slice(0, -1)
      .reduce<unknown>((each, key) => (isObject(each) ? each[key] : undefined), claims)
    if (!isObject(parent)) continue
    Object.defineProperty(parent, path.at(-1) ?? '', {
      enumerable: true,
      get: () => ((isRead = true), []),
    })
    try {
      rolesFrom(claims)
    } catch {
      // The function expects another type of value, or other claims. What it has read still counts.
    }
  }
  return isRead
}

export function useOfClaim(simulation: Simulation, client: Client, name: string): ClaimUse {
  if (isReadByRolesFrom(simulation, client, name)) return 'realm roles'
  const [top = '', ...rest] = claimPathOf(name)
  const leadsToRoles = (depth: number): boolean =>
    rest.length <= depth || rest.slice(depth).join() === 'roles'
  if (top === 'realm_access') {
    return leadsToRoles(0) && !simulation.trustedRealm.options.rolesFrom ? 'realm roles' : 'other'
  }
  if (top === 'resource_access') return leadsToRoles(1) ? 'client roles' : 'other'
  if (top === 'organization') return top
  return (
    (['groups', 'aud', 'azp', 'acr', 'auth_time', 'sub'] as const).find((use) => use === name) ??
    'other'
  )
}

function attributeReadBy({ protocolMapper, config = {} }: MapperJson): string | undefined {
  const name = config['user.attribute']
  if (protocolMapper === 'oidc-usermodel-attribute-mapper') return name
  return protocolMapper === 'oidc-usermodel-property-mapper'
    ? BUILT_IN_ATTRIBUTES.find((each) => each.toLowerCase() === name?.toLowerCase())
    : undefined
}

export interface Control {
  readonly attribute?: (name: string) => boolean
  readonly sessionNote?: (name: string) => boolean
}

export function chosenClaimsOf(
  simulation: Simulation,
  client: Client,
  control: Control,
): ChosenClaim[] {
  return activeMappersOf(client).flatMap((mapper) => {
    const { 'claim.name': name, 'user.session.note': note } = mapper.config ?? {}
    const attribute = attributeReadBy(mapper)
    const origin =
      attribute === undefined
        ? toList(note).find((each) => control.sessionNote?.(each))
        : [attribute].find((each) => control.attribute?.(each))
    // No two users have one username or email address, so neither can make a user pass for another.
    const isOwnSubject = name === 'sub' && ['username', 'email'].includes(origin ?? '')
    return name && origin !== undefined && !isOwnSubject
      ? { origin, mapper: mapper.name, name, use: useOfClaim(simulation, client, name) }
      : []
  })
}

export const editableClaimsOf = (simulation: Simulation, client: Client): ChosenClaim[] =>
  chosenClaimsOf(simulation, client, {
    attribute: (name) => isEditableByUsers(simulation.realmModel.json, name),
  })

/** The source of the functions that may decide access to a route. */
export const codeOf = ({ requirements, hooks }: Policy & { hooks?: readonly string[] }): string =>
  [...requirements.flatMap(flatten).flatMap(({ check }) => check ?? []), ...toList(hooks)].join(
    '\n',
  )

/** Whether the route's functions name the claim, or an Authorization policy that it may depend on. */
export function isReadByConditions({ json }: RealmModel, policy: Policy, name: string): boolean {
  const [top = ''] = claimPathOf(name)
  // This finds `claims.tenant`, `claims['tenant']` and `claims: { tenant }`.
  const afterClaims = codeOf(policy)
    .split(/claims\W+/)
    .slice(1)
  if (afterClaims.some((code) => code.startsWith(top) && !/\w/.test(code.charAt(top.length)))) {
    return true
  }
  return (policy.needsPermissions ? resourceServersOf(json) : [])
    .flatMap(({ authorizationSettings }) => toList(authorizationSettings?.policies))
    .some(({ config }) =>
      [config?.targetClaim, config?.groupsClaim].some(
        (each) => typeof each === 'string' && each.split(/[.[]/)[0] === top,
      ),
    )
}
