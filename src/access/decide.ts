import { andThen, type MaybePromise } from '../lib/maybe-promise.js'
import { isFiniteNumber } from '../lib/json.js'
import { toList } from '../lib/list.js'
import { show, showTime } from '../lib/show.js'
import type { Principal, Role } from '../principal.js'
import { Refusal } from '../refusal.js'
import { clientPath } from '../token/claim-checks.js'
import type { VerifiedToken } from '../token/verified-token.js'
import { describeAccess, describeRole } from './describe.js'
import { groupHint, roleHint } from './hints.js'
import { decideOrganization } from './organization.js'
import { resolveStaticName, type NameResolver } from './request-names.js'
import type { Requirement } from './requirement.js'

/** Whoever is asking, after verification. */
export interface Caller {
  readonly token: VerifiedToken
  readonly principal: Principal
  /** Whether a valid DPoP proof came with the token. */
  readonly hasProof: boolean
  /** Whether the principal is what Keycloak said during this request. */
  readonly introspected: boolean
}

/** All that a decision needs of a caller, so that the tools can ask about one who has no token. */
export type CallerFacts = Pick<Caller, 'principal' | 'hasProof'> & {
  readonly token: Pick<VerifiedToken, 'realm'>
}

/** No refusal means that the request may go on. */
export type Verdict = MaybePromise<Refusal | undefined>

/** Judges all that needs only the caller. Each permission is taken to be granted, and each `check` to pass. */
export function decide(
  requirements: readonly Requirement[],
  caller: CallerFacts,
  resolveName = resolveStaticName,
): Refusal | undefined {
  let refusal: Refusal | undefined
  for (const requirement of requirements) {
    const found = decideOne(requirement, caller, resolveName)
    // Signing in again is no use to someone who lacks the right.
    if (found?.statusCode === 403) return found
    refusal ??= found
  }
  return refusal
}

function decideOne(
  requirement: Requirement,
  caller: CallerFacts,
  resolveName: NameResolver,
): Refusal | undefined {
  const refusal = decideFields(requirement, caller, resolveName)
  if (refusal?.statusCode === 403 || !requirement.anyOf) return refusal
  const refusals: Refusal[] = []
  for (const choice of requirement.anyOf) {
    const found = decideOne(choice, caller, resolveName)
    if (!found) return refusal
    refusals.push(found)
  }
  return noneOf(requirement.anyOf, refusals)
}

export interface EvaluationContext {
  readonly caller: CallerFacts
  readonly resolveName: NameResolver
  /** Judges what `decide` takes for granted in one requirement, its `anyOf` apart. */
  readonly evaluateRest: (requirement: Requirement) => Verdict
}

/** Judges each requirement in full, up to the first refusal. `evaluateRest` runs only for a caller who meets the other fields. */
export function decideInFull(
  requirements: readonly Requirement[],
  judging: EvaluationContext,
  from = 0,
): Verdict {
  const requirement = requirements[from]
  if (!requirement) return undefined
  const { caller, resolveName, evaluateRest } = judging
  const fields =
    decideOne(requirement, caller, resolveName) ??
    (requirement.anyOf && firstThatHolds(requirement.anyOf, judging))
  const whole = andThen(fields, (refusal) => refusal ?? evaluateRest(requirement))
  return andThen(whole, (refusal) => refusal ?? decideInFull(requirements, judging, from + 1))
}

function firstThatHolds(
  choices: readonly Requirement[],
  judging: EvaluationContext,
  refusals: readonly Refusal[] = [],
): Verdict {
  const choice = choices[refusals.length]
  if (!choice) return noneOf(choices, refusals)
  return andThen(
    decideInFull([choice], judging),
    (refusal) => refusal && firstThatHolds(choices, judging, [...refusals, refusal]),
  )
}

function noneOf(choices: readonly Requirement[], refusals: readonly Refusal[]): Refusal {
  // Signing in again, or trying again, may help.
  const curable = refusals.find(({ statusCode }) => statusCode !== 403)
  if (curable) return curable
  const [first] = refusals
  const alike = first !== undefined && refusals.every(({ code }) => code === first.code)
  const reason = {
    expected: describeAccess({ anyOf: choices }),
    actual: [...new Set(refusals.map((refusal) => refusal.reason.actual))].join('; '),
    hint:
      [...new Set(refusals.flatMap((refusal) => refusal.reason.hint ?? []))].join(' ') || undefined,
  }
  return alike
    ? new Refusal(first.code, reason, first.challengeParams)
    : new Refusal('access_denied', reason)
}

