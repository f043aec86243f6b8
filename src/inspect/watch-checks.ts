// Checks that a realm file has the settings that `watch` needs to read events and re-check tokens.
import {
  ADMIN_SCOPE,
  adminScopeFix,
  checkEventSettings,
  unsavedTypes,
  viewEventsMissing,
  type EventFeedError,
} from '../freshness/watch/event-settings.js'
import { OPTIONAL_TYPES } from '../freshness/watch/user-events.js'
import { toList } from '../lib/list.js'
import { show } from '../lib/show.js'
import { mappersOf, type Client } from '../realm-file/clients.js'
import { effectiveRoles } from '../realm-file/model.js'
import { roleIdOf } from '../realm-file/roles.js'
import { error, warning, type Problem } from './check-problem.js'
import type { Simulation } from './simulation.js'

const ADMIN_SCOPE_SINCE = '26.8.2'
const EVENT_READER_ROLES = ['view-events', 'manage-events'].map((name) =>
  roleIdOf({ client: 'realm-management', name }),
)

/** `callingClients` are the clients whose tokens the API accepts. */
export function checkWatch(simulation: Simulation, callingClients: readonly Client[]): Problem[] {
  const clientId = simulation.realm.options.introspection?.clientId ?? ''
  const settingsError = checkEventSettings(simulation.model.json)
  const feedErrors = [settingsError, checkEventAccess(simulation, clientId)]
  return [
    ...feedErrors.flatMap((feedError) =>
      feedError ? error(feedError.code, feedError.message, feedError.hint) : [],
    ),
    ...checkAdminScope(simulation, clientId),
    ...(settingsError ? [] : checkOptionalTypes(simulation)),
    ...callingClients.flatMap((client) => checkIntrospection(client, clientId, simulation)),
  ]
}

/**
 * Checks that the API's client has the admin API scope. An export from an older Keycloak cannot
 * have that scope, and is skipped. A file without a version may be meant for any Keycloak, so it
 * gets only a warning.
 */
function checkAdminScope({ model }: Simulation, clientId: string): Problem[] {
  const client = model.clients.find(({ id }) => id === clientId)
  const { keycloakVersion: version } = model.json
  if (
    !client ||
    (version !== undefined && version.localeCompare(ADMIN_SCOPE_SINCE, 'en', { numeric: true }) < 0)
  ) {
    return []
  }
  const { defaultClientScopes, optionalClientScopes } = client.json
  const inherited = [...client.defaultScopes, ...client.optionalScopes].map(({ name }) => name)
  if (
    [...toList(defaultClientScopes), ...toList(optionalClientScopes), ...inherited].includes(
      ADMIN_SCOPE,
    )
  ) {
    return []
  }
  const message = `The client ${show(clientId)} lacks the scope ${ADMIN_SCOPE}, so from Keycloak ${ADMIN_SCOPE_SINCE} on it cannot read the events`
  return [
    (version === undefined ? warning : error)(
      'admin_scope_missing',
      message,
      adminScopeFix(show(clientId)),
    ),
  ]
}

function checkOptionalTypes({ model }: Simulation): Problem[] {
  const unsaved = unsavedTypes(model.json, OPTIONAL_TYPES).join(' and ')
  if (unsaved === '') return []
  const fix = `Under Realm settings > Events > User events settings > Add saved types, add ${unsaved} (enabledEventTypes).`
  return [
    warning(
      'event_types_unsaved',
      `The realm does not save ${unsaved}, so watch misses the sessions that end that way`,
      fix,
    ),
  ]
}

/** Returns an error if the client's service account would not be allowed to read the events. */
function checkEventAccess({ model }: Simulation, clientId: string): EventFeedError | undefined {
  const accessError = (cause: string): EventFeedError => viewEventsMissing(show(clientId), cause)
  const client = model.clients.find(({ id }) => id === clientId)
  const account = model.users.find(({ serviceAccountOf }) => serviceAccountOf === clientId)
  if (!client) return accessError('the realm has no such client that can get tokens')
  if (!client.flows.serviceAccount || account?.json.enabled !== true) {
    return accessError('it has no service account that is enabled')
  }
  const grantedRoles = EVENT_READER_ROLES.filter((id) => effectiveRoles(model, account).has(id))
  if (grantedRoles.length === 0) return accessError('its service account lacks view-events')
  const isInScope = (id: string): boolean =>
    client.roles?.has(id) !== false || client.defaultScopes.some(({ roles }) => roles.has(id))
  return grantedRoles.some(isInScope) ? undefined : accessError('view-events is not in its scope')
}

/**
 * A re-checked token has only the claims that introspection returns. If the introspection result
 * lacks a claim, the API would refuse users whose access has not changed.
 */
function checkIntrospection(client: Client, clientId: string, simulation: Simulation): Problem[] {
  const name = show(client.id)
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
        `A token of ${name} that is re-checked would lose the claim of the mapper ${show(mapper.name ?? mapper.protocolMapper)}`,
        'Switch on "Add to token introspection" in that mapper.',
      ),
    )
  if (mappersOf(client).some(({ config }) => config?.['claim.name'] === 'sub')) {
    const message = `A mapper of ${name} writes sub. If the value is a UUID other than the user's id, watch misses changes to the user`
    problems.push(
      warning(
        'subject_mapped',
        message,
        'Put the value in another claim, or import users with their old ids.',
      ),
    )
  }
  const claims = simulation.issueToken(client, simulation.userWithAllAccess, { introspected: true })
    .facts?.principal.claims
  if (claims && !toList(claims.aud).includes(clientId)) {
    const fix = `Add an Audience mapper for ${show(clientId)} under Clients > ${name} > Client scopes > its dedicated scope.`
    problems.push(
      error(
        'introspection_refused',
        `Keycloak would report tokens of ${name} as inactive, since ${show(clientId)} is not in their audience`,
        fix,
      ),
    )
  }
  return problems
}
