import { BUILT_IN_LOGIN_CLIENTS } from '../../keycloak/built-in-clients.js'
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import type { Client } from '../../realm/model/clients.js'
import {
  importErrors,
  unmodelledMappersOf,
  unmodelledPolicies,
} from '../../realm/model/model-limits.js'
import type { RealmModel } from '../../realm/model/model.js'
import { error, warning, type Problem } from './check-problem.js'
import type { Simulation } from './simulation.js'

/**
 * The CLI simulates the tokens that Keycloak would issue from a realm file. This function reports
 * what makes that simulation unreliable: reasons why Keycloak would not import the file, and
 * mappers or client policies that the simulation cannot run.
 */
export function checkFileLimits(model: RealmModel): Problem[] {
  const { certain: certainErrors, likely: likelyErrors } = importErrors(model)
  const unmodelledMessages = [
    ...model.clients.filter(issuesTokens).flatMap(unmodelledMappersOf),
    ...unmodelledPolicies(model),
  ]
  return [
    ...certainErrors.map((reason) =>
      error(
        'import_refused',
        `Keycloak would not import the file: ${reason}`,
        'Correct the realm file.',
      ),
    ),
    ...likelyErrors.map((reason) =>
      warning(
        'import_refused',
        `Keycloak 26.7 would not import the file: ${reason}`,
        'Ignore this warning if the file is for a newer Keycloak, or for a tool that supports the field.',
      ),
    ),
    ...(model.json.isForConfigCli === true
      ? [
          warning(
            'config_cli_assumed',
            "The file is taken to be for keycloak-config-cli, which keeps the built-in client scopes. Keycloak's own import would remove them",
            'Set the realm attribute CreateDefaultClientScopes to "true", which makes both keep them.',
          ),
        ]
      : []),
    ...model.hiddenAttributes.map((name) =>
      warning(
        'beyond_model',
        `A mapper or a flow reads the user attribute ${show(name)}, whose true values Keycloak does not show to administrators`,
        'Declare it under Realm settings > User profile with no default value, and let admins view it.',
      ),
    ),
    ...unmodelledMessages.map((message) =>
      warning('beyond_model', message, 'Get a real token, and pass it to "realmgate explain".'),
    ),
  ]
}

export const issuesTokens = ({ signsUsersIn, flows }: Client): boolean =>
  signsUsersIn || flows.serviceAccount

/** The model leaves out Keycloak's built-in clients, which only `authorizedParties` can admit. */
export const unexaminedClientNotes = ({ trustedRealm, realmModel }: Simulation): string[] =>
  toList(trustedRealm.options.authorizedParties)
    .filter(
      (id) =>
        BUILT_IN_LOGIN_CLIENTS.includes(id) &&
        !realmModel.clients.some((client) => client.id === id),
    )
    .map(
      (id) =>
        `authorizedParties admits Keycloak's built-in client ${show(id)}, whose tokens were not examined. More callers than are shown may get in through it.`,
    )
