// From Keycloak 26.8.2 on, nobody can use a realm's admin API without its built-in client scope. An
// edit that is harmless on an older version then locks administrators out.
import { ADMIN_SCOPE, WATCH_SCOPE } from '../../keycloak/admin-scopes.js'
import { toList } from '../../lib/list.js'
import type { RealmModel } from '../../realm/model/model.js'
import { error, type Problem } from '../analysis/check-problem.js'

const AUDIENCE_MAPPER = 'oidc-admin-api-audience-mapper'

export function checkAdminScopeIntact({ json }: RealmModel): Problem[] {
  const scope = json.clientScopes?.find(({ name }) => name === ADMIN_SCOPE)
  const hasRoles = [json.scopeMappings, ...Object.values(json.clientScopeMappings ?? {})]
    .flatMap((mappings) => toList(mappings))
    .some(({ clientScope, roles }) => clientScope === ADMIN_SCOPE && toList(roles).length > 0)
  const lacksMapper =
    scope !== undefined &&
    !toList(scope.protocolMappers).some(({ protocolMapper }) => protocolMapper === AUDIENCE_MAPPER)
  const problems = [
    hasRoles && [
      `The client scope ${ADMIN_SCOPE} has roles assigned, so from Keycloak 26.8.2 on, every admin who lacks them is locked out`,
      `Unassign them under Client scopes > ${ADMIN_SCOPE} > Scope. For the watch option, assign view-events to a client scope ${WATCH_SCOPE} instead.`,
    ],
    lacksMapper && [
      `The client scope ${ADMIN_SCOPE} lacks its audience mapper, so from Keycloak 26.8.2 on, nobody of this realm can use the admin API`,
      `Before that version, delete the scope, so that the upgrade creates it. From that version on, add a mapper of the type ${AUDIENCE_MAPPER} to it, as an admin of the realm master.`,
    ],
  ] satisfies Array<false | [string, string]>
  return problems.flatMap((problem) => (problem ? error('admin_scope_damaged', ...problem) : []))
}
