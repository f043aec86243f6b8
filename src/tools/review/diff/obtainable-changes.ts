// Compares who can obtain access: by a provider, by an attribute that they can edit, or as an
// administrator.
import { toList } from '../../../lib/list.js'
import { getOrCreate, memoize } from '../../../lib/memoize.js'
import type { TokenUser } from '../../../realm/model/attributes.js'
import { rightsFor, rightsOf, type Right } from '../admins.js'
import { createObtainableFinder, NEW_ACCOUNT, type Obtained } from '../obtainable.js'
import { sourcesOf, startingUserOf, withGrants, type Grant, type Source } from '../sources.js'
import { PARTIAL_GRANT } from '../who-obtains.js'
import { describeChangedLinks, UNKNOWN_CAUSE } from './causes.js'
import type { Change } from './change.js'
import type { RoutePair } from './route-pairs.js'
import type { Side, SideRoute } from './sides.js'

const idOf = ({ kind, name }: Pick<Source, 'kind' | 'name'>): string => `${kind} ${name}`

export function compareSources(before: Side, after: Side, pairs: readonly RoutePair[]): Change[] {
  const finderOf = memoize(createObtainableFinder)
  const obtainedOn = (route: SideRoute | undefined): Obtained[] =>
    route?.evaluator ? finderOf(route.evaluator.simulation)(route.policy) : []
  const newcomersOf = memoize(
    ({ realm }: Side) =>
      new Set(
        sourcesOf(realm)
          .filter(({ isNew }) => isNew)
          .map(idOf),
      ),
  )
  const lines = new Map<
    string,
    {
      shared: Pick<Change, 'type' | 'kind' | 'names' | 'causes'>
      routes: Set<string>
      clients: Set<string>
    }
  >()

  for (const pair of pairs) {
    const [old, current] = [obtainedOn(pair.before), obtainedOn(pair.after)]
    for (const [having, lacking, isGain] of [
      [current, old, true],
      [old, current, false],
    ] as const) {
      const others = new Map(lacking.map((each) => [`${idOf(each.source)} ${each.client}`, each]))
      for (const { source, client, grants, isPartial } of having) {
        const other = others.get(`${idOf(source)} ${client}`)
        const sameGrantIn = ({ reason }: Grant): Grant | undefined =>
          other?.isPartial && !isPartial
            ? undefined
            : other?.grants.find((each) => each.reason === reason)
        const causes = grants.flatMap((grant) => {
          const same = sameGrantIn(grant)
          if (same) {
            return isGain && same.digest !== grant.digest
              ? [grant.reason, 'the settings for that have changed']
              : []
          }
          // Any other change for new users is reported for them all.
          if (grant !== NEW_ACCOUNT) {
            return isGain ? grant.reason : `it is no longer so that ${grant.reason}`
          }
          if (newcomersOf(isGain ? before : after).has(idOf(source))) return []
          return source.kind === 'anyone who registers'
            ? `user registration is now ${isGain ? 'on' : 'off'}`
            : `its users can ${isGain ? 'now' : 'no longer'} get an account`
        })
        if (causes.length === 0 || (!isGain && (isPartial || !pair.after))) continue
        const shared = {
          type: isGain ? (isPartial ? 'unknown' : 'gain') : 'loss',
          kind: source.kind,
          names: [source.name],
          causes: isPartial ? [...causes, PARTIAL_GRANT] : causes,
        } as const
        const line = getOrCreate(lines, JSON.stringify(shared), () => ({
          shared: { ...shared, names: [source.name] },
          routes: new Set<string>(),
          clients: new Set<string>(),
        }))
        for (const label of pair.labels) line.routes.add(label)
        line.clients.add(client)
      }
    }
  }
  const clientCount = after.realm.clients.filter(({ signsUsersIn }) => signsUsersIn).length
  return [...lines.values()].map(({ shared, routes, clients }) => ({
    ...shared,
    routes: [...routes].sort(),
    clients: clients.size === clientCount ? undefined : [...clients].sort(),
  }))
}

interface Admin extends Pick<Change, 'kind'> {
  readonly name: string
  readonly user: TokenUser
  readonly grants?: readonly Grant[]
}

/** Returns everyone who could hold a right, by what identifies them on both sides. */
export const candidatesOf = ({ callers, realm }: Side): Map<string, Admin> =>
  new Map<string, Admin>([
    ...[...callers].filter(([, { user }]) => !user.json || user.json.enabled === true),
    ...sourcesOf(realm)
      .filter(({ kind }) => kind !== 'any user')
      .map(
        (source) =>
          [
            `source ${idOf(source)}`,
            { ...source, user: withGrants(startingUserOf(realm, source), source.grants) },
          ] as const,
      ),
  ])

export function compareAdmins(before: Side, after: Side): Change[] {
  const policies = [...after.routes.values()].map(({ policy }) => policy)
  const jobs = after.simulations
    .flatMap((each) => each.callingClients())
    .filter(({ flows }) => flows.serviceAccount)
    .map(({ id }) => id)
  const sides = [before, after].map((side) => ({
    side,
    candidates: candidatesOf(side),
    rights: rightsFor(side.realm, policies, jobs),
  }))
  const changes = new Map<string, Change>()
  for (const key of new Set(sides.flatMap(({ candidates }) => [...candidates.keys()]))) {
    const [old, current] = sides.map(({ side, candidates, rights }): Standing => {
      const admin = candidates.get(key)
      return {
        side,
        admin,
        user: admin?.user,
        held: admin ? rightsOf(side.chains, admin.user, rights) : [],
      }
    }) as [Standing, Standing]
    for (const [having, lacking, isGain] of [
      [current, old, true],
      [old, current, false],
    ] as const) {
      const rights = having.held.filter(
        ({ name }) => !lacking.held.some((each) => [name, 'realm-admin'].includes(each.name)),
      )
      if (!having.admin || rights.length === 0) continue
      const { kind, name, user, grants } = having.admin
      const links = rights.flatMap(({ needs, users }) => {
        if (users?.includes(name)) return `a policy ${isGain ? 'now' : 'no longer'} names them`
        if (user.json && !grants && !lacking.admin) {
          return `the account is ${lacking.side.callers.has(key) ? (isGain ? 'now enabled' : 'now disabled') : isGain ? 'new' : 'gone'}`
        }
        const granting = toList(grants).filter((grant) =>
          needs.some((need) =>
            having.side.chains.has(withGrants({ roles: [], groups: [] }, [grant]), need),
          ),
        )
        if (granting.length > 0) {
          return granting.map(({ reason }) =>
            isGain ? reason : `it is no longer so that ${reason}`,
          )
        }
        const changed = needs.flatMap((need) => describeChangedLinks(need, old, current, isGain))
        return changed.length === 0 && users
          ? `a policy ${isGain ? 'now' : 'no longer'} names a role or a group of theirs`
          : changed
      })
      const shared = {
        type: isGain ? 'gain' : 'loss',
        kind,
        routes: [],
        rights: rights.map((right) => right.name),
        causes: links.length > 0 ? [...new Set(links)] : [UNKNOWN_CAUSE],
      } as const
      getOrCreate(changes, JSON.stringify(shared), () => ({ ...shared, names: [] })).names.push(
        name,
      )
    }
  }
  for (const { names } of changes.values()) names.sort()
  return [...changes.values()]
}

interface Standing {
  readonly side: Side
  readonly admin: Admin | undefined
  readonly user: TokenUser | undefined
  readonly held: readonly Right[]
}
