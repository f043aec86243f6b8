// The part of Keycloak's admin API that the `watch` option reads.
import type { FastifyInstance, FastifyRequest } from 'fastify'
import { isObject } from '../../lib/json.js'
import { rolesIn } from '../../token/principal-from-claims.js'
import { introspectedClaims } from './claims.js'
import type { SavedEvent } from './directory.js'
import { OAuthError } from './oauth-error.js'
import { bearerTokenOf, queryOf } from './request.js'
import type { IssuerState, StateOf } from './state.js'

const DEFAULT_PAGE_SIZE = 100

/** `app` has the realm's admin path as its prefix. */
export function eventRoutes(app: FastifyInstance, stateOf: StateOf): void {
  app.addHook('onRequest', async (request) => assertMayViewEvents(stateOf(request), request))
  app.get('/events/config', async (request) => {
    const { json } = stateOf(request).realm ?? {}
    return {
      eventsEnabled: !json || json.eventsEnabled === true,
      adminEventsEnabled: !json || json.adminEventsEnabled === true,
      enabledEventTypes: json?.enabledEventTypes ?? [],
    }
  })
  app.get('/admin-events', async (request) =>
    select(stateOf(request).directory.adminEvents, request),
  )
  app.get('/events', async (request) => select(stateOf(request).directory.userEvents, request))
}

/** With a realm file, the token needs the role that it would need on Keycloak. */
function assertMayViewEvents(state: IssuerState, request: FastifyRequest): void {
  const found = state.tokens.findActive(bearerTokenOf(request), 'access')
  if (!found) {
    throw new OAuthError(401, 'HTTP 401 Unauthorized', 'The token is missing or not active')
  }
  const { resource_access: access } = introspectedClaims(state, found.grant, found.claims)
  const roles = isObject(access) ? rolesIn(access['realm-management']) : []
  if (!state.realm || roles.includes('view-events') || roles.includes('manage-events')) return
  throw new OAuthError(403, 'HTTP 403 Forbidden', 'The token lacks the role view-events')
}

function select(events: readonly SavedEvent[], request: FastifyRequest): SavedEvent[] {
  const query = queryOf(request)
  const types: unknown[] = query.getAll('type')
  const selected = events.filter(
    ({ time, type }) =>
      time >= Number(query.get('dateFrom')) && (types.length === 0 || types.includes(type)),
  )
  if (query.get('direction') !== 'asc') selected.reverse()
  return selected.slice(0, Number(query.get('max') ?? DEFAULT_PAGE_SIZE))
}
