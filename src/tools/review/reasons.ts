// Says why a caller gets their status on a route.
import { decide, type CallerFacts } from '../../access/decide.js'
import { describeAccess } from '../../access/describe.js'
import type { Policy } from '../../access/policy.js'
import { flatten, type Requirement } from '../../access/requirement.js'
import { pick } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import type { TokenUser } from '../../realm/model/attributes.js'
import { CONDITIONAL_FIELDS } from '../analysis/conditions.js'
import { needsCertificate } from '../analysis/simulation.js'
import {
  factsIfAccepted,
  passes,
  preparePolicy,
  type PreparedPolicy,
  type UserTokens,
  type Verdict,
} from '../analysis/statuses.js'
import {
  describeChain,
  distinctNeeds,
  isInToken,
  needsOf,
  ownNeedsOf,
  type Chains,
  type Need,
} from './needs.js'

/** What a status rests on. It is the same for equivalent callers, while their chains differ. */
export interface Grounds {
  /** The needs that admit the caller. */
  readonly met: readonly Need[]
  /** The needs that the token lacks, if the caller gets 403. */
  readonly unmet: readonly Need[]
  /** What must hold besides, if the status is `conditional`. */
  readonly conditions: readonly string[]
  /** The cause of a refusal, or of an `unknown`. */
  readonly problem?: string
}

const APPROVAL_BY_HOOKS = "the approval of the app's own hooks"
const NO_GROUNDS: Grounds = { met: [], unmet: [], conditions: [] }

function describeRefusal({ code, expected, actual }: NonNullable<Verdict['why']>): string {
  return expected === undefined
    ? `Keycloak issues no token for ${actual}`
    : `the token is refused with ${code}: expected ${expected}, found ${actual}`
}

export function groundsOf(
  policy: Policy,
  prepared: PreparedPolicy,
  tokens: UserTokens,
  verdict: Verdict,
): Grounds {
  const { status, why, organizations } = verdict
  if (why) return { ...NO_GROUNDS, problem: describeRefusal(why) }
  if (status === 'unknown') {
    return {
      ...NO_GROUNDS,
      problem: 'the client has a mapper whose result Realmgate cannot work out',
    }
  }
  if (policy.mode === 'deny') return { ...NO_GROUNDS, problem: 'the route refuses everyone' }
  const plain = factsIfAccepted(tokens.plain())
  const facts = status === 200 ? plain : (factsIfAccepted(tokens.broadest()) ?? plain)
  if (policy.mode === 'public' || !facts) {
    return { ...NO_GROUNDS, conditions: prepared.hasHooks ? [APPROVAL_BY_HOOKS] : [] }
  }
  if (status === 403) {
    const refusal = decide(tokens.bestCaseOf(prepared, facts), facts)
    const unmet = needsOf(policy).filter((need) => !isInToken(need, facts.principal))
    return {
      ...NO_GROUNDS,
      unmet,
      problem:
        unmet.length > 0
          ? undefined
          : `it needs ${refusal?.reason.expected ?? describeAccess(policy.requirements)}`,
    }
  }

  const mayPass = (caller: CallerFacts, requirements: readonly Requirement[]): boolean => {
    const part = preparePolicy({ ...policy, requirements })
    const assumed = status === 200 ? part.worstCase : tokens.bestCaseOf(part, caller)
    return [undefined, ...Object.keys(caller.principal.organizations)].some((alias) =>
      passes(assumed, caller, alias),
    )
  }
  // Of an `anyOf`, only the alternatives that the caller can meet count.
  const usable = (requirement: Requirement): Requirement[] =>
    toList(requirement.anyOf).filter((choice) => mayPass(facts, [choice]))
  const metNeeds = (requirement: Requirement): Need[] => [
    ...ownNeedsOf(requirement),
    ...usable(requirement).flatMap(metNeeds),
  ]
  const met = distinctNeeds(policy.requirements.flatMap(metNeeds)).filter((need) =>
    isInToken(need, facts.principal),
  )
  if (status === 200) return { ...NO_GROUNDS, met }

  function conditionsOf(requirement: Requirement): string[] {
    const own = describeAccess(pick({ ...requirement }, CONDITIONAL_FIELDS))
    const memberships = ownNeedsOf(requirement).filter(
      (need) => 'alias' in need && !isInToken(need, facts?.principal),
    )
    const choices = usable(requirement).map((choice) => conditionsOf(choice).join(' and '))
    return [
      own,
      ...memberships.map(({ label }) => label),
      choices.includes('') ? '' : [...new Set(choices)].join(' or '),
    ].filter(Boolean)
  }
  const scopeNames = [
    ...new Set([
      ...policy.requirements.flatMap(flatten).flatMap(({ scopes }) => toList(scopes)),
      ...(prepared.namesOrganization ? ['organization'] : []),
    ]),
  ]
    .filter((name) => tokens.client.optionalScopes.some((scope) => scope.name === name))
    .join(', ')
  const conditions = [
    ...new Set(policy.requirements.flatMap(conditionsOf)),
    ...(organizations ? [`a request for the organization ${organizations.join(' or ')}`] : []),
    ...(plain && mayPass(plain, policy.requirements)
      ? []
      : [`an optional scope that the client requests${scopeNames ? `: ${scopeNames}` : ''}`]),
    ...(needsCertificate(tokens.client) ? ["the client's certificate"] : []),
    ...(prepared.hasHooks ? [APPROVAL_BY_HOOKS] : []),
  ]
  return { ...NO_GROUNDS, met, conditions }
}

/** Returns how the user has a need that their token has. */
function describeHolding(chains: Chains, user: TokenUser, need: Need): string[] {
  const found = chains.of(user, need).map(describeChain).sort()
  return found.length > 0 ? found : [`${need.label}, from a mapper of the client`]
}

/** Returns why the user's token lacks a need. */
function describeLack(chains: Chains, user: TokenUser, need: Need): string {
  const [chain] = chains.of(user, need).map(describeChain).sort()
  return chain === undefined
    ? `lacks ${need.label}`
    : `has ${chain}, but the client's scope or mappers leave it out of the token`
}

/** Returns one line for each reason. */
export function describeGrounds(
  chains: Chains,
  user: TokenUser,
  { met, unmet, problem }: Grounds,
): string[] {
  return [
    ...met.flatMap((need) => describeHolding(chains, user, need)),
    ...unmet.map((need) => describeLack(chains, user, need)),
    ...toList(problem),
  ]
}
