// Evaluates requirements against an authenticated caller.
import { isFiniteNumber } from '../lib/json.js'
import { toList } from '../lib/list.js'
import { show, showTime } from '../lib/show.js'
import type { Actor, Principal, Role } from '../principal.js'
import { CheckFailure, Refusal, refusalOf, throwIfRefused } from '../refusal.js'
import { clientMenuPath } from '../token/claim-checks.js'
import type { VerifiedToken } from '../token/verified-token.js'
import { describeAccess, describeRole } from './describe.js'
import { groupHint, roleHint } from './hints.js'
import { decideOrganization } from './organization.js'
import { resolveStaticName, type NameResolver } from './name-resolver.js'
import type { Requirement } from './requirement.js'

/** The sender of a request, once its token has been verified. */
export interface Caller {
  readonly token: VerifiedToken
  readonly principal: Principal
  /** Whether a valid DPoP proof came with the token. */
  readonly usesDpop: boolean
  /** Whether the principal comes from an introspection call made during this request. */
  readonly isFreshlyIntrospected: boolean
}

/**
 * The parts of a caller that a decision needs. The CLI uses this type to evaluate access for a
 * simulated caller that has no token. `realm` is the configured realm that issued the token.
 */
export type CallerFacts = Pick<Caller, 'principal' | 'usesDpop'> & {
  readonly token: Pick<VerifiedToken, 'realm'>
}

/**
 * Evaluates the requirements synchronously, and returns a refusal if one is not met. It skips the
 * `permissions` and `check` fields, as if they were met, and judges `impersonated` by the principal
 * alone. `decideInFull` evaluates those too.
 */
export function decide(
  requirements: readonly Requirement[],
  caller: CallerFacts,
  resolveName = resolveStaticName,
): Refusal | undefined {
  let firstRefusal: Refusal | undefined
  for (const requirement of requirements) {
    const refusal = decideOne(requirement, caller, resolveName)
    // A 403 takes priority over a 401, because signing in again would not get the caller in.
    if (refusal?.statusCode === 403) return refusal
    firstRefusal ??= refusal
  }
  return firstRefusal
}

/** Evaluates one requirement: its own fields, and then its `anyOf` if it has one. */
function decideOne(
  requirement: Requirement,
  caller: CallerFacts,
  resolveName: NameResolver,
): Refusal | undefined {
  const fieldsRefusal = decideFields(requirement, caller, resolveName)
  // After a 401, the `anyOf` is still evaluated, because it may result in a 403.
  if (fieldsRefusal?.statusCode === 403 || !requirement.anyOf) return fieldsRefusal
  const refusals: Refusal[] = []
  for (const choice of requirement.anyOf) {
    const choiceRefusal = decideOne(choice, caller, resolveName)
    if (!choiceRefusal) return fieldsRefusal
    refusals.push(choiceRefusal)
  }
  return combineRefusals(requirement.anyOf, refusals)
}

export interface EvaluationContext {
  readonly caller: CallerFacts
  /** Returns the organization alias or resource name that a requirement reads from the request. */
  readonly resolveName: NameResolver
  /**
   * Evaluates what `decide` skips: the requirement's `impersonated`, permissions and `check`. It must not
   * descend into `anyOf`, because it is called separately for each alternative.
   */
  readonly evaluateRest: (requirement: Requirement) => Promise<void>
}

/**
 * Evaluates the requirements in order, including permissions and `check` functions, and throws the
 * first refusal. `evaluateRest` runs only if the caller meets the requirement's other fields.
 */
export async function decideInFull(
  requirements: readonly Requirement[],
  context: EvaluationContext,
): Promise<void> {
  for (const requirement of requirements) {
    throwIfRefused(decideOne(requirement, context.caller, context.resolveName))
    if (requirement.anyOf) await decideAnyOf(requirement.anyOf, context)
    if (requirement.permissions || requirement.check || requirement.impersonated === false) {
      await context.evaluateRest(requirement)
    }
  }
}

/** Tries the alternatives in order, until one is met. */
async function decideAnyOf(
  choices: readonly Requirement[],
  context: EvaluationContext,
): Promise<void> {
  const refusals: Refusal[] = []
  for (const choice of choices) {
    const refusal = await refusalOf(decideInFull([choice], context))
    if (!refusal) return
    refusals.push(refusal)
  }
  throw combineRefusals(choices, refusals)
}

/** Builds the refusal for an `anyOf` from the refusals of all its alternatives. */
function combineRefusals(choices: readonly Requirement[], refusals: readonly Refusal[]): Refusal {
  // Prefer a 401 or 503, because signing in again or retrying may then succeed.
  const retryable =
    refusals.find((refusal) => refusal instanceof CheckFailure) ??
    refusals.find(({ statusCode }) => statusCode !== 403)
  if (retryable) return retryable
  const [first] = refusals
  const haveSameCode = first !== undefined && refusals.every(({ code }) => code === first.code)
  const reason = {
    expected: describeAccess({ anyOf: choices }),
    actual: [...new Set(refusals.map((refusal) => refusal.reason.actual))].join('; '),
    hint:
      [...new Set(refusals.flatMap((refusal) => refusal.reason.hint ?? []))].join(' ') || undefined,
  }
  return haveSameCode
    ? new Refusal(first.code, reason, first.challengeParams)
    : new Refusal('access_denied', reason)
}

