// Says which change to a realm gave a caller a role, group or organization, or took it away.
import { toList } from '../../../lib/list.js'
import { show } from '../../../lib/show.js'
import type { TokenUser } from '../../../realm/model/attributes.js'
import { parseDottedRole } from '../../../realm/model/roles.js'
import type { RealmModel } from '../../../realm/model/model.js'
import { nameOfProvider } from '../../../realm/model/providers.js'
import { nameOfStep, type Chain, type Need, type Step } from '../needs.js'
import type { Side } from './sides.js'

export const UNKNOWN_CAUSE = 'something changed that Realmgate cannot name'

/** One side of a comparison, for one caller. `user` is `undefined` if that side lacks the caller. */
export interface Holder {
  readonly side: Side
  readonly user: TokenUser | undefined
}

/** Returns the links of the caller's chains to the need that only one side has, as text. */
export function describeChangedLinks(
  need: Need,
  old: Holder,
  current: Holder,
  isGain: boolean,
): string[] {
  const [having, lacking] = isGain ? [current, old] : [old, current]
  const chains = having.user ? having.side.chains.of(having.user, need) : []
  const moves = [...old.side.movedGroups]
  return chains.flatMap((chain) => {
    const paths = chain.flatMap(({ kind, id }) => (kind === 'group' ? id : []))
    // A subgroup moves with its parent, which is the one to name.
    const move = moves.find((each) => `${paths[0]}/`.startsWith(`${each[isGain ? 1 : 0]}/`))
    const pathThere = moves.find((each) => each[isGain ? 1 : 0] === paths[0])?.[isGain ? 0 : 1]
    if (move && pathThere !== undefined && lacking.user?.groups.includes(pathThere)) {
      return `the group ${move[0]} is now ${move[1]}`
    }
    const [first] = chain
    const absence =
      first?.kind === 'organization'
        ? describeAbsence(lacking.side.realm, first.id, isGain)
        : undefined
    if (absence) return absence
    return chain.flatMap((step, index) =>
      hasLink(lacking, chain, index)
        ? []
        : describeLink(chain[index - 1], step, having, lacking, isGain),
    )
  })
}

/** Says why the realm has no such organization for its tokens. */
function describeAbsence(
  { organizations, json }: RealmModel,
  alias: string,
  isGain: boolean,
): string | undefined {
  if (organizations.some((each) => each.alias === alias)) return undefined
  if (json.organizationsEnabled !== true) return `organizations are now ${isGain ? 'on' : 'off'}`
  const isListed = json.organizations?.some((each) => (each.alias || each.name) === alias)
  const state = isListed ? (isGain ? 'now enabled' : 'now disabled') : isGain ? 'new' : 'gone'
  return `the organization ${alias} is ${state}`
}

/** Whether the side has the link that leads to the chain's step at `index`. */
function hasLink({ side: { chains, realm }, user }: Holder, chain: Chain, index: number): boolean {
  const [from, to] = [chain[index - 1], chain[index] as Step]
  const membership = toList(user?.organizationMemberships).find(
    ({ organization }) => organization.alias === chain[0]?.id,
  )
  if (to.kind === 'organization') return !user || membership !== undefined
  if (to.kind === 'organization group') {
    return !user || toList(membership?.groups).some(({ path }) => path === to.id)
  }
  // A subgroup's path names its parent, so that link exists wherever the subgroup does.
  if (to.kind === 'group') {
    return from !== undefined || (user ? user.groups.includes(to.id) : realm.groups.has(to.id))
  }
  if (!from) return user ? user.roles.includes(to.id) : realm.roles.has(to.id)
  if (from.kind === 'role') {
    return !realm.roles.has(from.id) || toList(realm.roles.get(from.id)).includes(to.id)
  }
  if (from.kind === 'group') {
    return !realm.groups.has(from.id) || chains.ownRolesOf(from.id).includes(to.id)
  }
  const groups = realm.organizations.find(({ alias }) => alias === chain[0]?.id)?.groups
  return [...(groups?.values() ?? [])].some(
    ({ path, roles }) => path === from.id && roles.includes(to.id),
  )
}

/** Names a directory's mapper that gives the role or group, if only this side has such a mapper. */
function hardcodingMapperOf({ side, user }: Holder, { kind, id }: Step): string | undefined {
  const isPerson = user?.json !== undefined && user.serviceAccountOf === undefined
  return side.realm.providers
    .filter((provider) => isPerson && provider.kind === 'directory')
    .flatMap((provider) =>
      provider.mappers
        .filter(({ role, group }) =>
          kind === 'role'
            ? role !== undefined && parseDottedRole(role) === id
            : group?.replace(/^\/?/, '/') === id,
        )
        .map(({ name }) => `the mapper ${show(name)} of ${nameOfProvider(provider)}`),
    )[0]
}

function describeLink(
  from: Step | undefined,
  to: Step,
  having: Holder,
  lacking: Holder,
  isGain: boolean,
): string {
  const [when, name] = [isGain ? 'now' : 'no longer', nameOfStep(to)]
  const { realm } = lacking.side
  const exists =
    to.kind === 'role' ? realm.roles.has(to.id) : to.kind !== 'group' || realm.groups.has(to.id)
  if (!exists && (!isGain || !lacking.user) && (!from || !isGain)) {
    return `the ${to.kind} ${name} is ${isGain ? 'new' : 'gone'}`
  }
  const mapper =
    from || hardcodingMapperOf(lacking, to) ? undefined : hardcodingMapperOf(having, to)
  if (mapper) return `${mapper} ${when} grants the ${to.kind} ${name}`
  if (to.kind !== 'role') {
    return `they ${isGain ? 'joined' : 'left'} the ${to.kind === 'organization' ? 'organization' : 'group'} ${name}`
  }
  if (!from) return `they ${when} have the role ${name}`
  return from.kind === 'role'
    ? `${nameOfStep(from)} ${when} includes ${name}`
    : `the group ${from.id} ${when} has the role ${name}`
}
