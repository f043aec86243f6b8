// A client's Authorization settings: their errors, and one canonical form for comparing and exporting.
import { isObject, sortedByJson, withSortedKeys, type Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import { ADMIN_CLIENTS } from './built-ins.js'
import type { ClientJson, RealmJson } from './representation.js'
import { roleOf, type RoleGraph, type RoleId } from './roles.js'

type Settings = NonNullable<ClientJson['authorizationSettings']>
type Policy = NonNullable<Settings['policies']>[number]

/** The keys of a policy's config whose value is a list, written as JSON text. */
const LIST_KEYS = [
  'applyPolicies',
  'clientScopes',
  'clients',
  'groups',
  'resources',
  'roles',
  'scopes',
  'users',
]

/** Returns no items for text that is not a JSON list. */
export function parseList(text: unknown): readonly unknown[] {
  try {
    return toList<unknown>(typeof text === 'string' ? JSON.parse(text) : text)
  } catch {
    return []
  }
}

/** A role policy names a client role as `<client>/<role>`. */
export function roleReferenceOf(id: RoleId): string {
  const role = roleOf(id)
  return typeof role === 'string' ? role : `${role.client}/${role.name}`
}

/** Returns the clients whose Authorization settings an API can ask about. */
export const resourceServersOf = ({ clients }: RealmJson): ClientJson[] =>
  toList(clients).filter(
    ({ clientId, authorizationServicesEnabled }) =>
      authorizationServicesEnabled === true && !ADMIN_CLIENTS.includes(clientId),
  )

/** Returns the roles and the group paths that any policy of these clients names. */
export function namedByPolicies(
  clients: readonly ClientJson[],
  graph: RoleGraph,
): { roles: RoleId[]; groups: string[] } {
  const policies = clients.flatMap(({ authorizationSettings }) =>
    toList(authorizationSettings?.policies),
  )
  const fieldOfItems = (key: string, field: string): string[] =>
    policies
      .flatMap(({ config }) => parseList(config?.[key] ?? []))
      .flatMap((item) => (isObject(item) && typeof item[field] === 'string' ? item[field] : []))
  const references = new Set(fieldOfItems('roles', 'id'))
  return {
    roles: [...graph.keys()].filter((id) => references.has(roleReferenceOf(id))),
    groups: fieldOfItems('groups', 'path'),
  }
}

/** Finds what makes Keycloak refuse the import. */
export function authorizationErrors(json: RealmJson): string[] {
  const servers = toList(json.clients).flatMap(
    ({ authorizationServicesEnabled, authorizationSettings }, index) =>
      authorizationServicesEnabled === true && authorizationSettings
        ? [{ settings: authorizationSettings, index }]
        : [],
  )
  return servers.flatMap(({ settings, index }) => {
    const { policies = [], resources = [] } = settings
    const known: Record<string, [kind: string, names: unknown[]]> = {
      applyPolicies: ['policy', policies.map(({ name }) => name)],
      resources: ['resource', resources.flatMap(({ name, _id }) => [name, _id])],
    }
    return policies.flatMap(({ type, config = {} }, at) => {
      const path = `clients[${index}].authorizationSettings.policies[${at}]`
      if (type === 'js') {
        return `${path} is a JavaScript policy, and Keycloak takes those only from a deployed JAR`
      }
      return Object.entries(known).flatMap(([key, [kind, names]]) =>
        parseList(config[key])
          .filter((name) => !names.includes(name))
          .map((name) => `${path} names the ${kind} ${show(name)}, which the client lacks`),
      )
    })
  })
}

/**
 * Returns the settings with Keycloak's defaults written out, without ids, and with every list sorted.
 * Without `keepsUsers`, user policies name only service accounts.
 */
export function canonicalAuthorization(settings: Settings = {}, keepsUsers: boolean): Json {
  const resources = toList(settings.resources).filter(
    ({ owner }) => owner === undefined || owner === null,
  )
  const namesOf = (scopes: Settings['scopes']): Json[] =>
    [...new Set(toList(scopes).map(({ name }) => name))].sort().map((name) => ({ name }))
  return {
    allowRemoteResourceManagement: String(settings.allowRemoteResourceManagement) === 'true',
    decisionStrategy: settings.decisionStrategy ?? 'UNANIMOUS',
    policyEnforcementMode: settings.policyEnforcementMode ?? 'ENFORCING',
    scopes: namesOf([
      ...toList(settings.scopes),
      ...resources.flatMap(({ scopes }) => toList(scopes)),
    ]),
    resources: sortedByJson(
      resources.map(({ name, type, uris, scopes, attributes, ownerManagedAccess }) => ({
        name,
        type: type ?? undefined,
        uris: sortedByJson(toList(uris ?? [])),
        scopes: namesOf(scopes),
        attributes: withSortedKeys(attributes ?? {}),
        ownerManagedAccess: String(ownerManagedAccess) === 'true',
      })),
    ),
    policies: inImportOrder(
      sortedByJson(toList(settings.policies).map((policy) => canonicalPolicy(policy, keepsUsers))),
    ),
  }
}

function canonicalPolicy(policy: Policy, keepsUsers: boolean): Json & { config: Json } {
  const config: Json = {
    applyPolicies: policy.policies,
    resources: policy.resources,
    scopes: policy.scopes,
    ...policy.config,
  }
  // Keycloak writes out these flags, which are false by default.
  const withoutDefaults = (item: unknown): unknown =>
    isObject(item)
      ? withSortedKeys(
          Object.fromEntries(Object.entries(item).filter(([, value]) => value !== false)),
        )
      : item
  const entries = Object.entries(config).flatMap(([key, value]): Array<[string, unknown]> => {
    if (!LIST_KEYS.includes(key)) {
      return key === 'fetchRoles' && String(value) !== 'true' ? [] : [[key, value]]
    }
    const items = parseList(value ?? [])
      .filter(
        (item) => key !== 'users' || keepsUsers || String(item).startsWith('service-account-'),
      )
      .map(withoutDefaults)
    return items.length > 0 || key === 'users' ? [[key, JSON.stringify(sortedByJson(items))]] : []
  })
  return {
    name: policy.name,
    type: policy.type,
    logic: policy.logic ?? 'POSITIVE',
    decisionStrategy: policy.decisionStrategy ?? 'UNANIMOUS',
    config: withSortedKeys(Object.fromEntries(entries)) as Json,
  }
}

/** Keycloak's import needs a policy to come after those that it applies. */
function inImportOrder<T extends Json & { config: Json }>(policies: readonly T[]): T[] {
  const byName = new Map(policies.map((policy) => [policy.name, policy]))
  const [visited, ordered] = [new Set<T>(), [] as T[]]
  function visit(policy: T | undefined): void {
    if (!policy || visited.has(policy)) return
    visited.add(policy)
    for (const name of parseList(policy.config.applyPolicies)) visit(byName.get(name))
    ordered.push(policy)
  }
  policies.forEach(visit)
  return ordered
}
