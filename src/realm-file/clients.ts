import { BUILT_IN_CLIENTS, BUILT_IN_SCOPES, DEFAULT_SCOPES, OPTIONAL_SCOPES } from './built-ins.js'
import type { ClientJson, ClientScopeJson, MapperJson, RealmJson } from './representation.js'
import { expand, idsOf, roleOf, type RoleGraph, type RoleId } from './roles.js'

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
  readonly flows: { readonly code: boolean; readonly implicit: boolean; readonly password: boolean; readonly serviceAccount: boolean }
  readonly signsUsersIn: boolean
  readonly lightweight: boolean
  readonly defaultScopes: readonly ClientScope[]
  readonly optionalScopes: readonly ClientScope[]
  /** The roles that it lets into tokens, expanded; `undefined` with "Full scope allowed". */
  readonly roles: ReadonlySet<RoleId> | undefined
}

/** The first version whose `sub` claim comes from the `basic` scope. Older exports are given that scope on import. */
const BASIC_SCOPE_SINCE = 25
const OTHER_SIGN_INS = ['oauth2.device.authorization.grant.enabled', 'oidc.ciba.grant.enabled', 'standard.token.exchange.enabled']

/** The realm's own OpenID Connect clients that can be issued tokens. */
export function buildClients(json: RealmJson, graph: RoleGraph): Client[] {
  const mapped = scopeMappingsOf(json)
  // Declaring `clientScopes` removes the built-in ones.
  const keepsBuiltIns = json.clientScopes === undefined || json.attributes?.CreateDefaultClientScopes === 'true'
  const gainsBasic =
    Number.parseInt(json.keycloakVersion ?? '') < BASIC_SCOPE_SINCE && !json.clientScopes?.some(({ name }) => name === 'basic')
  const builtIns = BUILT_IN_SCOPES.filter(({ name }) => keepsBuiltIns || (gainsBasic && name === 'basic'))
  const toScope = ({ name, attributes, protocolMappers = [] }: ClientScopeJson): [string, ClientScope] => [
    name,
    {
      name,
      listedInToken: attributes?.['include.in.token.scope'] !== 'false',
      mappers: protocolMappers,
      roles: expand(graph, mapped.get(`scope ${name}`) ?? []),
    },
  ]
  const scopes = new Map([...builtIns, ...(json.clientScopes ?? [])].filter(isOpenId).map(toScope))
  const named = (names: readonly string[]): ClientScope[] => [...new Set(names)].flatMap((name) => scopes.get(name) ?? [])
  const realmDefaults = [...(keepsBuiltIns ? DEFAULT_SCOPES : []), ...(json.defaultDefaultClientScopes ?? [])]
  const realmOptionals = [...(keepsBuiltIns ? OPTIONAL_SCOPES : []), ...(json.defaultOptionalClientScopes ?? [])]
  for (const id of graph.keys()) {
    const role = roleOf(id)
    // A client's own roles need no mapping.
    if (typeof role !== 'string') append(mapped, `client ${role.client}`, [id])
  }

  return (json.clients ?? [])
    .filter(
      (client) => isOpenId(client) && client.enabled !== false && client.bearerOnly !== true && !BUILT_IN_CLIENTS.includes(client.clientId),
    )
    .sort((one, other) => (one.clientId < other.clientId ? -1 : 1))
    .map((client) => {
      // A client that names either list gets none of the realm's.
      const choosesScopes = client.defaultClientScopes !== undefined || client.optionalClientScopes !== undefined
      const flows = {
        code: client.standardFlowEnabled ?? true,
        implicit: client.implicitFlowEnabled ?? false,
        password: client.directAccessGrantsEnabled ?? false,
        serviceAccount: client.serviceAccountsEnabled === true && client.publicClient !== true,
      }
      return {
        id: client.clientId,
        json: client,
        flows,
        signsUsersIn: flows.code || flows.implicit || flows.password || OTHER_SIGN_INS.some((name) => client.attributes?.[name] === 'true'),
        lightweight: client.attributes?.['client.use.lightweight.access.token.enabled'] === 'true',
        defaultScopes: named([...(choosesScopes ? (client.defaultClientScopes ?? []) : realmDefaults), ...(gainsBasic ? ['basic'] : [])]),
        optionalScopes: named(choosesScopes ? (client.optionalClientScopes ?? []) : realmOptionals),
        roles:
          (client.fullScopeAllowed ?? client.consentRequired !== true)
            ? undefined
            : expand(graph, mapped.get(`client ${client.clientId}`) ?? []),
      }
    })
}

/** All that can apply to its tokens. */
export const mappersOf = ({ defaultScopes, optionalScopes, json }: Client): MapperJson[] => [
  ...[...defaultScopes, ...optionalScopes].flatMap((scope) => scope.mappers),
  ...(json.protocolMappers ?? []),
]

const isOpenId = ({ protocol = 'openid-connect' }: { protocol?: string }): boolean => protocol === 'openid-connect'

function append(mapped: Map<string, RoleId[]>, key: string, ids: readonly RoleId[]): void {
  const list = mapped.get(key) ?? []
  for (const id of ids) list.push(id)
  mapped.set(key, list)
}

/** By `client <id>` or `scope <name>`. */
function scopeMappingsOf(json: RealmJson): Map<string, RoleId[]> {
  const mapped = new Map<string, RoleId[]>([['scope offline_access', ['offline_access']]])
  const keyOf = ({ client, clientScope }: { client?: string; clientScope?: string }): string =>
    client === undefined ? `scope ${clientScope}` : `client ${client}`
  for (const mapping of json.scopeMappings ?? []) append(mapped, keyOf(mapping), idsOf(mapping.roles))
  for (const [owner, mappings = []] of Object.entries(json.clientScopeMappings ?? {})) {
    for (const mapping of mappings) append(mapped, keyOf(mapping), idsOf([], { [owner]: mapping.roles }))
  }
  return mapped
}
