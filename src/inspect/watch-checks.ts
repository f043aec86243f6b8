// Whether a realm file lets `watch` work.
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
import { idOf } from '../realm-file/roles.js'
import { error, warning, type Problem } from './problem.js'
import type { Simulation } from './simulation.js'

const ADMIN_SCOPE_SINCE = '26.8.2'
const READING_ROLES = ['view-events', 'manage-events'].map((name) =>
  idOf({ client: 'realm-management', name }),
)

/** `callers` are the clients whose tokens the API accepts. */
export function checkWatch(simulation: Simulation, callers: readonly Client[]): Problem[] {
  const clientId = simulation.realm.options.introspection?.clientId ?? ''
  const faults = [checkEventSettings(simulation.model.json), faultInReader(simulation, clientId)]
  return [
    ...faults.flatMap((fault) => (fault ? error(fault.code, fault.message, fault.hint) : [])),
    ...checkAdminScope(simulation, clientId),
    ...(faults[0] ? [] : checkOptionalTypes(simulation)),
    ...callers.flatMap((client) => checkAnswers(client, clientId, simulation)),
  ]
}

/** An export of an older Keycloak cannot have the scope. A file without a version may be meant for any. */
function checkAdminScope({ model }: Simulation, clientId: string): Problem[] {
  const client = model.clients.find(({ id }) => id === clientId)
  const { keycloakVersion: version } = model.json
  if (
    !client ||
    (version !== undefined && version.localeCompare(ADMIN_SCOPE_SINCE, 'en', { numeric: true }) < 0)
  )
    return []
  const { defaultClientScopes, optionalClientScopes } = client.json
  const inherited = [...client.defaultScopes, ...client.optionalScopes].map(({ name }) => name)
  if (
    [...toList(defaultClientScopes), ...toList(optionalClientScopes), ...inherited].includes(
      ADMIN_SCOPE,
    )
  )
    return []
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

function faultInReader({ model }: Simulation, clientId: string): EventFeedError | undefined {
  const missing = (how: string): EventFeedError => viewEventsMissing(show(clientId), how)
  const client = model.clients.find(({ id }) => id === clientId)
  const account = model.users.find(({ serviceOf }) => serviceOf === clientId)
  if (!client) return missing('the realm has no such client that can get tokens')
  if (!client.flows.serviceAccount || account?.json.enabled !== true)
    return missing('it has no service account that is enabled')
  const held = READING_ROLES.filter((id) => effectiveRoles(model, account).has(id))
  if (held.length === 0) return missing('its service account lacks view-events')
  const isInScope = (id: string): boolean =>
    client.roles?.has(id) !== false || client.defaultScopes.some(({ roles }) => roles.has(id))
  return held.some(isInScope) ? undefined : missing('view-events is not in its scope')
}

/** A re-checked token has only what introspection says of it, so an answer with less would refuse users who have done nothing. */
function checkAnswers(client: Client, clientId: string, simulation: Simulation): Problem[] {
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
    const message = `A mapper of ${name} writes sub. If that gives a UUID other than the user's id, watch misses what is done to the user`
    problems.push(
      warning(
        'subject_mapped',
        message,
        'Put the value in another claim, or import users with their old ids.',
      ),
    )
  }
  const claims = simulation.issue(client, simulation.everything, { introspected: true }).facts
    ?.principal.claims
  if (claims && !toList(claims.aud).includes(clientId)) {
    const fix = `Add an Audience mapper for ${show(clientId)} under Clients > ${name} > Client scopes > its dedicated scope.`
    problems.push(
      error(
        'introspection_refused',
        `Keycloak would call tokens of ${name} inactive, since ${show(clientId)} is not in their audience`,
        fix,
      ),
    )
  }
  return problems
}
