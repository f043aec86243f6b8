// Whether a realm file can give the organizations that the routes ask for.
import type { Organization } from '../access/requirement.js'
import { toList } from '../lib/list.js'
import { show } from '../lib/show.js'
import { GROUP_MAPPER, MEMBERSHIP_MAPPER } from '../realm-file/built-ins.js'
import { mappersOf, type Client } from '../realm-file/clients.js'
import { givesOrganizations } from '../realm-file/issuance.js'
import type { Needs } from './needs.js'
import { error, warning, type Problem } from './problem.js'
import type { Simulation } from './simulation.js'

/** `callers` are the clients whose tokens the API accepts. */
export function checkOrganizations(
  simulation: Simulation,
  { organizations }: Needs,
  callers: readonly Client[],
): Problem[] {
  if (organizations.size === 0) return []
  return [
    ...[...organizations].flatMap(
      ([needed, route]) =>
        lackOf(needed, route, simulation) ?? unmapped(needed, route, callers) ?? [],
    ),
    ...callers.flatMap(otherMappers),
    ...lostInIntrospection(simulation, callers),
  ]
}

function lackOf(
  { alias, role }: Organization,
  route: string,
  { model }: Simulation,
): Problem | undefined {
  if (model.json.organizationsEnabled !== true)
    return error(
      'organizations_off',
      `${route} needs an organization, and the realm has them off`,
      'Switch on Realm settings > General > Organizations.',
    )
  if (role !== undefined && !model.roles.has(role))
    return error(
      'role_unknown',
      `${route} needs the role ${show(role)} in an organization, and the realm lacks that role`,
      'To make it: Realm roles > Create role.',
    )
  if (typeof alias !== 'string' || model.organizations.some((each) => each.alias === alias))
    return undefined
  // The console's export leaves organizations out.
  const report = model.json.organizations === undefined ? warning : error
  const fix =
    "Make or enable it under Organizations. A route names an organization's alias, and letter case counts."
  return report(
    'organization_unknown',
    `${route} needs the organization ${show(alias)}, which the file lacks`,
    fix,
  )
}

function unmapped(
  { role }: Organization,
  route: string,
  callers: readonly Client[],
): Problem | undefined {
  const someCallerHas = (type: string, setting: string): boolean =>
    callers
      .flatMap(mappersOf)
      .some(({ protocolMapper, config }) => protocolMapper === type && config?.[setting] === 'true')
  if (callers.length === 0) return undefined
  if (!someCallerHas(MEMBERSHIP_MAPPER, 'access.token.claim')) {
    const fix = 'Add the scope "organization" under Clients > the client > Client scopes.'
    return error(
      'organization_unmapped',
      `${route} needs an organization, which no client puts in a token`,
      fix,
    )
  }
  if (role === undefined || someCallerHas(GROUP_MAPPER, 'addGroupRoleMappings')) return undefined
  const fix =
    'Under Client scopes > organization > Mappers, add an Organization Group Membership mapper that adds role mappings (addGroupRoleMappings).'
  return error(
    'organization_unmapped',
    `${route} needs a role in an organization, which no client puts in a token`,
    fix,
  )
}

/** Keycloak looks up `organization:*` among the scopes of the client that introspects. */
function lostInIntrospection(
  { model, realm: { options } }: Simulation,
  callers: readonly Client[],
): Problem[] {
  const scopesOf = ({ defaultScopes, optionalScopes }: Client): string[] =>
    [...defaultScopes, ...optionalScopes].filter(givesOrganizations).map(({ name }) => name)
  const ours = model.clients.find(({ id }) => id === options.introspection?.clientId)
  const lacking = ours && callers.flatMap(scopesOf).find((name) => !scopesOf(ours).includes(name))
  if (!ours || lacking === undefined) return []
  const message = `A token that is introspected would lose its organizations, since ${show(ours.id)} lacks the scope ${show(lacking)}`
  return [
    warning(
      'introspection_incomplete',
      message,
      `Add it as an optional scope under Clients > ${show(ours.id)} > Client scopes.`,
    ),
  ]
}

/** A user attribute called "organization" is common, and users can often edit it. */
function otherMappers(client: Client): Problem[] {
  return mappersOf(client)
    .filter(
      ({ protocolMapper = '', config }) =>
        !protocolMapper.includes('organization') &&
        /^organization(\.|$)/.test(config?.['claim.name'] ?? ''),
    )
    .flatMap((mapper) => toList(mapper.name ?? mapper.protocolMapper))
    .map((name) =>
      warning(
        'organization_claim_shared',
        `The mapper ${show(name)} of ${show(client.id)} also writes the claim "organization", so its values count as memberships`,
        'Give its claim another name.',
      ),
    )
}
