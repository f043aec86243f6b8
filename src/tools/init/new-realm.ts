// Builds the realm that `realmgate init` prints: what an app's routes and options need, and no more.
import { flatten, roleChoicesOf, rolesOf, type Requirement } from '../../access/requirement.js'
import { ADMIN_SCOPE, WATCH_SCOPE } from '../../keycloak/admin-scopes.js'
import type { CredentialKind } from '../../keycloak/client/options.js'
import type { Realm } from '../../keycloak/realms/realm.js'
import type { Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import {
  BUILT_IN_CLIENTS,
  BUILT_IN_REALM_ROLES,
  BUILT_IN_SCOPES,
  DEFAULT_SCOPES,
  ORGANIZATION_GROUP_MAPPER,
} from '../../realm/model/built-ins.js'
import { toRoleNames, toScopeMappingsJson } from '../../realm/model/role-lists.js'
import { roleIdOf, type RoleId } from '../../realm/model/roles.js'
import { SecretVariables } from '../../realm/file/write.js'
import type { PluginRegistration } from '../../registration.js'
import { AUTHENTICATOR_FOR } from '../check/client-checks.js'
import { requirementsFor } from '../analysis/route-needs.js'
import { stepUpSettings } from './step-up-flow.js'

/**
 * A client that calls the API. A `web` app has a server, an `spa` has none, and a `job` has no
 * user.
 */
export type CallingClient =
  | { readonly type: 'web' | 'spa'; readonly id: string; readonly url: string }
  | { readonly type: 'job'; readonly id: string }

export interface NewRealm {
  readonly json: Json
  readonly secrets: SecretVariables
  /** What the operator still has to do. */
  readonly nextSteps: string[]
}

const USER_EVENT_RETENTION_SECONDS = 3600
/** A start re-checks every token unless an older admin event is saved, and a realm may have few. */
const ADMIN_EVENT_RETENTION_SECONDS = 365 * 24 * 3600
const VIEW_EVENTS = roleIdOf({ client: 'realm-management', name: 'view-events' })

const distinct = <T>(items: readonly T[]): T[] => [...new Set(items)].sort()
const unlessEmpty = <T>(items: T[]): T[] | undefined => (items.length > 0 ? items : undefined)
const mapper = (name: string, protocolMapper: string, config: Json): Json => ({
  name,
  protocol: 'openid-connect',
  protocolMapper,
  config: { ...config, 'access.token.claim': 'true', 'introspection.token.claim': 'true' },
})

/** Without these, a token of Keycloak 26.7 does not show who is impersonating its user. */
const IMPERSONATOR_MAPPERS = [
  ['Impersonator User ID', 'IMPERSONATOR_ID', 'impersonator.id'],
  ['Impersonator Username', 'IMPERSONATOR_USERNAME', 'impersonator.username'],
].map(([name = '', note, claim]) =>
  mapper(name, 'oidc-usersessionmodel-note-mapper', {
    'user.session.note': note,
    'claim.name': claim,
    'jsonType.label': 'String',
  }),
)

export function buildNewRealm(
  name: string,
  registration: PluginRegistration,
  realm: Realm,
  {
    clients: requested,
    secretsFromEnv,
  }: { clients: readonly CallingClient[]; secretsFromEnv: boolean },
): NewRealm {
  const { options } = realm
  const requirements = requirementsFor(registration, realm)
    .flatMap(({ requirements: list }) => list)
    .flatMap(flatten)
  const needs = needsOf(requirements)
  const callers = withBrowserClients(requested, registration)
  const [audience] = toList(options.audience).filter((each) => typeof each === 'string')
  const apiId =
    options.introspection?.clientId ?? (audience?.includes('://') ? undefined : audience)
  const credentialKinds = new Map<string, CredentialKind>(
    [realm.client, ...registration.browserClients.map(({ client }) => client)].flatMap((client) =>
      client ? [[client.label.clientId, client.label.kind]] : [],
    ),
  )
  const hasSecret = (id: string): boolean =>
    (credentialKinds.get(id) ??
      (callers.some((each) => each.id === id && each.type !== 'spa') && 'clientSecret')) ===
    'clientSecret'
  const clientIds = distinct([
    ...callers.map(({ id }) => id),
    ...toList(apiId),
    ...Object.keys(toRoleNames(needs.roles).client),
  ]).filter((id) => !BUILT_IN_CLIENTS.includes(id))
  const secrets = new SecretVariables(secretsFromEnv ? clientIds.filter(hasSecret) : [])

  // Introspection needs the API's own client in the audience too.
  const audiences = distinct([...toList(audience), ...toList(options.introspection?.clientId)])
  const organizationMappers =
    needs.organizationRoles.length > 0
      ? [mapper('organization groups', ORGANIZATION_GROUP_MAPPER, { addGroupRoleMappings: 'true' })]
      : []
  const tokenMappers = [
    ...audiences.map((each) =>
      mapper(`audience ${each}`, 'oidc-audience-mapper', {
        [clientIds.includes(each) ? 'included.client.audience' : 'included.custom.audience']: each,
      }),
    ),
    ...groupMappersFor(needs.groups),
    ...organizationMappers,
  ]
  const organizationScope = needs.usesOrganizations ? ['organization'] : []
  const apiUrl =
    registration.settings.resourceUrl ??
    callers.flatMap((each) => (each.type === 'web' ? each.url : []))[0]

  function clientOf(id: string): Json {
    const caller = callers.find((each) => each.id === id)
    const login = caller && caller.type !== 'job' ? caller : undefined
    const browser = registration.browserClients.find(({ client }) => client.label.clientId === id)
    const isApi = id === apiId
    const sendsLogouts = login && options.logoutClients?.includes(id) === true
    const logoutUrl = sendsLogouts ? (browser ? login.url : apiUrl) : undefined
    return {
      clientId: id,
      publicClient: caller?.type === 'spa',
      clientAuthenticatorType: AUTHENTICATOR_FOR[credentialKinds.get(id) ?? 'clientSecret'],
      secret: secrets.placeholderFor(id),
      standardFlowEnabled: login !== undefined,
      directAccessGrantsEnabled: false,
      serviceAccountsEnabled:
        caller?.type === 'job' ||
        (isApi && (Boolean(options.watch) || needs.permissions.length > 0)),
      fullScopeAllowed: false,
      redirectUris: login && redirectUrisOf(login),
      webOrigins: caller?.type === 'spa' ? [new URL(caller.url).origin] : [],
      adminUrl: logoutUrl && `${logoutUrl}/auth`,
      attributes: {
        ...(login && { 'pkce.code.challenge.method': 'S256', 'post.logout.redirect.uris': '+' }),
        ...(logoutUrl && {
          'backchannel.logout.url': `${logoutUrl}/auth/backchannel-logout`,
          'backchannel.logout.session.required': 'true',
        }),
        ...(browser?.pushedAuthorization === true && {
          'require.pushed.authorization.requests': 'true',
        }),
      },
      defaultClientScopes: DEFAULT_SCOPES,
      optionalClientScopes: distinct([
        ...(caller ? [...needs.scopes, ...toList(browser?.scopes)] : [])
          .filter((scope) => scope !== 'openid' && !DEFAULT_SCOPES.includes(scope))
          .map((scope) => scope.replace(/^organization:.*/, 'organization')),
        ...(caller || isApi ? organizationScope : []),
        ...(isApi && options.watch ? [ADMIN_SCOPE, WATCH_SCOPE] : []),
      ]),
      // The API's own mappers write the token that `tokenFor` gets.
      protocolMappers: unlessEmpty([
        ...(caller ? tokenMappers : isApi ? organizationMappers : []),
        ...(login || (isApi && options.introspection) ? IMPERSONATOR_MAPPERS : []),
      ]),
      ...(isApi &&
        needs.permissions.length > 0 && {
          authorizationServicesEnabled: true,
          authorizationSettings: authorizationFor(needs.permissions),
        }),
    }
  }

  const declared = toRoleNames(distinct([...needs.roles, ...needs.organizationRoles]))
  const toRoles = (names: readonly string[]): Json[] => names.map((each) => ({ name: each }))
  const ownScopes = distinct([
    ...needs.scopes,
    ...registration.browserClients.flatMap(({ scopes }) => scopes),
  ]).filter(
    (scope) =>
      scope !== 'openid' &&
      !scope.startsWith('organization:') &&
      !BUILT_IN_SCOPES.some((builtIn) => builtIn.name === scope),
  )
  const watcher = options.watch ? apiId : undefined
  if (watcher !== undefined) ownScopes.push(WATCH_SCOPE)
  const stepUp = stepUpSettings(distinct(requirements.flatMap(({ acr }) => toList(acr))))
  const json = {
    realm: name,
    enabled: true,
    ...(watcher !== undefined && {
      adminEventsEnabled: true,
      eventsEnabled: true,
      eventsExpiration: USER_EVENT_RETENTION_SECONDS,
    }),
    attributes: {
      ...(watcher !== undefined && {
        adminEventsExpiration: String(ADMIN_EVENT_RETENTION_SECONDS),
      }),
      // Declaring `clientScopes` would otherwise remove the built-in ones.
      ...(ownScopes.length > 0 && { CreateDefaultClientScopes: 'true' }),
      ...stepUp?.attributes,
    },
    ...stepUp?.flows,
    roles: {
      realm: toRoles(declared.realm.filter((role) => !BUILT_IN_REALM_ROLES.includes(role))),
      client: Object.fromEntries(
        Object.entries(declared.client)
          .filter(([id]) => clientIds.includes(id))
          .map(([id, names]) => [id, toRoles(names)]),
      ),
    },
    groups: unlessEmpty(
      groupTreeOf(
        needs.groups.map((group) => (group.startsWith('/') ? group.slice(1).split('/') : [group])),
      ),
    ),
    organizationsEnabled: needs.usesOrganizations || undefined,
    organizations: unlessEmpty(
      needs.aliases.map((alias) => ({
        name: alias,
        alias,
        enabled: true,
        groups: unlessEmpty(
          needs.organizationRoles.map((role) => ({ name: role, realmRoles: [role] })),
        ),
      })),
    ),
    clients: clientIds.map(clientOf),
    clientScopes: unlessEmpty(
      ownScopes.map((scope) => ({
        name: scope,
        protocol: 'openid-connect',
        attributes: { 'include.in.token.scope': 'true' },
      })),
    ),
    ...toScopeMappingsJson([
      ...callers.map(({ id }) => ({ owner: { client: id }, roles: needs.roles })),
      ...(watcher === undefined
        ? []
        : [{ owner: { clientScope: WATCH_SCOPE }, roles: [VIEW_EVENTS] }]),
    ]),
    users: unlessEmpty(
      toList(watcher).map((id) => ({
        username: `service-account-${id}`.toLowerCase(),
        enabled: true,
        serviceAccountClientId: id,
        clientRoles: {
          'realm-management': ['view-events'],
          ...(needs.permissions.length > 0 && { [id]: ['uma_protection'] }),
        },
      })),
    ),
  }
  const loginScopes = distinct([
    ...needs.scopes.filter((scope) => !DEFAULT_SCOPES.includes(scope)),
    ...(needs.usesOrganizations && !needs.scopes.some((scope) => scope.startsWith('organization'))
      ? ['organization:*']
      : []),
  ])
  const nextSteps = [
    loginScopes.length > 0 &&
      `Have each login ask for the scopes "${loginScopes.join(' ')}". Without them, its tokens get 403 on the routes that need one.`,
    needs.organizationRoles.length > 0 &&
      `A member has a role in an organization through a group there. Under Organizations > the organization > Groups, put members into a group that has ${needs.organizationRoles.map(show).join(' or ')}.`,
    needs.roles.length > 0 &&
      'Assign the roles to users, groups and service accounts. Nobody has one yet.',
    needs.permissions.length > 0 &&
      `Add policies and permissions under Clients > ${show(apiId)} > Authorization. Until then, every permission is denied.`,
    stepUp &&
      'A route asks for an acr, so the browser flow "step-up" asks for a one-time code when a login has it in acr_values. A user who has none sets it up then.',
    !secretsFromEnv &&
      clientIds.some(hasSecret) &&
      `Keycloak generates the secrets of ${show(clientIds.filter(hasSecret))}. Copy each from Clients > the client > Credentials.`,
    ...[...credentialKinds].map(
      ([id, kind]) =>
        kind !== 'clientSecret' &&
        `Give ${show(id)} what verifies its ${kind}, under Clients > ${show(id)} > Keys or Credentials.`,
    ),
    options.logoutClients &&
      apiUrl === undefined &&
      "Set the resourceUrl option, or give the login clients the API's back-channel logout URL by hand.",
  ]
  return { json, secrets, nextSteps: nextSteps.filter((step) => typeof step === 'string') }
}

interface Needs {
  readonly roles: RoleId[]
  readonly groups: string[]
  readonly scopes: string[]
  readonly usesOrganizations: boolean
  readonly aliases: string[]
  readonly organizationRoles: string[]
  readonly permissions: NonNullable<Requirement['permissions']>
}

function needsOf(requirements: readonly Requirement[]): Needs {
  const organizations = requirements.flatMap(
    ({ organization, scopes }): ReadonlyArray<NonNullable<Requirement['organization']>> => [
      ...toList(organization),
      ...toList(scopes).flatMap((scope) =>
        toList(/^organization:([^*]+)$/.exec(scope)?.[1]).map((alias) => ({ alias })),
      ),
    ],
  )
  return {
    roles: distinct(requirements.flatMap(rolesOf).map(roleIdOf)),
    groups: distinct(requirements.flatMap(({ anyGroup }) => toList(anyGroup))),
    scopes: distinct(requirements.flatMap(({ scopes }) => toList(scopes))),
    usesOrganizations: organizations.length > 0,
    aliases: distinct(
      organizations.flatMap(({ alias }) => (typeof alias === 'string' ? alias : [])),
    ),
    organizationRoles: distinct(organizations.flatMap(roleChoicesOf)),
    permissions: requirements.flatMap(({ permissions }) => toList(permissions)),
  }
}

/** The browser plugin's client needs no flag. A flag with its id replaces the app's address. */
const withBrowserClients = (
  requested: readonly CallingClient[],
  { browserClients }: PluginRegistration,
): CallingClient[] => [
  ...requested,
  ...browserClients
    .filter(({ client }) => !requested.some(({ id }) => id === client.label.clientId))
    .map(({ client, redirectUri }): CallingClient => ({
      type: 'web',
      id: client.label.clientId,
      url: redirectUri.replace(/\/auth\/callback$/, ''),
    })),
]

/** Exact addresses only. keycloak-js returns to its page, which a browser spells with a final slash. */
function redirectUrisOf({ type, url }: CallingClient & { url: string }): string[] {
  return type === 'web' ? [`${url}/auth/callback`] : distinct([url, `${url}/`])
}

/** A route names a group by its path or by its plain name, and each needs its own mapper. */
const groupMappersFor = (groups: readonly string[]): Json[] =>
  distinct(groups.map((group) => group.startsWith('/'))).map((isPath) =>
    mapper(isPath ? 'group paths' : 'group names', 'oidc-group-membership-mapper', {
      'claim.name': 'groups',
      'full.path': String(isPath),
    }),
  )

const groupTreeOf = (paths: ReadonlyArray<readonly string[]>): Json[] =>
  distinct(paths.flatMap(([name]) => toList(name))).map((name) => ({
    name,
    subGroups: unlessEmpty(
      groupTreeOf(paths.filter(([first]) => first === name).map((path) => path.slice(1))),
    ),
  }))

/** A resource that the request names is created at run time, so only its scopes are declared. */
function authorizationFor(permissions: Needs['permissions']): Json {
  const scopesOf = (list: Needs['permissions']): Json[] =>
    distinct(list.flatMap(({ scope }) => toList(scope))).map((name) => ({ name }))
  const names = distinct(
    permissions.flatMap(({ resource }) => (typeof resource === 'string' ? resource : [])),
  )
  return {
    allowRemoteResourceManagement: true,
    scopes: scopesOf(permissions),
    resources: names.map((name) => ({
      name,
      scopes: scopesOf(permissions.filter(({ resource }) => resource === name)),
    })),
    policies: [],
  }
}
