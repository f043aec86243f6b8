import { describeRole } from '../access/describe.js'
import type { Policy } from '../access/policy.js'
import { flatten, rolesNamed } from '../access/requirement.js'
import { BUILT_IN_CLIENTS, BUILT_IN_REALM_ROLES } from '../realm-file/built-ins.js'
import type { Client } from '../realm-file/clients.js'
import type { Issuance } from '../realm-file/mappers.js'
import { idOf, roleOf } from '../realm-file/roles.js'
import type { Simulation, Status } from './simulation.js'

export type CallerKind = 'user' | 'disabled user' | 'service account' | 'role'

const KIND_ORDER: readonly CallerKind[] = ['user', 'disabled user', 'service account', 'role']

/** Callers of one kind who get the same statuses through the same clients. */
export interface Reach {
  readonly kind: CallerKind
  readonly names: string[]
  readonly clients: string[]
  /** One for each policy. */
  readonly statuses: readonly Status[]
}

/** Who can reach what. Time and memory grow with the number of users, and no faster. */
export function whoReachesWhat(simulation: Simulation, policies: readonly Policy[]): Reach[] {
  const { model, realm } = simulation
  const judge = simulation.judge(policies)
  const loginClients = model.clients.filter((client) => client.signsUsersIn)
  const rows = new Map<string, Reach>()
  const known = new Map<string, Reach[]>()

  const rowsFor = (kind: CallerKind, clients: readonly Client[], holder: Issuance['holder'] | undefined): Reach[] => {
    const byStatuses = new Map<string, Reach>()
    for (const client of clients) {
      const statuses = judge(client, holder)
      const row = byStatuses.get(statuses.join()) ?? { kind, names: [], clients: [], statuses }
      row.clients.push(client.id)
      byStatuses.set(statuses.join(), row)
    }
    return [...byStatuses].map(([statuses, row]) => {
      const key = JSON.stringify([kind, row.clients, statuses])
      if (!rows.has(key)) rows.set(key, row)
      return rows.get(key) ?? row
    })
  }
  const add = (name: string, found: readonly Reach[]): void => found.forEach((row) => row.names.push(name))

  for (const user of model.users) {
    const holder = user.json.enabled === true ? user : undefined
    if (user.serviceOf !== undefined) {
      add(
        user.username,
        rowsFor(
          'service account',
          model.clients.filter(({ id, flows }) => id === user.serviceOf && flows.serviceAccount),
          holder,
        ),
      )
      continue
    }
    // Users with the same grants get the same answers, unless rolesFrom looks at more of them.
    const grants = JSON.stringify([
      holder !== undefined,
      user.roles.toSorted(),
      user.groups.toSorted(),
      user.memberships?.map(({ organization, groups }) => [organization.alias, groups.map(({ path }) => path)]),
      realm.options.rolesFrom && user.username,
    ])
    const found = known.get(grants) ?? rowsFor(holder ? 'user' : 'disabled user', loginClients, holder)
    known.set(grants, found)
    add(user.username, found)
  }

  const asked = new Set(policies.flatMap(({ requirements }) => requirements.flatMap(flatten).flatMap(rolesNamed).map(idOf)))
  for (const id of model.roles.keys()) {
    const role = roleOf(id)
    const isKeycloaks = typeof role === 'string' ? BUILT_IN_REALM_ROLES.includes(role) : BUILT_IN_CLIENTS.includes(role.client)
    if (!isKeycloaks || asked.has(id))
      add(describeRole(role), rowsFor('role', loginClients, { roles: [id], groups: [], username: 'someone' }))
  }

  // In an order of their own, since exports list things in any.
  const admitted = ({ statuses }: Reach): number => statuses.filter((status) => status === 200).length
  const sorted = [...rows.values()]
  for (const { names, clients } of sorted) [names, clients].forEach((list) => list.sort())
  const label = ({ names, clients }: Reach): string => `${names[0]}\n${clients.join()}`
  return sorted.sort(
    (one, other) =>
      KIND_ORDER.indexOf(one.kind) - KIND_ORDER.indexOf(other.kind) ||
      admitted(other) - admitted(one) ||
      (label(one) < label(other) ? -1 : 1),
  )
}
