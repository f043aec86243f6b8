// The client scopes with which a service account calls Keycloak's admin API.
import { StatusError } from './transport.js'

/**
 * Keycloak 26.8.2 and newer return 401 from the admin API unless the token has this built-in client
 * scope. Never advise creating or editing it: that can lock out every admin of the realm.
 */
export const ADMIN_SCOPE = 'kc-admin-api'

/** An optional client scope that carries `view-events`, and so keeps that role out of other tokens. */
export const WATCH_SCOPE = 'realmgate-watch'

/** Every set of those scopes that a client may have, the largest first. */
const ADMIN_SCOPE_SETS: ReadonlyArray<readonly string[]> = [
  [WATCH_SCOPE, ADMIN_SCOPE],
  [WATCH_SCOPE],
  [ADMIN_SCOPE],
  [],
]

/**
 * Requests a token with as many of those scopes as the client has. Keycloak refuses a scope that
 * the client lacks, and does not tell which ones it has. `request` is tried with each of `sets`.
 */
export async function withAdminScopes<T>(
  request: (scopes: readonly string[]) => Promise<T>,
  [scopes = [], ...smallerSets] = ADMIN_SCOPE_SETS,
): Promise<T> {
  try {
    return await request(scopes)
  } catch (error) {
    const lacksScope = error instanceof StatusError && error.oauthError === 'invalid_scope'
    if (!lacksScope || smallerSets.length === 0) throw error
    return withAdminScopes(request, smallerSets)
  }
}

/** `clientId` is in quotes. */
export const watchScopeFix = (clientId: string): string =>
  `Under Client scopes, create the scope ${WATCH_SCOPE}, and assign view-events of realm-management in its Scope tab. Add it to Clients > ${clientId} > Client scopes as Optional.`
