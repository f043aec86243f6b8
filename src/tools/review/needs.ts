// A "need" is a role, group or organization that a route asks for. A "chain" is one way in which a
// user has it, such as a group, that group's role, and a role that the first one includes.
import { describeAccess, describeRole } from '../../access/describe.js'
import type { Policy } from '../../access/policy.js'
import { flatten, roleChoicesOf, rolesOf, type Requirement } from '../../access/requirement.js'
import { toList } from '../../lib/list.js'
import { memoize } from '../../lib/memoize.js'
import type { Principal } from '../../principal.js'
import type { TokenUser } from '../../realm/model/attributes.js'
import { namedByPolicies, resourceServersOf } from '../../realm/model/authorization.js'
import type { RealmModel } from '../../realm/model/model.js'
import {
  grantedRoleIds,
  includersOf,
  roleIdOf,
  roleOf,
  type RoleId,
} from '../../realm/model/roles.js'
import { codeOf } from '../analysis/chosen-claims.js'

export type Need = { readonly label: string } & (
  | { readonly role: RoleId }
  | { readonly group: string }
  /** An `alias` of `undefined` stands for the one that the request names. */
  | { readonly alias: string | undefined; readonly roleThere: string | undefined }
)

export interface Step {
  readonly kind: 'group' | 'role' | 'organization' | 'organization group'
  /** A group's path, a role's id, or an organization's alias. */
  readonly id: string
}

export type Chain = readonly Step[]

const roleStep = (id: RoleId): Step => ({ kind: 'role', id })

export const nameOfStep = ({ kind, id }: Step): string =>
  kind === 'role' ? describeRole(roleOf(id)) : id

export const describeChain = (chain: Chain): string =>
  chain
    .map(
      (step) => `${step.kind === 'organization group' ? 'group' : step.kind} ${nameOfStep(step)}`,
    )
    .join(' > ')

export const roleNeed = (role: RoleId): Need => ({
  label: `role ${describeRole(roleOf(role))}`,
  role,
})

/** Returns the needs of a requirement's own fields, without those of its `anyOf`. */
export const ownNeedsOf = (requirement: Requirement): Need[] => [
  ...rolesOf(requirement).map(roleIdOf).map(roleNeed),
  ...toList(requirement.anyGroup).map(groupNeed),
  ...toList(requirement.organization).flatMap((organization) => {
    const { alias } = organization
    const choices = roleChoicesOf(organization)
    return (choices.length > 0 ? choices : [undefined]).map((role) => ({
      label: describeAccess({ organization: { alias, role } }),
      alias: typeof alias === 'string' ? alias : undefined,
      roleThere: role,
    }))
  }),
]

export const distinctNeeds = (needs: readonly Need[]): Need[] => [
  ...new Map(needs.map((need) => [need.label, need])).values(),
]

export const needsOf = ({ requirements }: Policy): Need[] =>
  distinctNeeds(requirements.flatMap(flatten).flatMap(ownNeedsOf))

export const groupNeed = (group: string): Need => ({ label: `group ${group}`, group })

/** Returns the groups at these paths and below them, since a policy may extend to subgroups. */
export const groupNeedsUnder = ({ groups }: RealmModel, paths: readonly string[]): Need[] =>
  [...groups.keys()]
    .filter((path) => paths.some((named) => `${path}/`.startsWith(`${named}/`)))
    .map(groupNeed)

