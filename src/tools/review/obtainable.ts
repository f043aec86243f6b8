// Finds the sources whose people can obtain access to a route, and by which grants.
import type { CallerFacts } from '../../access/decide.js'
import type { Policy } from '../../access/policy.js'
import { uses } from '../../access/requirement.js'
import { toList } from '../../lib/list.js'
import { getOrCreate, memoize } from '../../lib/memoize.js'
import { once } from '../../lib/once.js'
import type { Role } from '../../principal.js'
import type { TokenUser } from '../../realm/model/attributes.js'
import { claimPathOf } from '../../realm/model/claim-values.js'
import type { Client } from '../../realm/model/clients.js'
import { codeOf, isReadByConditions, type ChosenClaim } from '../analysis/chosen-claims.js'
import type { SimulatedToken, Simulation } from '../analysis/simulation.js'
import { passes, preparePolicy } from '../analysis/statuses.js'
import { allNeedsOf, holderOf } from './combinations.js'
import { conditionNeedsOf, isInToken, needsOf, type Need } from './needs.js'
import { sourcesOf, startingUserOf, withGrants, type Grant, type Source } from './sources.js'

/** Stands for the roles and groups that every new user gets. */
export const NEW_ACCOUNT: Grant = { reason: 'they get an account, and a new user can call it' }

export interface Obtained {
  readonly source: Source
  readonly client: string
  readonly grants: readonly Grant[]
  /** Whether the grants supply only part of what the route needs. */
  readonly isPartial: boolean
}

/** The token check that each claim decides. */
const CHECKED_CLAIMS = new Map([
  ['audience', 'aud'],
  ['client', 'azp'],
])

/** Returns the caller whose chosen claims have whatever is needed, or `undefined` if the token is refused. */
function withChosenClaims(
  { failures, facts }: SimulatedToken,
  claims: readonly ChosenClaim[],
  needs: readonly Need[],
): CallerFacts | undefined {
  const chooses = (use: string | undefined): boolean => claims.some((claim) => claim.use === use)
  if (!facts || ![...failures.keys()].every((check) => chooses(CHECKED_CLAIMS.get(check)))) {
    return undefined
  }
  if (claims.length === 0) return facts
  const choosesRole = (role: Role): boolean =>
    typeof role === 'string'
      ? chooses('realm roles')
      : claims.some(
          ({ use, name }) =>
            use === 'client roles' && (claimPathOf(name)[1] ?? role.client) === role.client,
        )
  const { principal } = facts
  const memberships = chooses('organization') ? needs.filter((need) => 'alias' in need) : []
  const rolesThere = memberships.flatMap(({ roleThere }) => roleThere ?? [])
  return {
    ...facts,
    principal: {
      ...principal,
      hasRole: (role: Role) => choosesRole(role) || principal.hasRole(role),
      groups: [
        ...principal.groups,
        ...needs.flatMap((need) => ('group' in need && chooses('groups') ? need.group : [])),
      ],
      organizations: {
        ...principal.organizations,
        ...Object.fromEntries(memberships.map(({ alias = 'any' }) => [alias, rolesThere])),
      },
    },
  }
}

/** With `user`, the result is about that user, and not about new ones. */
export function createObtainableFinder(
  simulation: Simulation,
  user?: TokenUser,
): (policy: Policy) => Obtained[] {
  const { realmModel: realm } = simulation
  const clients = realm.clients.filter(({ signsUsersIn }) => signsUsersIn)
  const sources = sourcesOf(realm)
    .filter(({ kind }) => !user || kind !== 'directory' || user.json?.federationLink !== undefined)
    .map((source) => (user ? { ...source, isNew: false } : source))
  // Many providers give the same, so tokens are cached by what the user has.
  const tokens = new Map<string, SimulatedToken>()
  const tokenOf = (client: Client, holder: TokenUser): SimulatedToken => {
    const memberships = holder.organizationMemberships?.map(({ organization, groups }) => [
      organization.alias,
      groups,
    ])
    const key = JSON.stringify([
      client.id,
      holder.roles,
      holder.groups,
      memberships,
      holder.json?.attributes,
    ])
    return getOrCreate(tokens, key, () =>
      simulation.issueToken(client, holder, { withOptionalScopes: true }),
    )
  }
  const candidates = sources.flatMap((source) =>
    clients.map((client) => {
      const start = user ?? startingUserOf(realm, source)
      const grants = [...source.grants, ...source.claimGrantsThrough(simulation, client)]
      const tokenWith = (some: readonly Grant[]): (() => SimulatedToken) =>
        once(() => tokenOf(client, withGrants(start, some)))
      return {
        source,
        client,
        start,
        grants,
        plain: tokenWith([]),
        full: tokenWith(grants),
        single: memoize((grant: Grant) => tokenWith([grant])()),
      }
    }),
  )

  return memoize((policy: Policy) => {
    if (policy.mode !== 'authenticated' || realm.json.enabled === false) return []
    const needs = [...needsOf(policy), ...Object.values(conditionNeedsOf(realm, policy)).flat()]
    const { bestCase } = preparePolicy(policy)
    const admits = (facts: CallerFacts | undefined): boolean =>
      facts !== undefined &&
      [undefined, ...Object.keys(facts.principal.organizations)].some((alias) =>
        passes(bestCase, facts, alias),
      )
    const meetsCondition = memoize(({ use, name }: ChosenClaim): boolean => {
      if (use === 'sub') return policy.needsPermissions || codeOf(policy) !== ''
      if (use !== 'acr' && use !== 'auth_time') return isReadByConditions(realm, policy, name)
      return policy.requirements.some((each) => uses(each, use === 'acr' ? 'acr' : 'maxAgeSeconds'))
    })
    const everything = once((): Grant => ({
      reason: '',
      assignments: {
        ...holderOf(realm, allNeedsOf(simulation, [policy])).user,
        organizationMemberships: needs.some((need) => 'alias' in need)
          ? realm.organizations.map((organization) => ({
              organization,
              groups: [...organization.groups.values()],
            }))
          : [],
      },
    }))

    return candidates.flatMap(
      ({ source, client, start, grants, plain, full, single }): Obtained[] => {
        const claimsOf = (some: readonly Grant[]): ChosenClaim[] =>
          some.flatMap(({ claims }) => toList(claims))
        const withAll = (token: SimulatedToken): CallerFacts | undefined =>
          withChosenClaims(token, claimsOf(grants), needs)
        // One grant may supply the audience and another a role, so needs are looked for in refused tokens too.
        const supplies = (grant: Grant): boolean => {
          const claims = claimsOf([grant])
          const token = grant.assignments ? single(grant) : plain()
          const principal = withChosenClaims(
            { ...token, failures: new Map() },
            claims,
            needs,
          )?.principal
          return (
            claims.some(meetsCondition) ||
            (plain().failures.size > 0 && withChosenClaims(token, claims, needs) !== undefined) ||
            needs.some(
              (need) => isInToken(need, principal) && !isInToken(need, plain().facts?.principal),
            )
          )
        }
        const useful = grants.filter(supplies)
        const asNewUser =
          source.isNew && admits(withChosenClaims(plain(), [], needs)) ? [NEW_ACCOUNT] : []
        if (useful.length + asNewUser.length === 0) return []
        const isPartial = !admits(withAll(full()))
        if (
          isPartial &&
          (user || !admits(withAll(tokenOf(client, withGrants(start, [...grants, everything()])))))
        ) {
          return []
        }
        return [{ source, client: client.id, grants: [...asNewUser, ...useful], isPartial }]
      },
    )
  })
}
