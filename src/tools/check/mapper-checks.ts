// Checks the mappers that write the claims on which the API relies.
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import { ADMIN_SCOPE } from '../../keycloak/admin-scopes.js'
import { BUILT_IN_CLIENTS } from '../../realm/model/built-ins.js'
import { activeMappersOf } from '../../realm/model/token-simulation.js'
import { error, warning, type Problem } from '../analysis/check-problem.js'
import { editableClaimsOf } from '../analysis/chosen-claims.js'
import { issuesTokens } from '../analysis/realm-file-checks.js'
import type { Simulation } from '../analysis/simulation.js'

/** The first Keycloak version that leaves a disabled or missing client out of `aud`. */
const STRICT_AUDIENCE_SINCE = '26.7.5'

export function checkAudienceClients(simulation: Simulation): Problem[] {
  const { keycloakVersion: version, clients, clientScopes } = simulation.realmModel.json
  const named = simulation
    .callingClients()
    .flatMap(activeMappersOf)
    .map(({ config }) => config?.['included.client.audience'])
  // A live realm does not tell its version, but only a newer one has that client scope.
  const isNewer =
    version === undefined
      ? toList(clientScopes).some(({ name }) => name === ADMIN_SCOPE)
      : version.localeCompare(STRICT_AUDIENCE_SINCE, 'en', { numeric: true }) >= 0
  return toList(simulation.trustedRealm.options.audience).flatMap((id) => {
    const client = clients?.find(({ clientId }) => clientId === id)
    if (id === false || BUILT_IN_CLIENTS.includes(id)) return []
    if (client ? client.enabled !== false : !named.includes(id)) return []
    return (client || isNewer ? error : warning)(
      'audience_client_missing',
      `The audience ${show(id)} is a client that ${client ? 'is disabled' : 'the realm lacks'}, so from Keycloak ${STRICT_AUDIENCE_SINCE} on it is left out of tokens`,
      `${client ? 'Enable' : 'Create'} the client, or name the audience under "Included Custom Audience" in the mapper.`,
    )
  })
}

export function checkEditableClaims(simulation: Simulation): Problem[] {
  const { realmModel, trustedRealm } = simulation
  const callingClients = simulation.callingClients()
  return realmModel.clients.filter(issuesTokens).flatMap((client) => {
    const claims = client.signsUsersIn ? editableClaimsOf(simulation, client) : []
    const chooses = (use: string): boolean => claims.some((claim) => claim.use === use)
    const isAdmitted =
      trustedRealm.options.authorizedParties?.includes(client.id) !== false || chooses('azp')
    const mayCall =
      callingClients.includes(client) || (isAdmitted && (chooses('aud') || chooses('azp')))
    return claims
      .filter(({ use }) => mayCall && use !== 'other')
      .map(({ origin, mapper, name }) =>
        error(
          'claim_editable',
          `Any user can choose their claim ${show(name)}: the mapper ${show(mapper)} writes it from the attribute ${show(origin)}, which users can edit`,
          'Remove the mapper. Or, under Realm settings > User profile, declare the attribute and let only admins edit it.',
        ),
      )
  })
}