/** Evaluates every field except `anyOf`, `permissions`, `check` and `introspect`. */
function decideFields(
  requirement: Requirement,
  caller: CallerFacts,
  resolveName: NameResolver,
): Refusal | undefined {
  const { issuer, role, anyRole, allRoles, anyGroup, organization, scopes } = requirement
  const { principal } = caller
  // A realm can have several issuer URLs, and the requirement may name any of them.
  if (
    issuer !== undefined &&
    issuer !== 'any' &&
    !toList(issuer).some((name) => caller.token.realm.keys.address.issuers.includes(name))
  ) {
    const hint =
      "The token's realm is trusted, but not on this route. Get the token from a realm that the route names, or add this realm to the route's issuer field."
    return new Refusal('access_denied', {
      expected: describeAccess({ issuer }),
      actual: `issuer ${show(principal.issuer)}`,
      hint,
    })
  }
  if (role !== undefined && !principal.hasRole(role)) {
    return roleMissing({ role }, [role], principal)
  }
  if (anyRole && !anyRole.some(principal.hasRole)) {
    return roleMissing({ anyRole }, anyRole, principal)
  }
  if (allRoles && !allRoles.every(principal.hasRole)) {
    return roleMissing({ allRoles }, allRoles, principal)
  }
  if (anyGroup && !anyGroup.some((group) => principal.groups.includes(group))) {
    return new Refusal('group_missing', {
      expected: describeAccess({ anyGroup }),
      actual: `groups ${show(principal.groups)}`,
      hint: groupHint(anyGroup, principal),
    })
  }
  const organizationRefusal =
    organization && decideOrganization(organization, principal, resolveName)
  if (organizationRefusal) return organizationRefusal
  if (scopes && !scopes.every((scope) => principal.scopes.includes(scope))) {
    const hint = `The client must have the scope (${clientMenuPath(principal.claims)} > Client scopes). If the scope is optional there, the client must also request it.`
    const reason = {
      expected: describeAccess({ scopes }),
      actual: `scopes ${show(principal.scopes)}`,
      hint,
    }
    return new Refusal('scope_missing', reason, { scope: scopes.join(' ') })
  }
  if (requirement.impersonated === false && principal.actor) {
    return decideImpersonation(principal.actor)
  }
  if (requirement.dpop && !caller.usesDpop) {
    return new Refusal('proof_required', {
      expected: 'a DPoP-bound token with its proof',
      actual: 'a bearer token',
      hint: 'Get a DPoP-bound token by sending a DPoP proof with the token request to Keycloak. Then send that token to this API with a proof.',
    })
  }
  return decideStepUp(requirement, principal)
}

/**
 * Checks that the sign-in was strong enough (`acr`) and recent enough (`maxAgeSeconds`). If not,
 * the refusal asks for step-up authentication (RFC 9470). Its `WWW-Authenticate` challenge names
 * both `acr_values` and `max_age`, even if only one is unmet, so that a single sign-in satisfies
 * both.
 */
function decideStepUp(
  { acr, maxAgeSeconds }: Requirement,
  { claims }: Principal,
): Refusal | undefined {
  const meetsAcr = acr === undefined || acr.includes(claims.acr as string)
  const meetsMaxAge =
    maxAgeSeconds === undefined ||
    (isFiniteNumber(claims.auth_time) &&
      Math.floor(Date.now() / 1000) - claims.auth_time <= maxAgeSeconds)
  if (meetsAcr && meetsMaxAge) return undefined
  const reason = {
    expected: describeAccess({ acr, maxAgeSeconds }),
    actual: `acr ${show(claims.acr)}, auth_time ${showTime(claims.auth_time)}`,
    hint: meetsAcr
      ? 'Sign in again with max_age. Only the authorization code flow sets auth_time.'
      : 'Sign in again with acr_values, by the authorization code flow. The browser flow must have that authentication level (Authentication > Flows). The level must also be named under Realm settings > General > ACR to LoA Mapping.',
  }
  return new Refusal('step_up_required', reason, {
    ...(acr && { acr_values: acr.join(' ') }),
    ...(maxAgeSeconds !== undefined && { max_age: String(maxAgeSeconds) }),
  })
}

export const decideImpersonation = (actor: Actor | undefined): Refusal | undefined =>
  actor &&
  new Refusal('access_denied', {
    expected: describeAccess({ impersonated: false }),
    actual: `${show(actor.username ?? actor.subject)} is impersonating the user`,
    hint: 'Only the user may do this, after a sign-in of their own.',
  })

function roleMissing(
  requirement: Requirement,
  requiredRoles: readonly Role[],
  principal: Principal,
): Refusal {
  const { roles, clientRoles } = principal
  // A string is a realm role. The caller's client roles are logged only if a client role is
  // required.
  const clientRoleLabels = requiredRoles.some((role) => typeof role !== 'string')
    ? Object.entries(clientRoles).flatMap(([client, names]) =>
        names.map((name) => describeRole({ client, name })),
      )
    : []
  return new Refusal('role_missing', {
    expected: describeAccess(requirement),
    actual: `roles ${show([...roles, ...clientRoleLabels])}`,
    hint: roleHint(requiredRoles, principal),
  })
}
