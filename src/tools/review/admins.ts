// Finds the rights with which a caller could give themselves access.
import type { Policy } from '../../access/policy.js'
import { uses } from '../../access/requirement.js'
import { toList } from '../../lib/list.js'
import { ADMIN_RIGHTS, adminRoleOf, type AdminRight } from '../../realm/model/admin-rights.js'
import type { TokenUser } from '../../realm/model/attributes.js'
import type { RealmModel } from '../../realm/model/model.js'
import { groupNeedsUnder, roleNeed, type Chains, type Need } from './needs.js'

export interface Right {
  readonly name: string
  readonly effect: string
  /** Any one of these gives the right. */
  readonly needs: readonly Need[]
  readonly users?: readonly string[]
}

/**
 * Returns the rights that can open one of the routes. `serviceAccountClients` are the clients whose
 * service account may call one.
 */
export function rightsFor(
  realm: RealmModel,
  policies: readonly Policy[],
  serviceAccountClients: readonly string[],
): Right[] {
  const guarded = policies.filter(({ mode }) => mode === 'authenticated')
  if (guarded.length === 0) return []
  const matters: Partial<Record<AdminRight, boolean>> = {
    'manage-organizations': guarded.some(({ requirements }) =>
      requirements.some((each) => uses(each, 'organization')),
    ),
    'manage-authorization': guarded.some(({ needsPermissions }) => needsPermissions),
    'view-clients': realm.clients.some(
      ({ id, json }) =>
        serviceAccountClients.includes(id) &&
        (json.clientAuthenticatorType ?? 'client-secret').startsWith('client-secret'),
    ),
  }
  return [
    ...Object.entries(ADMIN_RIGHTS)
      .filter(([name]) => matters[name as AdminRight] !== false)
      .map(([name, effect]) => ({ name, effect, needs: [roleNeed(adminRoleOf(name))] })),
    ...toList(realm.delegatedAdmins).map(({ roles, groups, users }) => ({
      name: 'admin permissions',
      effect: 'do what the policies that name them allow, which was not examined',
      needs: [...roles.map(roleNeed), ...groupNeedsUnder(realm, groups)],
      users,
    })),
  ]
}

/** `realm-admin` stands for all the others. */
export function rightsOf(chains: Chains, user: TokenUser, rights: readonly Right[]): Right[] {
  const held = rights.filter(
    ({ needs, users }) =>
      users?.includes(user.username ?? '') === true || needs.some((need) => chains.has(user, need)),
  )
  return held[0]?.name === 'realm-admin' ? held.slice(0, 1) : held
}
