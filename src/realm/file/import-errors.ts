// Finds the errors that make Keycloak reject a realm file, other than unknown fields. Each message
// includes the path of the error in the file.
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import { authorizationErrors } from '../model/authorization.js'
import { FLOW_BINDINGS, type FlowBinding } from '../model/flows.js'
import { passwordErrors } from './password-policy.js'
import type { RealmFile } from './read.js'
import { BUILT_IN_CLIENTS, BUILT_IN_SCOPES } from '../model/built-ins.js'
import type { GroupJson, RealmJson } from '../model/representation.js'
import { declaredRoles, roleIdsOf, roleOf } from '../model/roles.js'
import { keepsBuiltInScopes, normalizeScopeName, RealmScopes } from '../model/client-scopes.js'

/** The size of most text columns in Keycloak's database. */
const MAX_TEXT_LENGTH = 255

/** Items paired with their paths in the file, such as `clients[0]`. */
type WithPaths<T> = Array<[path: string, item: T]>

const withPaths = <T>(path: string, items: readonly T[] = []): WithPaths<T> =>
  items.map((item, index) => [`${path}[${index}]`, item])

const withPathsByKey = <T>(path: string, map: Record<string, T[] | undefined> = {}): WithPaths<T> =>
  Object.entries(map).flatMap(([key, items]) => withPaths(`${path}.${key}`, items))

/** Returns a list for each set of sibling groups, at every depth. */
const siblingGroupLists = (siblings: WithPaths<GroupJson>): Array<WithPaths<GroupJson>> => [
  siblings,
  ...siblings.flatMap(([path, { subGroups }]) =>
    siblingGroupLists(withPaths(`${path}.subGroups`, subGroups)),
  ),
]

/**
 * Returns a message for each item that repeats the value of an earlier item. Empty values are
 * skipped.
 */
function findDuplicates<T>(
  items: WithPaths<T>,
  fieldLabel: string,
  valueOf: (item: T) => string | undefined,
): string[] {
  const firstPaths = new Map<string, string>()
  return items.flatMap(([path, item]) => {
    const value = valueOf(item)
    if (!value) return []
    const firstPath = firstPaths.get(value)
    if (firstPath === undefined) firstPaths.set(value, path)
    return firstPath === undefined
      ? []
      : `${path} has the same ${fieldLabel} as ${firstPath}: ${show(value)}`
  })
}

export const findImportErrors = (json: RealmFile): string[] => [
  ...duplicateErrors(json),
  ...unresolvedReferenceErrors(json),
  ...incompleteMapperErrors(json),
  ...passwordErrors(json),
  ...authorizationErrors(json),
  ...lengthErrors(json),
  ...flowErrors(json),
  ...organizationErrors(json),
]

function duplicateErrors(json: RealmFile): string[] {
  const users = withPaths('users', json.users)
  const scopes = withPaths('clientScopes', json.clientScopes)
  // Keycloak creates these built-in scopes before it imports the file's scopes, so their names are
  // taken. If the file declares the role `offline_access`, the scope of that name is not yet
  // created.
  const builtInScopes = BUILT_IN_SCOPES.filter(
    ({ name }) =>
      keepsBuiltInScopes(json) &&
      json.isForConfigCli !== true &&
      (name !== 'offline_access' || !json.roles?.realm?.some((role) => role.name === name)),
  )
  // Names must be unique within each of these lists.
  const namespaces: Array<WithPaths<{ name?: string }>> = [
    withPaths('roles.realm', json.roles?.realm),
    ...Object.entries(json.roles?.client ?? {}).map(([client, roles]) =>
      withPaths(`roles.client.${client}`, roles),
    ),
    ...siblingGroupLists(withPaths('groups', json.groups)),
    [
      ...builtInScopes.map((scope): WithPaths<{ name: string }>[number] => [
        'a scope that Keycloak makes',
        scope,
      ]),
      ...scopes,
    ],
    ...[...withPaths('clients', json.clients), ...scopes].map(([path, { protocolMappers }]) =>
      withPaths(`${path}.protocolMappers`, protocolMappers),
    ),
  ]
  return [
    ...findDuplicates(users, 'username (ignoring case)', ({ username }) => username.toLowerCase()),
    ...(json.duplicateEmailsAllowed === true
      ? []
      : findDuplicates(users, 'email (ignoring case)', ({ email }) => email?.toLowerCase())),
    ...findDuplicates(users, 'id', ({ id }) => id),
    ...findDuplicates(withPaths('clients', json.clients), 'clientId', ({ clientId }) => clientId),
    ...namespaces.flatMap((items) => findDuplicates(items, 'name', ({ name }) => name)),
  ]
}

/**
 * Finds references to clients, client scopes and composite roles that do not exist. A role that is
 * only granted or mapped is not an error, because Keycloak creates it.
 */
