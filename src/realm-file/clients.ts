import { toList } from '../lib/list.js'
import { BUILT_IN_CLIENTS } from './built-ins.js'
import type { ClientJson, ClientScopeJson, MapperJson, RealmJson } from './representation.js'
import { expand, grantedIds, roleOf, type RoleGraph, type RoleId } from './roles.js'
import { scopeName, Scopes } from './scopes.js'

export interface ClientScope {
  readonly name: string
  readonly listedInToken: boolean
  readonly mappers: readonly MapperJson[]
  /** Its role scope mappings, expanded. If there are any, it applies only to users with one of them. */
  readonly roles: ReadonlySet<RoleId>
}

export interface Client {
  readonly id: string
  readonly json: ClientJson
  /** With the defaults that Keycloak applies on import. */
  readonly flows: {
    readonly code: boolean
    readonly implicit: boolean
    readonly password: boolean
    readonly serviceAccount: boolean
  }
  readonly signsUsersIn: boolean
  readonly lightweight: boolean
  /** Its own, beside those of its scopes. */
  readonly mappers: readonly MapperJson[]
  readonly webOrigins: readonly string[] | undefined
  readonly defaultScopes: readonly ClientScope[]
  readonly optionalScopes: readonly ClientScope[]
  /** The roles that it lets into tokens, expanded; `undefined` with "Full scope allowed". */
  readonly roles: ReadonlySet<RoleId> | undefined
}

const OTHER_SIGN_INS = [
  'oauth2.device.authorization.grant.enabled',
  'oidc.ciba.grant.enabled',
  'standard.token.exchange.enabled',
]

/** The realm's own OpenID Connect clients that can be issued tokens. */
export function buildClients(json: RealmJson, graph: RoleGraph): Client[] {
  const mapped = scopeMappingsOf(json)
  const realmScopes = new Scopes(json)
  const toScope = ({ name, attributes, protocolMappers }: ClientScopeJson): ClientScope => ({
    name,
    listedInToken: (attributes?.['include.in.token.scope'] ?? 'true').toLowerCase() === 'true',
    mappers: toList(protocolMappers).filter(isOpenId),
    roles: expand(graph, mapped.get(`scope ${name}`) ?? []),
  })
  const scopes = new Map([...realmScopes.all].map(([name, scope]) => [name, toScope(scope)]))
  const served = new Set(toList(json.users).map((user) => user.serviceAccountClientId))
  for (const id of graph.keys()) {
    const role = roleOf(id)
    // A client's own roles need no mapping.
    if (typeof role !== 'string') append(mapped, `client ${role.client}`, [id])
  }

  return (json.clients ?? [])
    .filter(
      (client) =>
        isOpenId(client) &&
        client.enabled !== false &&
        client.bearerOnly !== true &&
        !BUILT_IN_CLIENTS.includes(client.clientId),
    )
    .sort((one, other) => (one.clientId < other.clientId ? -1 : 1))
    .map((client) => {
      const flows = {
        code: client.standardFlowEnabled ?? true,
        implicit: client.implicitFlowEnabled ?? false,
        password: client.directAccessGrantsEnabled ?? false,
        serviceAccount:
          (client.serviceAccountsEnabled === true ||
            (client.authorizationServicesEnabled === true && !served.has(client.clientId))) &&
          client.publicClient !== true,
      }
      const own = [...realmScopes.of(client, flows.serviceAccount && !served.has(client.clientId))]
      const scopesThat = (areDefault: boolean): ClientScope[] =>
        own.flatMap(([name, isDefault]) =>
          isDefault === areDefault ? (scopes.get(name) ?? []) : [],
        )
      return {
        id: client.clientId,
        json: client,
        flows,
        signsUsersIn:
          flows.code ||
          flows.implicit ||
          flows.password ||
          OTHER_SIGN_INS.some((name) => client.attributes?.[name] === 'true'),
        lightweight: client.attributes?.['client.use.lightweight.access.token.enabled'] === 'true',
        mappers: toList(client.protocolMappers).filter(isOpenId),
        webOrigins: webOriginsOf(client),
        defaultScopes: scopesThat(true),
        optionalScopes: scopesThat(false),
        roles:
          (client.fullScopeAllowed ?? client.consentRequired !== true)
            ? undefined
            : expand(graph, mapped.get(`client ${client.clientId}`) ?? []),
      }
    })
}

/** All that can apply to its tokens. */
export const mappersOf = ({ defaultScopes, optionalScopes, mappers }: Client): MapperJson[] => [
  ...[...defaultScopes, ...optionalScopes].flatMap((scope) => scope.mappers),
  ...mappers,
]

const isOpenId = ({ protocol = 'openid-connect' }: { protocol?: string }): boolean =>
  protocol === 'openid-connect'

/** A client that lists none gets those of its redirect URIs, as it does for `+`. */
function webOriginsOf({
  webOrigins,
  redirectUris = [],
  rootUrl = '',
}: ClientJson): string[] | undefined {
  const originsOf = (uris: readonly string[]): string[] =>
    uris.flatMap((uri) => /^https?:\/\/[^/]*/.exec(uri)?.[0] ?? [])
  const listed = webOrigins?.filter((origin) => origin.trim() !== '') ?? originsOf(redirectUris)
  const resolved = redirectUris.map((uri) => (uri.startsWith('/') ? rootUrl + uri : uri))
  return listed.length === 0
    ? undefined
    : [...new Set(listed.flatMap((origin) => (origin === '+' ? originsOf(resolved) : origin)))]
}

function append(mapped: Map<string, RoleId[]>, key: string, ids: readonly RoleId[]): void {
  const list = mapped.get(key) ?? []
  for (const id of ids) list.push(id)
  mapped.set(key, list)
}

/** By `client <id>` or `scope <name>`. */
function scopeMappingsOf(json: RealmJson): Map<string, RoleId[]> {
  const mapped = new Map<string, RoleId[]>(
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
    client === undefined ? `scope ${clientScope ?? scopeName(clientTemplate)}` : `client ${client}`
  for (const mapping of json.scopeMappings ?? [])
    append(mapped, keyOf(mapping), grantedIds(mapping.roles))
  for (const [owner, mappings = []] of Object.entries(json.clientScopeMappings ?? {})) {
    for (const mapping of mappings)
      append(mapped, keyOf(mapping), grantedIds([], { [owner]: mapping.roles }))
  }
  return mapped
}
