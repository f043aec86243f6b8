// Decides the HTTP status that one user would get on a route, with a simulated token from one client.
import { decide, type CallerFacts } from '../../access/decide.js'
import { flatten, type Requirement } from '../../access/requirement.js'
import { toList } from '../../lib/list.js'
import { once } from '../../lib/once.js'
import { show } from '../../lib/show.js'
import type { TokenUser } from '../../realm/model/attributes.js'
import type { Client } from '../../realm/model/clients.js'
import { hasOrganizationMapper } from '../../realm/model/token-simulation.js'
import type { Reason, Refusal } from '../../refusal.js'
import { assumeFields, CONDITIONAL_FIELDS } from './conditions.js'
import { hasHooks, type InspectedPolicy } from './find-route.js'
import { needsCertificate, type SimulatedToken, type Simulation } from './simulation.js'

/**
 * The HTTP status that a user or service account would get on a route, or why it is not certain.
 *
 * `conditional` means that a plain token is not enough: the route also needs an optional scope, a
 * stronger or more recent sign-in, a DPoP proof, a client certificate, or approval by a
 * requirement's `check` function, by a hook of the app, or by Keycloak's Authorization Services.
 *
 * `unknown` means that the client has a mapper that the simulation cannot run.
 */
export type Status = 200 | 401 | 403 | 'conditional' | 'unknown'

export interface Verdict {
  readonly status: Status
  /** The cause of a 401, which is the same on every route. Printed by `routes --json`. */
  readonly why?: Reason & { readonly code: string }
  /** If the request names an organization, those of the user's that would admit them. */
  readonly organizations?: readonly string[]
  /** For `conditional`: identifies each choice of an `anyOf` that the caller may meet. */
  readonly choices?: readonly string[]
}

/**
 * Some fields of a requirement cannot be evaluated without a request. The worst case assumes that
 * those fields are unmet, and the best case that they are met.
 */
export interface PreparedPolicy {
  readonly mode: InspectedPolicy['mode']
  readonly hasHooks: boolean
  readonly worstCase: readonly Requirement[]
  readonly bestCase: readonly Requirement[]
  readonly bestCaseWithDpop: readonly Requirement[]
  readonly namesOrganization: boolean
}

export function preparePolicy(policy: InspectedPolicy): PreparedPolicy {
  const { mode, requirements } = policy
  const assumeMet = (list: readonly Requirement[]): Requirement[] =>
    list.map((requirement) => assumeFields(requirement, () => CONDITIONAL_FIELDS, 'met'))
  return {
    mode,
    hasHooks: hasHooks(policy),
    // A plain token shows the `acr` of an ordinary sign-in.
    worstCase: requirements.map((requirement) =>
      assumeFields(
        requirement,
        () => CONDITIONAL_FIELDS.filter((field) => field !== 'acr'),
        'unmet',
      ),
    ),
    bestCase: assumeMet(requirements),
    // Keycloak does not evaluate permissions for a DPoP-bound token.
    bestCaseWithDpop: assumeMet(
      requirements.map((each) => assumeFields(each, () => ['permissions'], 'unmet')),
    ),
    namesOrganization: requirements.flatMap(flatten).some(({ organization }) => organization),
  }
}

/** One user's tokens from one client. Each is simulated at its first use. */
export class UserTokens {
  readonly client: Client
  /** `undefined` for a disabled user, who gets no token. */
  readonly user: TokenUser | undefined
  /** The token without optional scopes. */
  readonly plain: () => SimulatedToken
  /** The token with every optional scope, and all of the user's organizations. */
  readonly broadest: () => SimulatedToken
  readonly #simulation: Simulation
  readonly #mayJoinOrganizations: boolean

  /** `isHypothetical` marks a made-up holder of a role, who may belong to any organization. */
  constructor(
    simulation: Simulation,
    client: Client,
    user: TokenUser | undefined,
    isHypothetical = false,
  ) {
    const tokenUser = user ?? { roles: [], groups: [] }
    this.client = client
    this.user = user
    this.plain = once(() => simulation.issueToken(client, tokenUser))
    this.broadest = once(() =>
      simulation.issueToken(client, tokenUser, { withOptionalScopes: true }),
    )
    this.#simulation = simulation
    this.#mayJoinOrganizations =
      isHypothetical &&
      simulation.realmModel.json.organizationsEnabled === true &&
      [...client.defaultScopes, ...client.optionalScopes].some(hasOrganizationMapper)
  }

