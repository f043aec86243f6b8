// Whether a realm file's Authorization Services have what the routes ask for, and what turning them on has opened.
import { toList } from '../lib/list.js'
import { show } from '../lib/show.js'
import type { ClientJson } from '../realm-file/representation.js'
import type { Needs } from './needs.js'
import { error, warning, type Problem } from './problem.js'
import type { Simulation } from './simulation.js'

const pageOf = (clientId: string | undefined): string =>
  `Clients > ${show(clientId)} > Authorization`

export function checkPermissions(
  { model, realm: { options } }: Simulation,
  { permissions }: Needs,
): Problem[] {
  const servers = toList(model.json.clients).filter(
    (client) => client.authorizationServicesEnabled === true,
  )
  const traded = servers.filter(
    ({ clientId }) => !options.authorizedParties && toList(options.audience).includes(clientId),
  )
  const problems = traded.map(({ clientId }) =>
    warning(
      'audience_tradable',
      `${show(clientId)} has Authorization on, so any client of the realm can trade its token for one with that audience`,
      'Name the clients that may call the API in authorizedParties. A traded token keeps its own azp.',
    ),
  )
  const [firstRoute] = [...permissions.values()].slice(-1)
  if (firstRoute === undefined) return problems
  const clientId = options.introspection?.clientId
  const server = servers.find((client) => client.clientId === clientId)
  if (server) return [...problems, ...missingNames(server, permissions), ...stalePolicies(server)]
  const fix = `It must be the introspection client. Switch on Clients > ${show(clientId)} > Settings > Authorization.`
  return [
    ...problems,
    error(
      'authorization_off',
      `${firstRoute} needs a permission, and no client of ours has Authorization on`,
      fix,
    ),
  ]
}

function missingNames(
  { clientId, authorizationSettings }: ClientJson,
  permissions: Needs['permissions'],
): Problem[] {
  const resources = toList(authorizationSettings?.resources)
  const fix = `Make it under ${pageOf(clientId)} > Resources, and give it its scopes; letter case counts.`
  return [...permissions].flatMap(([{ resource, scope }, route]) => {
    const isNamed = typeof resource === 'string'
    const candidates = isNamed
      ? resources.filter(({ name, _id }) => name === resource || _id === resource)
      : resources
    if (isNamed && candidates.length === 0)
      return error(
        'resource_unknown',
        `${route} needs the resource ${show(resource)}, which the realm lacks`,
        fix,
      )
    if (scope === undefined) {
      if (!isNamed || candidates.some((each) => toList(each.scopes).length === 0)) return []
      return error(
        'resource_scope_needed',
        `${route} names no scope, but the resource ${show(resource)} has scopes`,
        'Name the scope that it needs.',
      )
    }
    // Resources that a request names are often made while the app runs.
    const scopes = [
      ...candidates.flatMap((each) => toList(each.scopes)),
      ...toList(isNamed ? undefined : authorizationSettings?.scopes),
    ]
    if (scopes.some(({ name }) => name === scope)) return []
    return error(
      'resource_scope_unknown',
      `${route} needs the scope ${show(scope)}, which ${isNamed ? show(resource) : 'the realm'} lacks`,
      fix,
    )
  })
}

function stalePolicies({ clientId, authorizationSettings }: ClientJson): Problem[] {
  return toList(authorizationSettings?.policies)
    .filter(({ type, config }) => type === 'role' && String(config?.fetchRoles) !== 'true')
    .map(({ name }) =>
      warning(
        'policy_reads_token',
        `The role policy ${show(name)} reads the token, so a removed role passes until the token expires, and a lightweight token never does`,
        `Switch on "Fetch Roles" under ${pageOf(clientId)} > Policies (fetchRoles).`,
      ),
    )
}