function decideFields(
  requirement: Requirement,
  caller: CallerFacts,
  resolveName: NameResolver,
): Refusal | undefined {
  const { issuer, role, anyRole, allRoles, anyGroup, organization, scopes } = requirement
  const { principal } = caller
  if (
    issuer !== undefined &&
    issuer !== 'any' &&
    !toList(issuer).some((name) => caller.token.realm.keys.address.issuers.includes(name))
  ) {
    const hint = 'The realm is trusted, but not on this route.'
    return new Refusal('access_denied', {
      expected: describeAccess({ issuer }),
      actual: `issuer ${show(principal.issuer)}`,
      hint,
    })
  }
  if (role !== undefined && !principal.hasRole(role))
    return roleMissing({ role }, [role], principal)
  if (anyRole && !anyRole.some(principal.hasRole))
    return roleMissing({ anyRole }, anyRole, principal)
  if (allRoles && !allRoles.every(principal.hasRole))
    return roleMissing({ allRoles }, allRoles, principal)
  if (anyGroup && !anyGroup.some((group) => principal.groups.includes(group))) {
    return new Refusal('group_missing', {
      expected: describeAccess({ anyGroup }),
      actual: `groups ${show(principal.groups)}`,
      hint: groupHint(anyGroup, principal),
    })
  }
  const outsider = organization && decideOrganization(organization, principal, resolveName)
  if (outsider) return outsider
  if (scopes && !scopes.every((scope) => principal.scopes.includes(scope))) {
    const hint = `The client must have the scope (${clientPath(principal.claims)} > Client scopes), and ask for it if it is optional.`
    const reason = {
      expected: describeAccess({ scopes }),
      actual: `scopes ${show(principal.scopes)}`,
      hint,
    }
    return new Refusal('scope_missing', reason, { scope: scopes.join(' ') })
  }
  if (requirement.dpop && !caller.hasProof) {
    return new Refusal('proof_required', {
      expected: 'a DPoP-bound token with its proof',
      actual: 'a bearer token',
      hint: 'Send a DPoP proof with the token request too.',
    })
  }
  return stepUp(requirement, principal)
}

/** RFC 9470. The challenge names both demands, so that one sign-in meets them. */
function stepUp({ acr, maxAgeSeconds }: Requirement, { claims }: Principal): Refusal | undefined {
  const isStrong = acr === undefined || acr.includes(claims.acr as string)
  const isRecent =
    maxAgeSeconds === undefined ||
    (isFiniteNumber(claims.auth_time) &&
      Math.floor(Date.now() / 1000) - claims.auth_time <= maxAgeSeconds)
  if (isStrong && isRecent) return undefined
  const reason = {
    expected: describeAccess({ acr, maxAgeSeconds }),
    actual: `acr ${show(claims.acr)}, auth_time ${showTime(claims.auth_time)}`,
    hint: isStrong
      ? 'Sign in again with max_age. Only the code flow gives auth_time.'
      : 'Sign in again with acr_values. The level must be in the browser flow (Authentication > Flows), and named under Realm settings > General > ACR to LoA Mapping.',
  }
  return new Refusal('step_up_required', reason, {
    ...(acr && { acr_values: acr.join(' ') }),
    ...(maxAgeSeconds !== undefined && { max_age: String(maxAgeSeconds) }),
  })
}

function roleMissing(
  requirement: Requirement,
  wanted: readonly Role[],
  principal: Principal,
): Refusal {
  const { roles, clientRoles } = principal
  const ofClients = wanted.some((role) => typeof role !== 'string')
    ? Object.entries(clientRoles).flatMap(([client, names]) =>
        names.map((name) => describeRole({ client, name })),
      )
    : []
  return new Refusal('role_missing', {
    expected: describeAccess(requirement),
    actual: `roles ${show([...roles, ...ofClients])}`,
    hint: roleHint(wanted, principal),
  })
}
