import type { Client } from '../realm-file/clients.js'
import { importErrors, unmodelledMappersOf, unmodelledPolicies } from '../realm-file/limits.js'
import type { RealmModel } from '../realm-file/model.js'
import { error, warning, type Problem } from './problem.js'

/** Where what we say of this file cannot be relied on. */
export function limitsOf(model: RealmModel): Problem[] {
  const { certain, likely } = importErrors(model)
  const unmodelled = [
    ...model.clients.filter(issuesTokens).flatMap(unmodelledMappersOf),
    ...unmodelledPolicies(model),
  ]
  return [
    ...certain.map((fault) =>
      error('import_refused', `Keycloak would not import the file: ${fault}`, 'Correct it there.'),
    ),
    ...likely.map((fault) =>
      warning(
        'import_refused',
        `Keycloak 26.7 would not import the file: ${fault}`,
        'That is fine for a newer Keycloak, or a tool, that knows the field.',
      ),
    ),
    ...unmodelled.map((message) =>
      warning('beyond_model', message, 'Get a real token, and give it to "realmgate explain".'),
    ),
  ]
}

export const issuesTokens = ({ signsUsersIn, flows }: Client): boolean =>
  signsUsersIn || flows.serviceAccount
