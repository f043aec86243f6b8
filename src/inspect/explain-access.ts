// The part of `explain` that is about a route's requirements.
import type { FastifyRequest } from 'fastify'
import {
  decide,
  decideInFull,
  type Caller,
  type CallerFacts,
  type Verdict,
} from '../access/decide.js'
import { describeAccess } from '../access/describe.js'
import { permissionsOf } from '../access/permission-names.js'
import type { NameSource, NameFunction, NameResolver } from '../access/request-names.js'
import { flatten, nameFunctionsIn, type Requirement } from '../access/requirement.js'
import { isNonEmptyString } from '../lib/json.js'
import { toList } from '../lib/list.js'
import { unlessRefused, type Refusal } from '../refusal.js'
import { without } from './conditions.js'
import type { FoundRoute } from './find-route.js'
import { judged, unknown, type Finding } from './finding.js'

/** `caller` is there if the token was accepted. Otherwise its claims are still judged, but Keycloak is not asked. */
export async function explainAccess(
  route: FoundRoute,
  facts: CallerFacts | undefined,
  caller: Caller | undefined,
): Promise<{ findings: Finding[]; refusal: Refusal | undefined }> {
  const { requirements } = route.policy
  const parts = requirements.flatMap(partsOf)
  if (!facts)
    return {
      findings: parts.map((part) => unknown('access', describeAccess(part), 'no claims to judge')),
      refusal: undefined,
    }

  const names = new Map<NameSource, string | undefined>(
    requirements.flatMap(nameFunctionsIn).map((read) => [read, nameFrom(read, route, facts)]),
  )
  const resolveName: NameResolver = (text) =>
    typeof text === 'string' ? text : (names.get(text) ?? {})
  const isNameless = (text: NameSource): boolean => typeof resolveName(text) !== 'string'
  const openIn = ({ organization, permissions }: Requirement): Array<keyof Requirement> => [
    'check',
    ...(organization && isNameless(organization.alias) ? ['organization' as const] : []),
    ...(permissions && (!caller || permissions.some(({ resource }) => isNameless(resource)))
      ? ['permissions' as const]
      : []),
  ]
  const judge = async (
    some: readonly Requirement[],
    assumed: 'holds' | 'fails',
  ): Promise<Refusal | undefined> => {
    const known = some.map((each) => without(each, openIn, assumed))
    const { permissions, authenticator } = route.registration
    const evaluateRest = (each: Requirement): Verdict =>
      caller &&
      unlessRefused(permissionsOf(each, resolveName), (named) =>
        permissions.check(named, caller, authenticator.waiterFor()),
      )
    return (
      decide(known, facts, resolveName) ??
      decideInFull(known, { caller: facts, resolveName, evaluateRest })
    )
  }

  const findings: Finding[] = []
  for (const part of parts) {
    const refusal = await judge([part], 'holds')
    const isOpen =
      !refusal &&
      flatten(part).some((each) => openIn(each).some((field) => each[field])) &&
      (await judge([part], 'fails'))
    const why =
      part.permissions && !caller
        ? 'not asked about a token that is refused'
        : 'conditional: it needs the request'
    findings.push(
      isOpen
        ? unknown('access', describeAccess(part), why)
        : judged('access', refusal, describeAccess(part), 'met'),
    )
  }
  return { findings, refusal: await judge(requirements, 'holds') }
}

/** One requirement for each thing that is asked, so that all that fail are seen. */
function partsOf({ allRoles, permissions, ...fields }: Requirement): Requirement[] {
  return [
    ...toList(allRoles).map((role) => ({ role })),
    ...Object.entries(fields).map(([name, value]) => ({ [name]: value })),
    ...toList(permissions).map((each) => ({ permissions: [each] })),
  ]
}

/** The function gets what the URL tells. One that reads anything else has no answer here. */
function nameFrom(
  read: NameFunction,
  { request }: FoundRoute,
  { principal }: CallerFacts,
): string | undefined {
  const known: Partial<FastifyRequest> = { ...request, principal }
  const partial = new Proxy(known, {
    get(target, name): unknown {
      if (name in target) return Reflect.get(target, name)
      throw new Error(`request.${String(name)} is not known`)
    },
  })
  try {
    const name: unknown = read(partial as never)
    if (name instanceof Promise) name.catch(() => undefined)
    return isNonEmptyString(name) ? name : undefined
  } catch {
    return undefined
  }
}
