// Says which change to a realm gave a caller a role, group or organization, or took it away.
import { toList } from '../../../lib/list.js'
import type { TokenUser } from '../../../realm/model/attributes.js'
import { nameOfStep, type Chain, type Chains, type Need, type Step } from '../needs.js'

/** One side of a comparison, for one caller. `user` is `undefined` if that side lacks the caller. */
export interface Holder {
  readonly chains: Chains
  readonly user: TokenUser | undefined
}

/**
 * `having` is the side on which the caller has the need, and `lacking` the other. Returns the links of
 * the caller's chains that the other side lacks, as text. `isGain` tells which side is the new one.
 */
export function describeChangedLinks(
  need: Need,
  having: Holder,
  lacking: Holder,
  isGain: boolean,
): string[] {
  const chains = having.user ? having.chains.of(having.user, need) : []
  return chains.flatMap((chain) =>
    chain.flatMap((step, index) =>
      hasLink(lacking, chain, index) ? [] : describeLink(chain[index - 1], step, isGain),
    ),
  )
}

/** Whether the side has the link that leads to the chain's step at `index`. */
function hasLink({ chains, user }: Holder, chain: Chain, index: number): boolean {
  const [from, to] = [chain[index - 1], chain[index] as Step]
  const membership = toList(user?.organizationMemberships).find(
    ({ organization }) => organization.alias === chain[0]?.id,
  )
  if (to.kind === 'organization') return !user || membership !== undefined
  if (to.kind === 'organization group') {
    return !user || toList(membership?.groups).some(({ path }) => path === to.id)
  }
  // A subgroup's path names its parent, so that link exists wherever the subgroup does.
  if (to.kind === 'group') return !user || from !== undefined || user.groups.includes(to.id)
  if (!from) return !user || user.roles.includes(to.id)
  if (from.kind === 'role') return toList(chains.realm.roles.get(from.id)).includes(to.id)
  if (from.kind === 'group') return chains.ownRolesOf(from.id).includes(to.id)
  const groups = chains.realm.organizations.find(({ alias }) => alias === chain[0]?.id)?.groups
  return [...(groups?.values() ?? [])].some(
    ({ path, roles }) => path === from.id && roles.includes(to.id),
  )
}

function describeLink(from: Step | undefined, to: Step, isGain: boolean): string {
  const [when, name] = [isGain ? 'now' : 'no longer', nameOfStep(to)]
  if (to.kind !== 'role') {
    return `they ${isGain ? 'joined' : 'left'} the ${to.kind === 'organization' ? 'organization' : 'group'} ${name}`
  }
  if (!from) return `they ${when} have the role ${name}`
  return from.kind === 'role'
    ? `${nameOfStep(from)} ${when} includes ${name}`
    : `the group ${from.id} ${when} has the role ${name}`
}
