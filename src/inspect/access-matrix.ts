import { describeRole } from '../access/describe.js'
import type { Policy } from '../access/policy.js'
import { flatten, rolesNamed } from '../access/requirement.js'
import { BUILT_IN_CLIENTS, BUILT_IN_REALM_ROLES } from '../realm-file/built-ins.js'
import type { Client } from '../realm-file/clients.js'
import type { Issuance } from '../realm-file/issuance.js'
import type { User } from '../realm-file/model.js'
import { idOf, roleOf } from '../realm-file/roles.js'
import { likenessFor } from './user-equivalence.js'
import type { Outcome, Simulation } from './simulation.js'

export type CallerKind = 'user' | 'disabled user' | 'service account' | 'role'

const KIND_ORDER: readonly CallerKind[] = ['user', 'disabled user', 'service account', 'role']

/** Callers of one kind who get the same statuses through the same clients. */
export interface Reach extends Outcome {
  readonly kind: CallerKind
  readonly names: string[]
  readonly clients: string[]
}

/** Gives a function for an enabled user's outcome through each client that signs users in. Users who are alike share one. */
export function usersWhoSignIn(
  simulation: Simulation,
  policies: readonly Policy[],
): (user: User) => Outcome[] {
  function shared(
    client: Client,
    some: readonly Policy[],
    work: (user: User) => Outcome,
  ): (user: User) => Outcome {
    const likenessOf = likenessFor(
      simulation,
      client,
      some.flatMap((policy) => policy.requirements),
    )
    const known = new Map<string, Outcome>()
    return (user) => {
      const likeness = likenessOf(user)
      return known.get(likeness) ?? (known.set(likeness, work(user)).get(likeness) as Outcome)
    }
  }
  const judge = simulation.judge(policies)
  const ways = simulation.model.clients
    .filter((client) => client.signsUsersIn)
    .map((client) => {
      // No two users are alike then, and a token for each policy would only cost more.
      if (simulation.realm.options.rolesFrom) return (user: User) => judge(client, user)
      // With many roles few users are alike on all routes, but most are on any one.
      const parts = policies.map((policy) =>
        shared(client, [policy], (user) => simulation.judge([policy])(client, user)),
      )
      return shared(client, policies, (user) => {
        const outcomes = parts.map((part) => part(user))
        const statuses = outcomes.map((each) => each.statuses[0] ?? 401)
        const why = outcomes.find((each) => each.why)?.why
        return why ? { statuses, why } : { statuses }
      })
    })
  return (user) => ways.map((way) => way(user))
}

/** Who can reach what. Time and memory grow with the number of users, and no faster. */
export function whoReachesWhat(simulation: Simulation, policies: readonly Policy[]): Reach[] {
  const { model } = simulation
  const judge = simulation.judge(policies)
  const outcomesOf = usersWhoSignIn(simulation, policies)
  const loginClients = model.clients.filter((client) => client.signsUsersIn)
  const rows = new Map<string, Reach>()
  const keys = new WeakMap<Outcome, string>()
  const keyOf = (outcome: Outcome): string =>
    keys.get(outcome) ??
    (keys.set(outcome, [outcome.statuses, outcome.why?.code].join()).get(outcome) as string)

  function add(
    kind: CallerKind,
    name: string,
    clients: readonly Client[],
    outcomes: readonly Outcome[],
  ): void {
    const byKey = new Map<string, { outcome: Outcome; ids: string[] }>()
    for (const [at, outcome] of outcomes.entries()) {
      const alike = byKey.get(keyOf(outcome)) ?? { outcome, ids: [] }
      alike.ids.push(clients[at]?.id ?? '')
      byKey.set(keyOf(outcome), alike)
    }
    for (const [outcomeKey, { outcome, ids }] of byKey) {
      const key = [kind, outcomeKey, ...ids].join('\0')
      const row = rows.get(key) ?? { kind, names: [], clients: ids, ...outcome }
      row.names.push(name)
      rows.set(key, row)
    }
  }
  const through = (clients: readonly Client[], holder: Issuance['holder'] | undefined): Outcome[] =>
    clients.map((client) => judge(client, holder))

  const ofDisabled = through(loginClients, undefined)
  for (const user of model.users) {
    const isEnabled = user.json.enabled === true
    const own =
      user.serviceOf === undefined
        ? undefined
        : model.clients.filter(({ id, flows }) => id === user.serviceOf && flows.serviceAccount)
    if (own) add('service account', user.username, own, through(own, isEnabled ? user : undefined))
    else
      add(
        isEnabled ? 'user' : 'disabled user',
        user.username,
        loginClients,
        isEnabled ? outcomesOf(user) : ofDisabled,
      )
  }

  const asked = new Set(
    policies.flatMap(({ requirements }) =>
      requirements.flatMap(flatten).flatMap(rolesNamed).map(idOf),
    ),
  )
  for (const id of model.roles.keys()) {
    const role = roleOf(id)
    const isKeycloaks =
      typeof role === 'string'
        ? BUILT_IN_REALM_ROLES.includes(role)
        : BUILT_IN_CLIENTS.includes(role.client)
    if (!isKeycloaks || asked.has(id))
      add(
        'role',
        describeRole(role),
        loginClients,
        through(loginClients, { roles: [id], groups: [], username: 'someone' }),
      )
  }

  // In an order of their own, since exports list things in any.
  const admitted = ({ statuses }: Reach): number =>
    statuses.filter((status) => status === 200).length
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
