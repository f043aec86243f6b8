// Checks that a realm file's Authorization Services have the resources and scopes that the routes
// require. In Keycloak's terms, a resource server is a client that has Authorization on.
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import type { ClientJson } from '../../realm/model/representation.js'
import type { RouteNeeds } from '../analysis/route-needs.js'
import { error, warning, type Problem } from '../analysis/check-problem.js'
import type { Simulation } from '../analysis/simulation.js'

/** Returns the menu path in Keycloak's admin console. */
const authorizationMenuPath = (clientId: string | undefined): string =>
  `Clients > ${show(clientId)} > Authorization`

export function checkPermissions(
  { realmModel, trustedRealm: { options } }: Simulation,
  { permissions }: RouteNeeds,
): Problem[] {
  const resourceServers = toList(realmModel.json.clients).filter(
    (client) => client.authorizationServicesEnabled === true,
  )
  // `permissions` maps each required permission to a route's label, such as `GET /orders`. The map
  // was filled in reverse route order, so its last entry belongs to the first route.
  const [firstRoute] = [...permissions.values()].slice(-1)
  if (firstRoute === undefined) return []
  const clientId = options.introspection?.clientId
  const resourceServer = resourceServers.find((client) => client.clientId === clientId)
  if (resourceServer) {
    return [
      ...checkResourcesAndScopes(resourceServer, permissions),
      ...checkRolePolicies(resourceServer),
    ]
  }
  const fix = `Authorization must be enabled on the introspection client. Switch on Clients > ${show(clientId)} > Settings > Authorization.`
  return [
    error(
      'authorization_off',
      `${firstRoute} needs a permission, but the API's client does not have Authorization on`,
      fix,
    ),
  ]
}

function checkResourcesAndScopes(
  { clientId, authorizationSettings }: ClientJson,
  permissions: RouteNeeds['permissions'],
): Problem[] {
  const resources = toList(authorizationSettings?.resources)
  const fix = `Create the resource and its scopes under ${authorizationMenuPath(clientId)} > Resources. Names are case-sensitive.`
  return [...permissions].flatMap(([{ resource, scope }, route]) => {
    // A resource that is not a string is a function of the request, and could name any resource.
    const hasStaticName = typeof resource === 'string'
    const candidates = hasStaticName
      ? resources.filter(({ name, _id }) => name === resource || _id === resource)
      : resources
    if (hasStaticName && candidates.length === 0) {
      return error(
        'resource_unknown',
        `${route} needs the resource ${show(resource)}, which the realm lacks`,
        fix,
      )
    }
    if (scope === undefined) {
      if (!hasStaticName || candidates.some((candidate) => toList(candidate.scopes).length === 0)) {
        return []
      }
      return error(
        'resource_scope_needed',
        `${route} names no scope, but the resource ${show(resource)} has scopes`,
        "Add the scope that the route needs to the route's permissions.",
      )
    }
    // If a resource's name comes from the request, the resource is often created at run time, and
    // so is not in the file. For such a name, accept any scope that the resource server defines.
    const scopes = [
      ...candidates.flatMap((candidate) => toList(candidate.scopes)),
      ...toList(hasStaticName ? undefined : authorizationSettings?.scopes),
    ]
    if (scopes.some(({ name }) => name === scope)) return []
    return error(
      'resource_scope_unknown',
      `${route} needs the scope ${show(scope)}, which ${hasStaticName ? show(resource) : 'the realm'} lacks`,
      fix,
    )
  })
}

/** Warns of Keycloak role policies that take the user's roles from the token. */
function checkRolePolicies({ clientId, authorizationSettings }: ClientJson): Problem[] {
  return toList(authorizationSettings?.policies)
    .filter(({ type, config }) => type === 'role' && String(config?.fetchRoles) !== 'true')
    .map(({ name }) =>
      warning(
        'policy_reads_token',
        `The role policy ${show(name)} reads the token, so a removed role passes until the token expires, and a lightweight token never does`,
        `Switch on "Fetch Roles" under ${authorizationMenuPath(clientId)} > Policies (fetchRoles).`,
      ),
    )
}
