// Models a realm's clients and their client scopes. A role scope mapping is Keycloak's setting that
// lets a role appear in the tokens of a client or a client scope.
import { toList } from '../../lib/list.js'
import { ADMIN_PERMISSIONS_CLIENT, BUILT_IN_CLIENTS } from './built-ins.js'
import type { ClientJson, ClientScopeJson, MapperJson, RealmJson } from './representation.js'
import { expandComposites, grantedRoleIds, roleOf, type RoleGraph, type RoleId } from './roles.js'
import { normalizeScopeName, RealmScopes, type AssignedType } from './client-scopes.js'

export interface ClientScope {
  readonly name: string
  /** Whether the scope's name appears in the token's `scope` claim. */
  readonly listedInToken: boolean
  readonly mappers: readonly MapperJson[]
  /**
   * The scope's role scope mappings, with composites expanded. If there are any, the scope applies
   * only to users who have at least one of these roles.
   */
  readonly rolesInScope: ReadonlySet<RoleId>
}

export interface Client {
  /** The `clientId`, not Keycloak's internal id. */
  readonly id: string
  readonly json: ClientJson
  /** The enabled OAuth flows, after the defaults that Keycloak applies on import. */
  readonly flows: {
    readonly code: boolean
    readonly implicit: boolean
    readonly password: boolean
    readonly serviceAccount: boolean
  }
  /** Whether the client can get tokens for users, as opposed to only for its service account. */
  readonly signsUsersIn: boolean
  /** Whether the client gets lightweight access tokens, from which Keycloak omits most claims. */
  readonly usesLightweightTokens: boolean
  /** The client's dedicated mappers. Its client scopes add more. */
  readonly mappers: readonly MapperJson[]
  /** The value of the `allowed-origins` claim, or `undefined` if tokens have no such claim. */
  readonly webOrigins: readonly string[] | undefined
  readonly defaultScopes: readonly ClientScope[]
  readonly optionalScopes: readonly ClientScope[]
  /**
   * The roles that may appear in the client's tokens, with composites expanded. The client's scopes
   * may add more roles. `undefined` means that "Full scope allowed" is on, so every role may
   * appear.
   */
  readonly rolesInScope: ReadonlySet<RoleId> | undefined
}

/** The client attributes that enable a grant for users, other than the grants in `flows`. */
export const OTHER_USER_GRANTS = {
  'oauth2.device.authorization.grant.enabled': 'OAuth 2.0 Device Authorization Grant',
  'oauth2.jwt.authorization.grant.enabled': 'JWT Authorization Grant',
  'oidc.ciba.grant.enabled': 'OIDC CIBA Grant',
  'standard.token.exchange.enabled': 'Standard Token Exchange',
}

/** A built-in client counts as changed once its tokens could be accepted by an API. */
export const isUnchangedBuiltIn = ({
  clientId,
  protocolMappers,
  attributes,
}: ClientJson): boolean =>
  BUILT_IN_CLIENTS.includes(clientId) &&
  !toList(protocolMappers).some(
    ({ protocolMapper }) => protocolMapper === 'oidc-audience-mapper',
  ) &&
  !(
    clientId === 'admin-cli' &&
    attributes?.['client.use.lightweight.access.token.enabled'] === 'false'
  )

/** Returns the OpenID Connect clients that can be issued tokens. */
export function buildClients(json: RealmJson, roleGraph: RoleGraph): Client[] {
  const scopeMappings = scopeMappingsOf(json)
  const realmScopes = new RealmScopes(json)
  const toScope = ({ name, attributes, protocolMappers }: ClientScopeJson): ClientScope => ({
    name,
    listedInToken: (attributes?.['include.in.token.scope'] ?? 'true').toLowerCase() === 'true',
    mappers: toList(protocolMappers).filter(isOpenId),
    rolesInScope: expandComposites(roleGraph, scopeMappings.get(`scope ${name}`) ?? []),
  })
  const scopes = new Map([...realmScopes.all].map(([name, scope]) => [name, toScope(scope)]))
  const clientsWithDeclaredAccount = new Set(
    toList(json.users).map((user) => user.serviceAccountClientId),
  )
  for (const id of roleGraph.keys()) {
    const role = roleOf(id)
    // A client's own roles may appear in its tokens without a scope mapping.
    if (typeof role !== 'string') appendRoles(scopeMappings, `client ${role.client}`, [id])
  }

  return (json.clients ?? [])
    .filter(
      (client) =>
        isOpenId(client) &&
        client.enabled !== false &&
        client.bearerOnly !== true &&
        client.clientId !== ADMIN_PERMISSIONS_CLIENT &&
        !isUnchangedBuiltIn(client),
    )
    .sort((a, b) => (a.clientId < b.clientId ? -1 : 1))
    .map((client) => {
      const flows = {
        code: client.standardFlowEnabled ?? true,
        implicit: client.implicitFlowEnabled ?? false,
        password: client.directAccessGrantsEnabled ?? false,
        // Authorization services enable the service account too, unless the file declares the
        // account's user.
        serviceAccount:
          (client.serviceAccountsEnabled === true ||
            (client.authorizationServicesEnabled === true &&
              !clientsWithDeclaredAccount.has(client.clientId))) &&
          client.publicClient !== true,
      }
      const getsServiceAccount =
        flows.serviceAccount && !clientsWithDeclaredAccount.has(client.clientId)
      const assignedScopes = [...realmScopes.assignedTo(client, getsServiceAccount)]
      const selectScopes = (wantedType: AssignedType): ClientScope[] =>
        assignedScopes.flatMap(([name, type]) =>
          type === wantedType ? (scopes.get(name) ?? []) : [],
        )
      // If the file omits "Full scope allowed", it is on unless the client requires consent.
      const isFullScopeAllowed = client.fullScopeAllowed ?? client.consentRequired !== true
      return {
        id: client.clientId,
        json: client,
        flows,
        signsUsersIn:
          flows.code ||
          flows.implicit ||
          flows.password ||
          Object.keys(OTHER_USER_GRANTS).some((name) => client.attributes?.[name] === 'true'),
        usesLightweightTokens:
          client.attributes?.['client.use.lightweight.access.token.enabled'] === 'true',
        mappers: toList(client.protocolMappers).filter(isOpenId),
        webOrigins: webOriginsOf(client),
        defaultScopes: selectScopes('default'),
        optionalScopes: selectScopes('optional'),
        rolesInScope: isFullScopeAllowed
          ? undefined
          : expandComposites(roleGraph, scopeMappings.get(`client ${client.clientId}`) ?? []),
      }
    })
}