function unresolvedReferenceErrors(json: RealmJson): string[] {
  const clientIds = new Set([
    ...BUILT_IN_CLIENTS,
    ...toList(json.clients).map(({ clientId }) => clientId),
  ])
  const scopes = new RealmScopes(json).beforeMigrations
  const roles = declaredRoles(json)
  const missingError = (path: string, kind: string, name: string): string =>
    `${path} names the ${kind} ${show(name)}, which the realm lacks`
  const missingClientErrors = (path: string, names: ReadonlyArray<string | undefined>): string[] =>
    names.flatMap((name) =>
      name === undefined || clientIds.has(name) ? [] : missingError(path, 'client', name),
    )
  const scopeMappings = [
    ...withPaths('scopeMappings', json.scopeMappings),
    ...withPathsByKey('clientScopeMappings', json.clientScopeMappings),
  ]
  return [
    ...missingClientErrors('roles.client', Object.keys(json.roles?.client ?? {})),
    ...missingClientErrors('clientScopeMappings', Object.keys(json.clientScopeMappings ?? {})),
    ...[
      ...withPaths('roles.realm', json.roles?.realm),
      ...withPathsByKey('roles.client', json.roles?.client),
    ].flatMap(([path, { composites }]) =>
      roleIdsOf(composites?.realm, composites?.client)
        .filter((id) => !roles.has(id))
        .map(roleOf)
        .map((role) =>
          missingError(
            `${path}.composites`,
            'role',
            typeof role === 'string' ? role : `${role.client}: ${role.name}`,
          ),
        ),
    ),
    ...withPaths('users', json.users).flatMap(([path, user]) =>
      missingClientErrors(path, [
        user.serviceAccountClientId,
        ...Object.keys(user.clientRoles ?? {}),
      ]),
    ),
    ...siblingGroupLists(withPaths('groups', json.groups)).flatMap((siblings) =>
      siblings.flatMap(([path, group]) =>
        missingClientErrors(path, Object.keys(group.clientRoles ?? {})),
      ),
    ),
    ...scopeMappings.flatMap(([path, { client, clientScope, clientTemplate }]) => {
      // A scope mapping belongs to a client or, if it names none, to a client scope.
      const scope = clientScope ?? (clientTemplate && normalizeScopeName(clientTemplate))
      return client !== undefined || scope === undefined || scopes.has(scope)
        ? missingClientErrors(path, [client])
        : missingError(path, 'client scope', scope)
    }),
  ]
}

function incompleteMapperErrors(json: RealmJson): string[] {
  return [...withPaths('clients', json.clients), ...withPaths('clientScopes', json.clientScopes)]
    .flatMap(([path, { protocolMappers }]) => withPaths(`${path}.protocolMappers`, protocolMappers))
    .flatMap(([path, mapper]) =>
      (['name', 'protocol', 'protocolMapper'] as const).flatMap((field) =>
        mapper[field] === undefined ? `${path} lacks its ${field}` : [],
      ),
    )
}

function lengthErrors(json: RealmJson): string[] {
  const check = <T>(items: WithPaths<T>, fields: ReadonlyArray<keyof T & string>): string[] =>
    items.flatMap(([path, item]) =>
      fields
        .filter((field) => typeof item[field] === 'string' && item[field].length > MAX_TEXT_LENGTH)
        .map((field) => `${path}.${field} is longer than ${MAX_TEXT_LENGTH} characters`),
    )
  const roles = [
    ...withPaths('roles.realm', json.roles?.realm),
    ...withPathsByKey('roles.client', json.roles?.client),
  ]
  return [
    ...check(roles, ['name', 'description']),
    ...check(withPaths('clients', json.clients), ['clientId', 'description', 'secret']),
    ...check(withPaths('users', json.users), ['username', 'email', 'firstName', 'lastName']),
    ...check(siblingGroupLists(withPaths('groups', json.groups)).flat(), ['name']),
  ]
}

/** A file must declare each flow and config that it names, unless that is a built-in flow. */
function flowErrors(json: RealmJson): string[] {
  const flows = withPaths('authenticationFlows', json.authenticationFlows)
  const aliases = flows.map(([, { alias }]) => alias)
  const bindable = [...aliases, ...Object.values(FLOW_BINDINGS)]
  const check = (
    path: string,
    kind: string,
    name: string | undefined,
    known: readonly unknown[],
  ): string[] =>
    name && !known.includes(name)
      ? [`${path} names the ${kind} ${show(name)}, which the realm lacks`]
      : []
  return [
    ...flows.flatMap(([path, { authenticationExecutions }]) =>
      toList(authenticationExecutions).flatMap(({ flowAlias, authenticatorConfig }) => [
        ...check(path, 'flow', flowAlias, aliases),
        ...check(
          path,
          'config',
          authenticatorConfig,
          toList(json.authenticatorConfig).map(({ alias }) => alias),
        ),
      ]),
    ),
    ...(Object.keys(FLOW_BINDINGS) as FlowBinding[]).flatMap((binding) =>
      check(binding, 'flow', json[binding], bindable),
    ),
    ...withPaths('identityProviders', json.identityProviders).flatMap(([path, provider]) =>
      [provider.firstBrokerLoginFlowAlias, provider.postBrokerLoginFlowAlias].flatMap((alias) =>
        check(path, 'flow', alias, bindable),
      ),
    ),
    ...withPaths('clients', json.clients).flatMap(
      ([path, { authenticationFlowBindingOverrides: ids = {} }]) =>
        Object.values(ids).flatMap((id) =>
          check(
            path,
            'flow id',
            id,
            flows.map(([, flow]) => flow.id),
          ),
        ),
    ),
  ]
}

function organizationErrors(json: RealmJson): string[] {
  const organizations = withPaths(
    'organizations',
    json.organizationsEnabled === true ? json.organizations : [],
  )
  const usernames = new Set(toList(json.users).map(({ username }) => username.toLowerCase()))
  return [
    ...findDuplicates(organizations, 'name', ({ name }) => name),
    ...findDuplicates(organizations, 'alias', ({ alias }) => alias),
    ...organizations.flatMap(([path, { members }]) =>
      toList(members)
        .filter(({ username }) => username !== undefined && !usernames.has(username.toLowerCase()))
        .map(({ username }) => `${path} names the user ${show(username)}, which the realm lacks`),
    ),
  ]
}
