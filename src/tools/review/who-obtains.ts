// The second list of `who`: those who cannot call a route as they are, but can obtain access to it.
import type { Policy } from '../../access/policy.js'
import { compareText } from '../../lib/json.js'
import { getOrCreate } from '../../lib/memoize.js'
import { accountsOf, groupMembersOf, roleHoldersOf, type CallerKind } from '../analysis/callers.js'
import type { Simulation } from '../analysis/simulation.js'
import { rightsFor, rightsOf } from './admins.js'
import { Chains, describeChain } from './needs.js'
import { createObtainableFinder } from './obtainable.js'
import { sourcesOf, startingUserOf, withGrants, type Source } from './sources.js'
import type { WhoRow } from './who.js'

export const PARTIAL_GRANT = 'they may have the rest of what the route needs'

/** People who can obtain access in the same way. `who --json` prints these fields. */
export interface ObtainerRow {
  readonly kind: CallerKind | Source['kind']
  readonly names: string[]
  /** Missing for administrators, who can use any client. */
  readonly clients?: readonly string[]
  /** The roles of `realm-management`, if it is by administering the realm. */
  readonly rights?: readonly string[]
  readonly reasons: readonly string[]
}

/** `callers` are those who can call the route as they are. With `username`, only that user is listed. */
export function findObtainers(
  simulation: Simulation,
  policy: Policy,
  callers: readonly WhoRow[],
  username?: string,
): ObtainerRow[] {
  const { realmModel: realm } = simulation
  const accounts = accountsOf(realm).filter(
    ({ name, user }) => user.json?.enabled === true && name === (username?.toLowerCase() ?? name),
  )
  const rows = new Map<string, ObtainerRow>()
  const add = (name: string, row: Omit<ObtainerRow, 'names'>): unknown =>
    getOrCreate(rows, JSON.stringify(row), () => ({ ...row, names: [] })).names.push(name)

  const person = username === undefined ? undefined : accounts.find(({ kind }) => kind === 'user')
  const bySource = new Map<string, { source: Source; reasons: string[]; clients: string[] }>()
  const obtained =
    username === undefined || person ? createObtainableFinder(simulation, person?.user)(policy) : []
  for (const { source, client, grants, isPartial } of obtained) {
    const reasons = [...grants.map(({ reason }) => reason), ...(isPartial ? [PARTIAL_GRANT] : [])]
    getOrCreate(bySource, JSON.stringify([source.kind, source.name, reasons]), () => ({
      source,
      reasons,
      clients: [],
    })).clients.push(client)
  }
  for (const { source, reasons, clients } of bySource.values()) {
    add(source.name, { kind: source.kind, clients, reasons })
  }

  const chains = new Chains(realm)
  const serviceAccounts = callers.filter(({ kind }) => kind === 'service account')
  const rights = rightsFor(
    realm,
    [policy],
    serviceAccounts.flatMap(({ clients }) => clients),
  )
  const others =
    username === undefined
      ? [
          ...roleHoldersOf(realm, []),
          ...groupMembersOf(realm),
          ...sourcesOf(realm).map((source) => ({
            ...source,
            user: withGrants(startingUserOf(realm, source), source.grants),
          })),
        ]
      : []
  for (const { kind, name, user } of [...accounts, ...others]) {
    const held = rightsOf(chains, user, rights)
    const reasons = held.flatMap(({ name: right, effect, needs }) => {
      const ways = needs.flatMap((need) => chains.of(user, need)).map(describeChain)
      return (ways.length > 0 ? ways.sort() : [right]).map((way) => `${way}, to ${effect}`)
    })
    if (held.length > 0) add(name, { kind, rights: held.map((right) => right.name), reasons })
  }
  for (const { names } of rows.values()) names.sort()
  const isAdmin = (row: ObtainerRow): number => Number(row.rights !== undefined)
  return [...rows.values()].sort(
    (a, b) =>
      isAdmin(a) - isAdmin(b) || compareText(`${a.kind} ${a.names[0]}`, `${b.kind} ${b.names[0]}`),
  )
}
