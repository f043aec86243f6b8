// Compares the app that `realmgate dev` has started with its realm, as `realmgate check` would.
import type { FastifyInstance } from 'fastify'
import type { Problem } from '../analysis/check-problem.js'
import { listRoutes } from '../analysis/find-route.js'
import { checkCompatibility } from '../check/realm-checks.js'
import { findCallers } from '../review/who.js'
import { collectRouteNeeds } from '../analysis/route-needs.js'
import { Simulation } from '../analysis/simulation.js'
import type { Client } from '../../realm/model/clients.js'
import { registrationOf } from '../../registration.js'
import type { DevRealm } from './realm.js'

/** A guarded route to try, with a user who may call it if there is one. */
export interface SampleCall {
  readonly path: string
  readonly username?: string
}

export const sampleClientOf = (loginClients: readonly Client[]): Client | undefined =>
  loginClients.find(({ json }) => json.publicClient === true) ?? loginClients[0]

/** An app with its own copy of the package cannot be inspected, so it gets no problems. */
export async function inspectApp(
  { copy, loginClients }: DevRealm,
  scopes: readonly FastifyInstance[],
): Promise<{ problems: Problem[]; sample: SampleCall }> {
  const registrations = [...new Set(scopes.flatMap((scope) => registrationOf(scope) ?? []))]
  const simulations = (
    await Promise.all(registrations.map((each) => Simulation.create(copy, each, true)))
  ).filter((each) => each !== undefined)
  const problems = simulations
    .flatMap((each) => checkCompatibility(each, collectRouteNeeds(each)))
    .filter(({ level }) => level === 'error')

  const { path = '/' } =
    scopes
      .flatMap(({ realmgate }) => realmgate.routes())
      .find(
        ({ method, path: pattern, access }) =>
          method === 'GET' && access !== 'public' && access !== 'optional' && !/[:*]/.test(pattern),
      ) ?? {}
  const clientId = sampleClientOf(loginClients)?.id ?? ''
  const admitted = simulations
    .flatMap((simulation) =>
      listRoutes(simulation.registration)
        .filter((route) => route.method === 'GET' && route.path === path)
        .flatMap(({ policy }) => findCallers(simulation, policy)),
    )
    .find(
      ({ kind, status, clients }) =>
        kind === 'user' && status === 200 && clients.includes(clientId),
    )
  return { problems, sample: { path, username: admitted?.names[0] } }
}