/**
 * Returns every mapper that can apply to the client's tokens, including those of optional scopes.
 */
export const mappersOf = ({ defaultScopes, optionalScopes, mappers }: Client): MapperJson[] => [
  ...[...defaultScopes, ...optionalScopes].flatMap((scope) => scope.mappers),
  ...mappers,
]

/** Whether the client's role scope mappings let the role into a token, with any of its scopes. */
export const mayCarry = (
  { rolesInScope, defaultScopes, optionalScopes }: Client,
  role: RoleId,
): boolean =>
  rolesInScope?.has(role) !== false ||
  [...defaultScopes, ...optionalScopes].some((scope) => scope.rolesInScope.has(role))

const isOpenId = ({ protocol = 'openid-connect' }: { protocol?: string }): boolean =>
  protocol === 'openid-connect'

/**
 * Returns the client's allowed origins. The entry `+` stands for the origins of the redirect URIs.
 * Keycloak also uses those origins if `webOrigins` is missing.
 */
function webOriginsOf({
  webOrigins,
  redirectUris = [],
  rootUrl = '',
}: ClientJson): string[] | undefined {
  const originsOf = (uris: readonly string[]): string[] =>
    uris.flatMap((uri) => /^https?:\/\/[^/]*/.exec(uri)?.[0] ?? [])
  const origins = webOrigins?.filter((origin) => origin.trim() !== '') ?? originsOf(redirectUris)
  const absoluteUris = redirectUris.map((uri) => (uri.startsWith('/') ? rootUrl + uri : uri))
  return origins.length === 0
    ? undefined
    : [...new Set(origins.flatMap((origin) => (origin === '+' ? originsOf(absoluteUris) : origin)))]
}

function appendRoles(
  scopeMappings: Map<string, RoleId[]>,
  key: string,
  ids: readonly RoleId[],
): void {
  const list = scopeMappings.get(key) ?? []
  for (const id of ids) list.push(id)
  scopeMappings.set(key, list)
}

/** Returns the roles of the role scope mappings, keyed by `client <id>` or `scope <name>`. */
function scopeMappingsOf(json: RealmJson): Map<string, RoleId[]> {
  // If Keycloak creates the `offline_access` scope, it maps the `offline_access` role to that
  // scope.
  const scopeMappings = new Map<string, RoleId[]>(
    json.clientScopes?.some(({ name }) => name === 'offline_access') === true
      ? []
      : [['scope offline_access', ['offline_access']]],
  )
  const keyOf = ({
    client,
    clientScope,
    clientTemplate = '',
  }: {
    client?: string
    clientScope?: string
    clientTemplate?: string
  }): string =>
    client === undefined
      ? `scope ${clientScope ?? normalizeScopeName(clientTemplate)}`
      : `client ${client}`
  for (const mapping of json.scopeMappings ?? []) {
    appendRoles(scopeMappings, keyOf(mapping), grantedRoleIds(mapping.roles))
  }
  for (const [roleClientId, mappings = []] of Object.entries(json.clientScopeMappings ?? {})) {
    for (const mapping of mappings) {
      appendRoles(
        scopeMappings,
        keyOf(mapping),
        grantedRoleIds([], { [roleClientId]: mapping.roles }),
      )
    }
  }
  return scopeMappings
}
