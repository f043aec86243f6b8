// What Keycloak refuses to import, beyond a field that it does not know. Each message names the place.
import { toList } from '../lib/list.js'
import { show } from '../lib/show.js'
import { BUILT_IN_CLIENTS, BUILT_IN_SCOPES } from './built-ins.js'
import type { GroupJson, RealmJson } from './representation.js'
import { declaredRoles, idsOf, roleOf } from './roles.js'
import { keepsBuiltInScopes, scopeName, Scopes } from './scopes.js'

type Placed<T> = Array<[place: string, item: T]>

const placed = <T>(place: string, items: readonly T[] = []): Placed<T> =>
  items.map((item, at) => [`${place}[${at}]`, item])

const placedByKey = <T>(place: string, map: Record<string, T[] | undefined> = {}): Placed<T> =>
  Object.entries(map).flatMap(([key, items]) => placed(`${place}.${key}`, items))

const groupsWithin = (siblings: Placed<GroupJson>): Array<Placed<GroupJson>> => [
  siblings,
  ...siblings.flatMap(([place, { subGroups }]) =>
    groupsWithin(placed(`${place}.subGroups`, subGroups)),
  ),
]

function repeated<T>(
  items: Placed<T>,
  what: string,
  keyOf: (item: T) => string | undefined,
): string[] {
  const firstPlaces = new Map<string, string>()
  return items.flatMap(([place, item]) => {
    const key = keyOf(item)
    if (!key) return []
    const first = firstPlaces.get(key)
    if (first === undefined) firstPlaces.set(key, place)
    return first === undefined ? [] : `${place} has the same ${what} as ${first}: ${show(key)}`
  })
}

export const findImportErrors = (json: RealmJson): string[] => [
  ...repeats(json),
  ...looseEnds(json),
  ...incompleteMappers(json),
]

function repeats(json: RealmJson): string[] {
  const users = placed('users', json.users)
  const scopes = placed('clientScopes', json.clientScopes)
  const builtIn = BUILT_IN_SCOPES.filter(
    ({ name }) =>
      keepsBuiltInScopes(json) &&
      (name !== 'offline_access' || !json.roles?.realm?.some((role) => role.name === name)),
  )
  const named: Array<Placed<{ name?: string }>> = [
    placed('roles.realm', json.roles?.realm),
    ...Object.entries(json.roles?.client ?? {}).map(([client, roles]) =>
      placed(`roles.client.${client}`, roles),
    ),
    ...groupsWithin(placed('groups', json.groups)),
    [
      ...builtIn.map((scope): Placed<{ name: string }>[number] => [
        'a scope that Keycloak makes',
        scope,
      ]),
      ...scopes,
    ],
    ...[...placed('clients', json.clients), ...scopes].map(([place, { protocolMappers }]) =>
      placed(`${place}.protocolMappers`, protocolMappers),
    ),
  ]
  return [
    ...repeated(users, 'username, letter case apart,', ({ username }) => username.toLowerCase()),
    ...(json.duplicateEmailsAllowed === true
      ? []
      : repeated(users, 'email, letter case apart,', ({ email }) => email?.toLowerCase())),
    ...repeated(users, 'id', ({ id }) => id),
    ...repeated(placed('clients', json.clients), 'clientId', ({ clientId }) => clientId),
    ...named.flatMap((items) => repeated(items, 'name', ({ name }) => name)),
  ]
}

/** Names of things that are not there. A role that is only granted or mapped is made. */
function looseEnds(json: RealmJson): string[] {
  const clients = new Set([
    ...BUILT_IN_CLIENTS,
    ...toList(json.clients).map(({ clientId }) => clientId),
  ])
  const scopes = new Scopes(json).beforeMigrations
  const roles = declaredRoles(json)
  const lacks = (place: string, what: string, name: string): string =>
    `${place} names the ${what} ${show(name)}, which the realm lacks`
  const ofClients = (place: string, names: ReadonlyArray<string | undefined>): string[] =>
    names.flatMap((name) =>
      name === undefined || clients.has(name) ? [] : lacks(place, 'client', name),
    )
  const mappings = [
    ...placed('scopeMappings', json.scopeMappings),
    ...placedByKey('clientScopeMappings', json.clientScopeMappings),
  ]
  return [
    ...ofClients('roles.client', Object.keys(json.roles?.client ?? {})),
    ...ofClients('clientScopeMappings', Object.keys(json.clientScopeMappings ?? {})),
    ...[
      ...placed('roles.realm', json.roles?.realm),
      ...placedByKey('roles.client', json.roles?.client),
    ].flatMap(([place, { composites }]) =>
      idsOf(composites?.realm, composites?.client)
        .filter((id) => !roles.has(id))
        .map(roleOf)
        .map((role) =>
          lacks(
            `${place}.composites`,
            'role',
            typeof role === 'string' ? role : `${role.client}: ${role.name}`,
          ),
        ),
    ),
    ...placed('users', json.users).flatMap(([place, user]) =>
      ofClients(place, [user.serviceAccountClientId, ...Object.keys(user.clientRoles ?? {})]),
    ),
    ...groupsWithin(placed('groups', json.groups)).flatMap((siblings) =>
      siblings.flatMap(([place, group]) => ofClients(place, Object.keys(group.clientRoles ?? {}))),
    ),
    ...mappings.flatMap(([place, { client, clientScope, clientTemplate }]) => {
      const scope = clientScope ?? (clientTemplate && scopeName(clientTemplate))
      return client !== undefined || scope === undefined || scopes.has(scope)
        ? ofClients(place, [client])
        : lacks(place, 'client scope', scope)
    }),
  ]
}

function incompleteMappers(json: RealmJson): string[] {
  return [...placed('clients', json.clients), ...placed('clientScopes', json.clientScopes)]
    .flatMap(([place, { protocolMappers }]) => placed(`${place}.protocolMappers`, protocolMappers))
    .flatMap(([place, mapper]) =>
      (['name', 'protocol', 'protocolMapper'] as const).flatMap((field) =>
        mapper[field] === undefined ? `${place} lacks its ${field}` : [],
      ),
    )
}