  verdictOn(policy: PreparedPolicy): Verdict {
    const { mode, worstCase } = policy
    const admitted = policy.hasHooks ? 'conditional' : 200
    if (mode === 'public' || mode === 'deny') return { status: mode === 'public' ? admitted : 403 }
    if (!this.user || this.#simulation.realmModel.json.enabled === false) {
      return {
        status: 401,
        why: { code: 'no_token', actual: `a disabled ${this.user ? 'realm' : 'user'}` },
      }
    }
    if (this.#simulation.isBeyondModel(this.client)) return { status: 'unknown' }
    const facts = factsIfAccepted(this.plain())
    if (admitted === 200 && facts && !needsCertificate(this.client) && !decide(worstCase, facts)) {
      return { status: 200 }
    }
    // The plain token is not certain to be admitted. See whether the broadest token could be.
    const broadest = factsIfAccepted(this.broadest())
    if (broadest) {
      const bestCase = this.bestCaseOf(policy, broadest)
      const aliases = Object.keys(
        policy.namesOrganization ? broadest.principal.organizations : {},
      ).sort()
      const choices = (): string[] =>
        [undefined, ...aliases].flatMap((alias) => usableChoices(bestCase, broadest, alias))
      if (passes(bestCase, broadest)) return { status: 'conditional', choices: choices() }
      const organizations = aliases.filter((alias) => passes(bestCase, broadest, alias))
      if (organizations.length > 0) {
        return { status: 'conditional', organizations, choices: choices() }
      }
    }
    return facts ? { status: 403 } : { status: 401, why: this.#whyRefused() }
  }

  /** Returns the requirements without what this caller may yet meet by other means than the token. */
  bestCaseOf(policy: PreparedPolicy, { usesDpop }: CallerFacts): readonly Requirement[] {
    const bestCase = usesDpop ? policy.bestCaseWithDpop : policy.bestCase
    return this.#mayJoinOrganizations && policy.namesOrganization
      ? bestCase.map((requirement) => assumeFields(requirement, () => ['organization'], 'met'))
      : bestCase
  }

  /**
   * The code is the one that the server would send. The hint is replaced where a mapper is not the
   * fix.
   */
  #whyRefused(): Verdict['why'] {
    const { failures } = this.plain()
    const [{ code, reason }] = [...failures.values()] as [Refusal]
    const isOwnClient = toList(this.#simulation.trustedRealm.options.audience).includes(
      this.client.id,
    )
    const hint =
      failures.has('client') && code !== failures.get('client')?.code
        ? `The authorizedParties option leaves out the client ${show(this.client.id)}.`
        : code === 'audience_wrong' && isOwnClient && !this.client.signsUsersIn
          ? "That is expected for the API's own client, unless the API calls itself."
          : undefined
    return { code, ...reason, ...(hint !== undefined && { hint }) }
  }
}

export const factsIfAccepted = ({ failures, facts }: SimulatedToken): CallerFacts | undefined =>
  failures.size === 0 ? facts : undefined

/** `alias` is the organization that the request is taken to name. */
export const passes = (
  requirements: readonly Requirement[],
  facts: CallerFacts,
  alias?: string,
): boolean =>
  !decide(requirements, facts, (source) => (typeof source === 'string' ? source : (alias ?? {})))

/**
 * Returns the position of each choice that passes. The alias is added where the choice depends on
 * it.
 */
function usableChoices(
  requirements: readonly Requirement[],
  facts: CallerFacts,
  alias: string | undefined,
  parent = '',
): string[] {
  return requirements
    .filter(({ anyOf }) => anyOf)
    .flatMap(({ anyOf = [] }, index) =>
      anyOf.flatMap((choice, choiceIndex) => {
        const position = `${parent}${index}.${choiceIndex} `
        if (!passes([choice], facts, alias)) return []
        const own = passes([choice], facts) ? position : position + alias
        return [own, ...usableChoices([choice], facts, alias, position)]
      }),
    )
}
