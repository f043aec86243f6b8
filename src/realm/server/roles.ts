// Reads a live realm's roles, with their composites.
import { isObject } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { roleIdOf, type RoleGraph, type RoleId } from '../model/roles.js'
import type { AdminReader, Listed } from './admin-reader.js'

export interface LiveRoles {
  /** Keyed by Keycloak's internal id. */
  readonly byId: ReadonlyMap<string, RoleId>
  readonly graph: RoleGraph
}

/** Keycloak's own clients that have no roles. Leaving them out saves a call for each. */
const CLIENTS_WITHOUT_ROLES = ['account-console', 'admin-cli', 'security-admin-console']

export async function readRoles(
  reader: AdminReader,
  clients: readonly Listed[],
): Promise<LiveRoles> {
  const owners = [
    undefined,
    ...clients.filter(({ clientId }) => !CLIENTS_WITHOUT_ROLES.includes(String(clientId))),
  ]
  const lists = await Promise.all(
    owners.map(async (client) =>
      (
        await reader.list(client ? `/clients/${encodeURIComponent(client.id)}/roles` : '/roles')
      ).map(({ id, name, composite }) => ({
        id,
        isComposite: composite === true,
        role: roleIdOf(client ? { client: String(client.clientId), name } : name),
      })),
    ),
  )
  const roles = lists.flat()
  const byId = new Map(roles.map(({ id, role }) => [id, role]))
  const entries = await Promise.all(
    roles.map(async ({ id, role, isComposite }): Promise<[RoleId, RoleId[]]> => {
      const included = isComposite
        ? await reader.list(`/roles-by-id/${encodeURIComponent(id)}/composites`)
        : []
      return [role, included.flatMap((each) => byId.get(each.id) ?? [])]
    }),
  )
  return { byId, graph: new Map(entries) }
}

/** Reads a response of `role-mappings` or `scope-mappings`. */
export async function readMappings(
  reader: AdminReader,
  path: string,
  { byId }: LiveRoles,
): Promise<RoleId[]> {
  const { realmMappings, clientMappings } = await reader.get(path)
  const ofClients = Object.values(isObject(clientMappings) ? clientMappings : {}).filter(isObject)
  return [realmMappings, ...ofClients.map(({ mappings }) => mappings)]
    .flatMap((list) => toList(list))
    .flatMap((role) => byId.get((role as Listed).id) ?? [])
}
