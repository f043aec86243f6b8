// Reads a live client's Authorization settings. Keycloak stores policies with ids, while a realm file
// has names.
import { isObject, type Json } from '../../lib/json.js'
import { parseList, roleReferenceOf } from '../model/authorization.js'
import type { AdminReader, Listed } from './admin-reader.js'
import type { LiveRoles } from './roles.js'
import type { LiveGroup } from './users.js'

export interface Names {
  readonly roles: LiveRoles
  readonly groups: readonly LiveGroup[]
  readonly clients: readonly Listed[]
  readonly clientScopes: readonly Listed[]
}

/** For each type of policy that links to others: the config key of a realm file, and its endpoint. */
const LINKS: Readonly<Record<string, Record<string, string>>> = {
  aggregate: { applyPolicies: 'associatedPolicies' },
  resource: { applyPolicies: 'associatedPolicies', resources: 'resources' },
  scope: { applyPolicies: 'associatedPolicies', resources: 'resources', scopes: 'scopes' },
}

/** Leaves out what users own, such as their shares, which is data and not configuration. */
export async function readAuthorization(
  reader: AdminReader,
  client: Listed,
  names: Names,
): Promise<Json> {
  const base = `/clients/${encodeURIComponent(client.id)}/authz/resource-server`
  const [settings, resources, scopes, policies] = await Promise.all([
    reader.get(base),
    reader.list(`${base}/resource?deep=true&owner=${encodeURIComponent(client.id)}`),
    reader.list(`${base}/scope`),
    reader.list(`${base}/policy`),
  ])
  async function readPolicy(policy: Listed): Promise<Json> {
    const links = await Promise.all(
      Object.entries(LINKS[String(policy.type)] ?? {}).map(async ([key, endpoint]) => {
        const linked = await reader.list(
          `${base}/policy/${encodeURIComponent(policy.id)}/${endpoint}`,
        )
        return linked.length > 0
          ? [[key, JSON.stringify(linked.map(({ name }) => name))] as const]
          : []
      }),
    )
    const config = await withNames(reader, isObject(policy.config) ? policy.config : {}, names)
    return { ...policy, config: { ...config, ...Object.fromEntries(links.flat()) } }
  }
  return {
    ...settings,
    resources: resources.map((resource) => ({ ...resource, owner: undefined })),
    scopes,
    policies: await Promise.all(
      policies.filter(({ owner, type }) => owner === undefined && type !== 'uma').map(readPolicy),
    ),
  }
}

/** An id that names nothing any more is dropped, as Keycloak's own export drops it. */
async function withNames(reader: AdminReader, config: Json, names: Names): Promise<Json> {
  const find = <T extends { id: string }>(list: readonly T[], id: unknown): T | undefined =>
    list.find((each) => each.id === id)
  const converters: Record<string, (item: unknown) => unknown> = {
    roles: (item) => {
      const role = isObject(item) ? names.roles.byId.get(String(item.id)) : undefined
      return role === undefined ? undefined : { ...(item as Json), id: roleReferenceOf(role) }
    },
    groups: (item) => {
      const group = isObject(item) ? find(names.groups, item.id) : undefined
      return group && { ...(item as Json), id: undefined, path: group.path }
    },
    clientScopes: (item) => {
      const scope = isObject(item) ? find(names.clientScopes, item.id) : undefined
      return scope && { ...(item as Json), id: scope.name }
    },
    clients: (id) => find(names.clients, id)?.clientId,
    users: async (id) =>
      (
        await reader.list(
          `/users?search=${encodeURIComponent(`id:${String(id)}`)}&briefRepresentation=true`,
        )
      )[0]?.username,
  }
  const converted = await Promise.all(
    Object.entries(converters)
      .filter(([key]) => key in config)
      .map(async ([key, convert]) => {
        const items = await Promise.all(parseList(config[key]).map(async (item) => convert(item)))
        return [key, JSON.stringify(items.filter((item) => item !== undefined))] as const
      }),
  )
  return { ...config, ...Object.fromEntries(converted) }
}
