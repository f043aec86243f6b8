// Checks that a realm file has the settings that the `watch` option needs. That option polls
// Keycloak's events, and re-checks each token that an event may affect.
import {
  adminScopeFix,
  checkEventSettings,
  unsavedTypes,
  viewEventsMissing,
  type EventFeedError,
} from '../../freshness/watch/event-settings.js'
import { OPTIONAL_TYPES } from '../../freshness/watch/user-events.js'
import { ADMIN_SCOPE, WATCH_SCOPE } from '../../keycloak/admin-scopes.js'
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import { mappersOf, type Client } from '../../realm/model/clients.js'
import { effectiveRoles } from '../../realm/model/model.js'
import { roleIdOf } from '../../realm/model/roles.js'
import { error, warning, type Problem } from '../analysis/check-problem.js'
import type { Simulation } from '../analysis/simulation.js'

/** The first Keycloak version whose admin API requires the client scope `ADMIN_SCOPE`. */
const ADMIN_SCOPE_SINCE = '26.8.2'
const EVENT_READER_ROLES = ['view-events', 'manage-events'].map((name) =>
  roleIdOf({ client: 'realm-management', name }),
)

/** `callingClients` are the clients whose tokens the API accepts. */
export function checkWatch(simulation: Simulation, callingClients: readonly Client[]): Problem[] {
  // The API's own client reads the events. The `watch` option requires the `introspection` option,
  // so the id is never missing.
  const apiClientId = simulation.trustedRealm.options.introspection?.clientId ?? ''
  const settingsError = checkEventSettings(simulation.realmModel.json)
  const feedErrors = [settingsError, checkEventAccess(simulation, apiClientId)]
  return [
    ...feedErrors.flatMap((feedError) =>
      feedError ? error(feedError.code, feedError.message, feedError.hint) : [],
    ),
    ...checkAdminScope(simulation, apiClientId),
    ...(settingsError ? [] : checkOptionalTypes(simulation)),
    ...callingClients.flatMap((client) => checkIntrospection(client, apiClientId, simulation)),
  ]
}

/**
 * Checks that the API's client has the admin API scope. An export from an older Keycloak cannot
 * have that scope, and is skipped. A file without a version may be meant for any Keycloak, so it
 * gets only a warning.
 */
function checkAdminScope({ realmModel }: Simulation, apiClientId: string): Problem[] {
  const client = realmModel.clients.find(({ id }) => id === apiClientId)
  const { keycloakVersion: version } = realmModel.json
  const isOlderExport =
    version !== undefined && version.localeCompare(ADMIN_SCOPE_SINCE, 'en', { numeric: true }) < 0
  // A server that needs the scope has it built in.
  const isOlderServer =
    realmModel.json.live !== undefined &&
    !toList(realmModel.json.clientScopes).some(({ name }) => name === ADMIN_SCOPE)
  if (!client || isOlderExport || isOlderServer) return []
  const { defaultClientScopes, optionalClientScopes } = client.json
  const inherited = [...client.defaultScopes, ...client.optionalScopes].map(({ name }) => name)
  if (
    [...toList(defaultClientScopes), ...toList(optionalClientScopes), ...inherited].includes(
      ADMIN_SCOPE,
    )
  ) {
    return []
  }
  const message = `The client ${show(apiClientId)} lacks the scope ${ADMIN_SCOPE}, so from Keycloak ${ADMIN_SCOPE_SINCE} on it cannot read the events`
  return [
    (version === undefined ? warning : error)(
      'admin_scope_missing',
      message,
      adminScopeFix(show(apiClientId)),
    ),
  ]
}

/**
 * Warns if the realm does not save the optional event types. `watch` can use those types, but also
 * works without them.
 */
function checkOptionalTypes({ realmModel }: Simulation): Problem[] {
  const missingTypes = unsavedTypes(realmModel.json, OPTIONAL_TYPES)
  if (missingTypes.length === 0) return []
  const unsaved = missingTypes.join(' and ')
  const fix = `Under Realm settings > Events > User events settings > Add saved types, add ${unsaved} (enabledEventTypes).`
  return [
    warning(
      'event_types_unsaved',
      `The realm does not save ${unsaved}, so the watch option misses the sessions that end that way`,
      fix,
    ),
  ]
}

/** Returns an error if the client's service account would not be allowed to read the events. */
function checkEventAccess(
  { realmModel }: Simulation,
  apiClientId: string,
): EventFeedError | undefined {
  const accessError = (cause: string): EventFeedError => viewEventsMissing(show(apiClientId), cause)
  const client = realmModel.clients.find(({ id }) => id === apiClientId)
  const account = realmModel.users.find(({ serviceAccountOf }) => serviceAccountOf === apiClientId)
  if (!client) return accessError('the realm has no such client that can get tokens')
  if (!client.flows.serviceAccount || account?.json.enabled !== true) {
    return accessError('it has no service account that is enabled')
  }
  const grantedRoles = EVENT_READER_ROLES.filter((id) =>
    effectiveRoles(realmModel, account).has(id),
  )
  if (grantedRoles.length === 0) return accessError('its service account lacks view-events')
  // A role appears in the token only if it is in the client's scope. `client.rolesInScope` holds
  // the roles in scope, and is undefined with "Full scope allowed".
  const isInScope = (id: string): boolean =>
    client.rolesInScope === undefined ||
    client.rolesInScope.has(id) ||
    client.defaultScopes.some(({ rolesInScope }) => rolesInScope.has(id)) ||
    client.optionalScopes.some(
      ({ name, rolesInScope }) => [WATCH_SCOPE, ADMIN_SCOPE].includes(name) && rolesInScope.has(id),
    )
  return grantedRoles.some(isInScope) ? undefined : accessError('view-events is not in its scope')
}

/**
 * Checks that the API's client can introspect the tokens of a calling client without losing claims.
 * A re-checked token has only the claims that introspection returns. If the introspection result
 * lacks a claim, the API would refuse users whose access has not changed.
 */
function checkIntrospection(
  client: Client,
  apiClientId: string,
  simulation: Simulation,
): Problem[] {
  const clientName = show(client.id)
  const problems = mappersOf(client)
    .filter(
      ({ config }) =>
        config?.['access.token.claim'] === 'true' &&
        config['introspection.token.claim'] === 'false',
    )
    .filter(({ protocolMapper = '' }) => !/audience|origins/.test(protocolMapper))
    .map((mapper) =>
      warning(
        'introspection_incomplete',
        `A token of ${clientName} that is re-checked would lose the claim of the mapper ${show(mapper.name ?? mapper.protocolMapper)}`,
        'Switch on "Add to token introspection" in that mapper.',
      ),
    )
  if (mappersOf(client).some(({ config }) => config?.['claim.name'] === 'sub')) {
    const message = `A mapper of ${clientName} writes sub. If the value is a UUID other than the user's id, the watch option misses changes to the user`
    problems.push(
      warning(
        'subject_mapped',
        message,
        'Change the mapper to write another claim. If the mapper preserves ids from an earlier system, import the users with those ids instead.',
      ),
    )
  }
  const claims = simulation.issueToken(client, simulation.userWithAllAccess, { introspected: true })
    .facts?.principal.claims
  if (claims && !toList(claims.aud).includes(apiClientId)) {
    const fix = `Add an Audience mapper for ${show(apiClientId)} under Clients > ${clientName} > Client scopes > its dedicated scope.`
    problems.push(
      error(
        'introspection_refused',
        `Keycloak would report tokens of ${clientName} as inactive, since ${show(apiClientId)} is not in their audience`,
        fix,
      ),
    )
  }
  return problems
}
