// Compares the app that `realmgate dev` has started with its realm, as `realmgate check` would.
import type { FastifyInstance } from 'fastify'
import type { Problem } from '../analysis/check-problem.js'
import { listRoutes } from '../analysis/find-route.js'
import { checkCompatibility } from '../check/realm-checks.js'
import type { RouteAccess } from '../../http/route-table.js'
import type { RealmModel } from '../../realm/model/model.js'
import { findCallers, type WhoRow } from '../review/who.js'
import { collectRouteNeeds } from '../analysis/route-needs.js'
import { Simulation } from '../analysis/simulation.js'
import type { Client } from '../../realm/model/clients.js'
import { registrationOf } from '../../registration.js'
import { flatten, type Requirement } from '../../access/requirement.js'
import { toList } from '../../lib/list.js'
import type { DevRealm } from './realm.js'

/** A guarded route to try, with a user who may call it if there is one. */
export interface SampleCall {
  readonly path: string
  readonly username?: string
  /** The optional scopes that the route needs. */
  readonly scopes: readonly string[]
}

export interface Inspection {
  readonly problems: readonly Problem[]
  readonly sample: SampleCall
}

export const sampleClientOf = (loginClients: readonly Client[]): Client | undefined =>
  loginClients.find(({ json }) => json.publicClient === true) ?? loginClients[0]

/** An app with its own copy of the package cannot be inspected, so it gets no problems. */
export async function inspectApp(
  { original, copy }: Pick<DevRealm, 'original' | 'copy'>,
  clientId: string | undefined,
  scopes: readonly FastifyInstance[],
): Promise<Inspection> {
  const registrations = [...new Set(scopes.flatMap((scope) => registrationOf(scope) ?? []))]
  const simulate = async (realm: RealmModel): Promise<Simulation[]> =>
    (await Promise.all(registrations.map((each) => Simulation.create(realm, each, true)))).filter(
      (each) => each !== undefined,
    )
  // The copy has flows and credentials of its own, so only the original shows what production lacks.
  const problems = (await simulate(original))
    .flatMap((each) => checkCompatibility(each, collectRouteNeeds(each)))
    .filter(({ level }) => level === 'error')

  const guarded = scopes
    .flatMap(({ realmgate }) => realmgate.routes())
    .filter(
      ({ method, path, access }) =>
        method === 'GET' && access !== 'public' && access !== 'optional' && !path.includes('*'),
    )
  const requirementsOf = ({ access }: RouteAccess): Requirement[] =>
    typeof access === 'string' ? [] : access.flatMap(flatten)
  // The printed commands use the password grant, which cannot step up.
  const simple = guarded.filter(
    (route) =>
      !requirementsOf(route).some(({ acr, maxAgeSeconds, dpop }) => acr ?? maxAgeSeconds ?? dpop),
  )
  const route =
    simple.find(({ path }) => !path.includes(':')) ??
    simple.find((each) => requirementsOf(each).some(({ organization }) => organization)) ??
    guarded.find(({ path }) => !path.includes(':'))
  const requirements = route ? requirementsOf(route) : []
  const path =
    route?.path.replace(/:\w+/g, encodeURIComponent(copy.organizations[0]?.alias ?? '1')) ?? '/'
  const callers = (await simulate(copy))
    .flatMap((simulation) =>
      listRoutes(simulation.registration)
        .filter((each) => each.method === 'GET' && each.path === route?.path)
        .flatMap(({ policy }) => findCallers(simulation, policy)),
    )
    .filter(({ kind, clients }) => kind === 'user' && clients.includes(clientId ?? ''))
  const isOfFirstOrganization = ({ reasons }: WhoRow): boolean =>
    reasons.some((reason) => reason.startsWith(`organization ${copy.organizations[0]?.alias}`))
  const admitted =
    callers.find(({ status }) => status === 200) ??
    callers.find(isOfFirstOrganization) ??
    callers[0]
  const needed = requirements.flatMap(({ scopes: names, organization }) => [
    ...toList(names),
    ...(organization ? ['organization:*'] : []),
  ])
  // With it, the same commands work for the user of any organization's route.
  const client = copy.clients.find(({ id }) => id === clientId)
  if (
    copy.organizations.length > 0 &&
    client?.optionalScopes.some(({ name }) => name === 'organization') &&
    !needed.some((scope) => scope.startsWith('organization'))
  ) {
    needed.push('organization:*')
  }
  return { problems, sample: { path, username: admitted?.names[0], scopes: [...new Set(needed)] } }
}
