// The part of `realmgate explain` that evaluates a route's access requirements for one token.
import type { FastifyRequest } from 'fastify'
import {
  decide,
  decideImpersonation,
  decideInFull,
  type Caller,
  type CallerFacts,
} from '../../access/decide.js'
import { describeAccess } from '../../access/describe.js'
import { resolvePermissions } from '../../access/resolve-permissions.js'
import {
  toName,
  type NameSource,
  type NameFunction,
  type NameResolver,
} from '../../access/name-resolver.js'
import { flatten, nameFunctionsIn, type Requirement } from '../../access/requirement.js'
import { toList } from '../../lib/list.js'
import { refusalOf, throwIfRefused, type Refusal } from '../../refusal.js'
import { assumeFields } from '../analysis/conditions.js'
import type { InspectedRoute } from '../analysis/find-route.js'
import { toFinding, unknownFinding, type Finding } from './finding.js'

/**
 * Splits the route's requirements into parts, such as one field or one role (see
 * `splitRequirement`). Returns a finding for each part, and the overall refusal, if any.
 *
 * `caller` is undefined if the token was refused.
 * `facts` is what an access decision reads from a token, and is undefined if no principal could be
 * built. A refused token's `facts` are still evaluated, but Keycloak is not called to check
 * permissions.
 */
export async function explainAccess(
  route: InspectedRoute,
  facts: CallerFacts | undefined,
  caller: Caller | undefined,
): Promise<{ findings: Finding[]; refusal: Refusal | undefined }> {
  const { requirements } = route.policy
  const parts = requirements.flatMap(splitRequirement)
  if (!facts) {
    return {
      findings: parts.map((part) =>
        unknownFinding('access', describeAccess(part), 'no claims to check'),
      ),
      refusal: undefined,
    }
  }

  // A route can name an organization or a resource with a function of the request. Run each such
  // function once.
  const resolvedNames = new Map<NameSource, string | undefined>(
    requirements
      .flatMap(nameFunctionsIn)
      .map((nameFunction) => [nameFunction, runNameFunction(nameFunction, route, facts)]),
  )
  // If a resolver cannot determine a name, it returns an object instead of a string.
  const resolveName: NameResolver = (source) =>
    typeof source === 'string' ? source : (resolvedNames.get(source) ?? {})
  const isUnresolved = (source: NameSource): boolean => typeof resolveName(source) !== 'string'
  // The fields that cannot be evaluated without a real request, or without an accepted token. A
  // requirement's `check` function always needs a request.
  const undecidableFieldsOf = ({
    organization,
    permissions,
  }: Requirement): Array<keyof Requirement> => [
    'check',
    ...(caller ? [] : ['impersonated' as const]),
    ...(organization && isUnresolved(organization.alias) ? ['organization' as const] : []),
    ...(permissions && (!caller || permissions.some(({ resource }) => isUnresolved(resource)))
      ? ['permissions' as const]
      : []),
  ]
  /** Returns the refusal, if any, when the undecidable fields are assumed to be met or unmet. */
  const evaluate = async (
    subset: readonly Requirement[],
    assumed: 'met' | 'unmet',
  ): Promise<Refusal | undefined> => {
    const decidable = subset.map((requirement) =>
      assumeFields(requirement, undecidableFieldsOf, assumed),
    )
    const { permissionChecker, introspector, authenticator } = route.registration
    async function evaluateRest(requirement: Requirement): Promise<void> {
      if (!caller) return
      const permissions = resolvePermissions(requirement, resolveName)
      await authenticator.withDeadline(async (deadline) => {
        if (requirement.impersonated === false) {
          throwIfRefused(decideImpersonation(await introspector.actorOf(caller.token, deadline)))
        }
        await permissionChecker.verify(permissions, caller, deadline)
      })
    }
    return (
      decide(decidable, facts, resolveName) ??
      refusalOf(decideInFull(decidable, { caller: facts, resolveName, evaluateRest }))
    )
  }

  const findings: Finding[] = []
  for (const part of parts) {
    const refusal = await evaluate([part], 'met')
    // The verdict is unknown if the part passes when its undecidable fields are assumed to be met,
    // but fails when they are assumed to be unmet.
    const isUndecided =
      !refusal &&
      flatten(part).some((requirement) =>
        undecidableFieldsOf(requirement).some((field) => requirement[field] !== undefined),
      ) &&
      (await evaluate([part], 'unmet'))
    const unknownReason =
      (part.permissions ?? part.impersonated) !== undefined && !caller
        ? 'not checked, because the token is refused'
        : 'conditional: it needs the request'
    findings.push(
      isUndecided
        ? unknownFinding('access', describeAccess(part), unknownReason)
        : toFinding('access', refusal, describeAccess(part), 'met'),
    )
  }
  return { findings, refusal: await evaluate(requirements, 'met') }
}

/**
 * Makes a separate requirement of each field, each role in `allRoles` and each permission, so that
 * every failure is reported and not only the first.
 */
function splitRequirement({ allRoles, permissions, ...fields }: Requirement): Requirement[] {
  return [
    ...toList(allRoles).map((role) => ({ role })),
    ...Object.entries(fields).map(([name, value]) => ({ [name]: value })),
    ...toList(permissions).map((permission) => ({ permissions: [permission] })),
  ]
}

/**
 * Runs a name function, which derives the name of a resource or organization from the request. Only
 * the URL's `params` and `query` and the principal are available. Returns `undefined` if the
 * function reads anything else, throws or returns no name.
 */
export function runNameFunction(
  nameFunction: NameFunction,
  { request }: InspectedRoute,
  facts?: CallerFacts,
): string | undefined {
  const availableFields: Partial<FastifyRequest> = {
    ...request,
    ...(facts && { principal: facts.principal }),
  }
  const partialRequest = new Proxy(availableFields, {
    get(target, name): unknown {
      if (name in target) return Reflect.get(target, name)
      throw new Error(`request.${String(name)} is not known`)
    },
  })
  try {
    return toName(nameFunction(partialRequest as never))
  } catch {
    return undefined
  }
}