/** Returns the roles and groups that the route's functions quote, or that Authorization policies name. */
export function conditionNeedsOf(
  realm: RealmModel,
  policy: Policy,
): { ofCode: Need[]; ofPolicies: Need[] } {
  const quoted = new Set(codeOf(policy).split(/['"`]/))
  const isQuoted = (id: RoleId): boolean => quoted.has(id.slice(id.indexOf('\0') + 1))
  const { roles, groups } = namedByPolicies(
    policy.needsPermissions ? resourceServersOf(realm.json) : [],
    realm.roles,
  )
  return {
    ofCode: [
      ...[...realm.roles.keys()].filter(isQuoted).map(roleNeed),
      ...[...realm.groups]
        .flatMap(([path, { json }]) => [path, json.name].filter((name) => quoted.has(name)))
        .map(groupNeed),
    ],
    ofPolicies: [...roles.map(roleNeed), ...groupNeedsUnder(realm, groups)],
  }
}

export function isInToken(need: Need, principal: Principal | undefined): boolean {
  if (!principal) return false
  if ('role' in need) return principal.hasRole(roleOf(need.role))
  if ('group' in need) return principal.groups.includes(need.group)
  return Object.entries(principal.organizations).some(
    ([alias, roles]) =>
      alias === (need.alias ?? alias) &&
      (need.roleThere === undefined || roles.includes(need.roleThere)),
  )
}

/** Finds the chains in one realm. */
export class Chains {
  readonly realm: RealmModel
  /** For a role that is needed: each role that leads to it, with the next role on the shortest way. */
  readonly #waysTo = memoize((target: RoleId) => this.#findWaysTo(target))

  /** The roles that are assigned to the group itself, and not to its parents. */
  readonly ownRolesOf = memoize((path: string): readonly RoleId[] => {
    const { realmRoles, clientRoles } = this.realm.groups.get(path)?.json ?? {}
    return grantedRoleIds(realmRoles, clientRoles)
  })

  constructor(realm: RealmModel) {
    this.realm = realm
  }

  /** Whether there is a chain. For a role this is quicker than building one. */
  has(user: TokenUser, need: Need): boolean {
    if (!('role' in need)) return this.of(user, need).length > 0
    const ways = this.#waysTo(need.role)
    const leadsThere = (roles: readonly RoleId[] = []): boolean => roles.some((id) => ways.has(id))
    return (
      leadsThere(user.roles) ||
      user.groups.some((path) => leadsThere(this.realm.groups.get(path)?.roles))
    )
  }

  /**
   * Returns one chain for each assignment that gives the user the need. Removing one leaves the
   * others.
   */
  of(user: TokenUser, need: Need): Chain[] {
    if ('group' in need) {
      return user.groups
        .filter(
          (path) => path === need.group || this.realm.groups.get(path)?.json.name === need.group,
        )
        .map((path) => [{ kind: 'group', id: path }])
    }
    if ('role' in need) {
      return [
        ...this.#through([], user.roles, need.role),
        ...user.groups.flatMap((path) =>
          this.#withAncestors(path).flatMap((owner) =>
            this.#through(
              [...new Set([path, owner])].map((id) => ({ kind: 'group', id })),
              this.ownRolesOf(owner),
              need.role,
            ),
          ),
        ),
      ]
    }
    const { alias, roleThere } = need
    return toList(user.organizationMemberships)
      .filter(({ organization }) => organization.alias === (alias ?? organization.alias))
      .flatMap(({ organization, groups }) => {
        const start: Step = { kind: 'organization', id: organization.alias }
        return roleThere === undefined
          ? [[start]]
          : groups.flatMap(({ path, roles }) =>
              this.#through([start, { kind: 'organization group', id: path }], roles, roleThere),
            )
      })
  }

  #withAncestors(path: string): string[] {
    const group = this.realm.groups.get(path)
    return group?.parent
      ? [path, ...this.#withAncestors(path.slice(0, -group.json.name.length - 1))]
      : [path]
  }

  #through(start: Chain, assigned: readonly RoleId[], target: RoleId): Chain[] {
    const nextRoles = this.#waysTo(target)
    return [...new Set(assigned)]
      .filter((id) => nextRoles.has(id))
      .sort()
      .map((first) => {
        const chain = [...start]
        for (let id: RoleId | undefined = first; id !== undefined; id = nextRoles.get(id)) {
          chain.push(roleStep(id))
        }
        return chain
      })
  }

  /** A breadth-first search backwards through the composites. */
  #findWaysTo(target: RoleId): Map<RoleId, RoleId | undefined> {
    const includers = includersOf(this.realm.roles)
    const nextRoles = new Map<RoleId, RoleId | undefined>([[target, undefined]])
    // Iterating over a Map also visits the entries that are added on the way.
    for (const id of nextRoles.keys()) {
      for (const includer of toList(includers.get(id)).toSorted()) {
        if (!nextRoles.has(includer)) nextRoles.set(includer, id)
      }
    }
    return nextRoles
  }
}
