// Checks that a realm file has the organizations that the routes require, and that tokens would
// carry those organizations. Each `route` is a label for messages, such as `GET /orders`.
import { roleChoicesOf, type Organization } from '../../access/requirement.js'
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import {
  ORGANIZATION_GROUP_MAPPER,
  ORGANIZATION_MEMBERSHIP_MAPPER,
} from '../../realm/model/built-ins.js'
import { mappersOf, type Client } from '../../realm/model/clients.js'
import { hasOrganizationMapper } from '../../realm/model/token-simulation.js'
import type { RouteNeeds } from '../analysis/route-needs.js'
import { error, warning, type Problem } from '../analysis/check-problem.js'
import type { Simulation } from '../analysis/simulation.js'

/** `callingClients` are the clients whose tokens the API accepts. */
export function checkOrganizations(
  simulation: Simulation,
  { organizations }: RouteNeeds,
  callingClients: readonly Client[],
): Problem[] {
  if (organizations.size === 0) return []
  return [
    ...[...organizations].flatMap(
      ([organization, route]) =>
        checkExistsInRealm(organization, route, simulation) ??
        checkMappedToToken(organization, route, callingClients) ??
        [],
    ),
    ...callingClients.flatMap(checkConflictingMappers),
    ...checkIntrospectionScope(simulation, callingClients),
  ]
}

function checkExistsInRealm(
  organization: Organization,
  route: string,
  { realmModel }: Simulation,
): Problem | undefined {
  if (realmModel.json.organizationsEnabled !== true) {
    return error(
      'organizations_off',
      `${route} needs an organization, but organizations are disabled in the realm`,
      'Switch on Realm settings > General > Organizations.',
    )
  }
  const { alias } = organization
  const role = roleChoicesOf(organization).find((each) => !realmModel.roles.has(each))
  if (role !== undefined) {
    return error(
      'role_unknown',
      `${route} needs the role ${show(role)} in an organization, and the realm lacks that role`,
      'Create the role under Realm roles > Create role.',
    )
  }
  // An alias that is not a string is a function of the request, and cannot be checked here.
  if (typeof alias !== 'string' || realmModel.organizations.some((each) => each.alias === alias)) {
    return undefined
  }
  // An export from the admin console omits organizations, so a file that lists none gets only a
  // warning.
  const toProblem = realmModel.json.organizations === undefined ? warning : error
  const fix =
    'Create or enable the organization under Organizations. A route names an organization by its alias, which is case-sensitive.'
  return toProblem(
    'organization_unknown',
    `${route} needs the organization ${show(alias)}, which the file lacks`,
    fix,
  )
}

/** Checks that some client has the mappers that put the organization, and its roles, in a token. */
function checkMappedToToken(
  organization: Organization,
  route: string,
  callingClients: readonly Client[],
): Problem | undefined {
  const anyClientHasMapper = (type: string, enabledSetting: string): boolean =>
    callingClients
      .flatMap(mappersOf)
      .some(
        ({ protocolMapper, config }) =>
          protocolMapper === type && config?.[enabledSetting] === 'true',
      )
  // realm-checks.ts reports a realm without calling clients, as `audience_missing`.
  if (callingClients.length === 0) return undefined
  if (!anyClientHasMapper(ORGANIZATION_MEMBERSHIP_MAPPER, 'access.token.claim')) {
    const fix = 'Add the scope "organization" under Clients > the client > Client scopes.'
    return error(
      'organization_unmapped',
      `${route} needs an organization, which no client puts in a token`,
      fix,
    )
  }
  if (
    roleChoicesOf(organization).length === 0 ||
    anyClientHasMapper(ORGANIZATION_GROUP_MAPPER, 'addGroupRoleMappings')
  ) {
    return undefined
  }
  const fix =
    'Under Client scopes > organization > Mappers, add an Organization Group Membership mapper that adds role mappings (addGroupRoleMappings).'
  return error(
    'organization_unmapped',
    `${route} needs a role in an organization, which no client puts in a token`,
    fix,
  )
}

/**
 * Warns if a calling client has an organization scope, but the API's own client does not. Keycloak
 * resolves `organization:*` against the scopes of the client that introspects a token, so the
 * introspection result would have no organizations.
 */
function checkIntrospectionScope(
  { realmModel, trustedRealm: { options } }: Simulation,
  callingClients: readonly Client[],
): Problem[] {
  const organizationScopesOf = ({ defaultScopes, optionalScopes }: Client): string[] =>
    [...defaultScopes, ...optionalScopes].filter(hasOrganizationMapper).map(({ name }) => name)
  const apiClient = realmModel.clients.find(({ id }) => id === options.introspection?.clientId)
  const missingScope =
    apiClient &&
    callingClients
      .flatMap(organizationScopesOf)
      .find((name) => !organizationScopesOf(apiClient).includes(name))
  if (!apiClient || missingScope === undefined) return []
  const message = `A token that is introspected would lose its organizations, since ${show(apiClient.id)} lacks the scope ${show(missingScope)}`
  return [
    warning(
      'introspection_incomplete',
      message,
      `Add ${show(missingScope)} as an optional scope under Clients > ${show(apiClient.id)} > Client scopes.`,
    ),
  ]
}

/**
 * Warns of other mappers that write the `organization` claim. A user attribute with that name is
 * common, and users can often edit it themselves.
 */
function checkConflictingMappers(client: Client): Problem[] {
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
        'Change the Token Claim Name of that mapper.',
      ),
    )
}
