import type { Client } from '../realm-file/clients.js'
import {
  importErrors,
  unmodelledMappersOf,
  unmodelledPolicies,
} from '../realm-file/model-limits.js'
import type { RealmModel } from '../realm-file/model.js'
import { error, warning, type Problem } from './check-problem.js'

/**
 * Reports what makes a simulation of this realm file unreliable: reasons why Keycloak would not
 * import the file, and mappers or client policies that the simulation cannot run.
 */
export function checkFileLimits(model: RealmModel): Problem[] {
  const { certain, likely } = importErrors(model)
  const unmodelled = [
    ...model.clients.filter(issuesTokens).flatMap(unmodelledMappersOf),
    ...unmodelledPolicies(model),
  ]
  return [
    ...certain.map((reason) =>
      error(
        'import_refused',
        `Keycloak would not import the file: ${reason}`,
        'Correct this in the file.',
      ),
    ),
    ...likely.map((reason) =>
      warning(
        'import_refused',
        `Keycloak 26.7 would not import the file: ${reason}`,
        'Ignore this if the file is for a newer Keycloak, or for a tool that supports the field.',
      ),
    ),
    ...unmodelled.map((message) =>
      warning('beyond_model', message, 'Get a real token, and pass it to "realmgate explain".'),
    ),
  ]
}

export const issuesTokens = ({ signsUsersIn, flows }: Client): boolean =>
  signsUsersIn || flows.serviceAccount
