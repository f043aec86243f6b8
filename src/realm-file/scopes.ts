// Which client scopes a realm has after its import, and which of them each client gets.
import { toList } from '../lib/list.js'
import { BUILT_IN_SCOPES, DEFAULT_SCOPES, OPTIONAL_SCOPES } from './built-ins.js'
import { versionOf } from './legacy.js'
import type { ClientJson, ClientScopeJson, RealmJson } from './representation.js'

interface Migration {
  /** It runs for an export of an older version than this. */
  readonly version: number
  readonly scope: string
  readonly isDefault: boolean
  /** Whether clients get it only if the migration had to make it. */
  readonly onlyIfNew?: true
}

const MIGRATIONS: readonly Migration[] = [
  { version: 406, scope: 'roles', isDefault: true },
  { version: 406, scope: 'web-origins', isDefault: true },
  { version: 600, scope: 'microprofile-jwt', isDefault: false },
  { version: 1800, scope: 'acr', isDefault: true, onlyIfNew: true },
  { version: 2500, scope: 'basic', isDefault: true, onlyIfNew: true },
]

/** As Keycloak stores it. */
export const scopeName = (name: string): string => name.replaceAll(' ', '_')

/** Declaring `clientScopes` removes the built-in ones. */
export const keepsBuiltInScopes = ({ clientScopes, attributes }: RealmJson): boolean =>
  clientScopes === undefined || attributes?.CreateDefaultClientScopes?.toLowerCase() === 'true'

export class Scopes {
  /** By name. */
  readonly all: ReadonlyMap<string, ClientScopeJson>
  /** Those that the file's clients and mappings can name: a migration comes after them. */
  readonly beforeMigrations: ReadonlyMap<string, ClientScopeJson>
  /** Whether each is a default one, for a client that names none. */
  readonly #ofRealm = new Map<string, boolean>()
  readonly #clients: readonly ClientJson[]
  readonly #migrations: readonly Migration[]

  constructor(json: RealmJson) {
    this.#clients = toList(json.clients)
    const declared = new Map(
      toList(json.clientScopes).map((scope) => [
        scopeName(scope.name),
        { ...scope, name: scopeName(scope.name) },
      ]),
    )
    const made = BUILT_IN_SCOPES.filter(
      ({ name }) => !declared.has(name) && (keepsBuiltInScopes(json) || name === 'offline_access'),
    )
    this.beforeMigrations = new Map([
      ...made.map((scope) => [scope.name, scope] as const),
      ...declared,
    ])
    for (const { name } of made)
      if ([...DEFAULT_SCOPES, ...OPTIONAL_SCOPES].includes(name))
        this.#ofRealm.set(name, DEFAULT_SCOPES.includes(name))
    for (const name of toList(json.defaultOptionalClientScopes))
      if (declared.has(name)) this.#ofRealm.set(name, false)
    for (const name of toList(json.defaultDefaultClientScopes))
      if (declared.has(name)) this.#ofRealm.set(name, true)

    const version = versionOf(json.keycloakVersion) ?? Infinity
    this.#migrations = MIGRATIONS.filter(
      (each) =>
        version < each.version && !(each.onlyIfNew && this.beforeMigrations.has(each.scope)),
    )
    const added = BUILT_IN_SCOPES.filter(({ name }) =>
      this.#migrations.some(({ scope }) => scope === name),
    )
    this.all = new Map([
      ...added.map((scope) => [scope.name, scope] as const),
      ...this.beforeMigrations,
    ])
  }

  /** By name, whether each is a default one. `getsServiceAccount` if Keycloak makes that account itself. */
  of(client: ClientJson, getsServiceAccount: boolean): Map<string, boolean> {
    const { defaultClientScopes, optionalClientScopes, clientTemplate } = client
    // A client that names either list gets none of the realm's.
    const chooses = defaultClientScopes !== undefined || optionalClientScopes !== undefined
    const named = chooses
      ? [
          ...toList(optionalClientScopes).map((name) => [name, false] as const),
          ...toList(defaultClientScopes).map((name) => [name, true] as const),
        ]
      : [
          ...toList(clientTemplate).map((name) => [scopeName(name), true] as const),
          ...[...this.#ofRealm].filter(([name]) => this.#hasProtocolBy(client, name)),
        ]
    const scopes = new Map(
      [...named, ...(getsServiceAccount ? [['service_account', true] as const] : [])].filter(
        ([name]) => this.beforeMigrations.has(name),
      ),
    )
    for (const { scope, isDefault } of this.#migrations)
      if (!scopes.has(scope)) scopes.set(scope, isDefault)
    return new Map(
      [...scopes].filter(
        ([name]) => (this.all.get(name)?.protocol ?? 'openid-connect') === 'openid-connect',
      ),
    )
  }

  /** A scope that names no protocol is given to no client as the realm's, until a client before that one has listed it. */
  #hasProtocolBy(client: ClientJson, name: string): boolean {
    const lists = (each: ClientJson): boolean =>
      [...toList(each.defaultClientScopes), ...toList(each.optionalClientScopes)].includes(name)
    return (
      this.all.get(name)?.protocol !== undefined ||
      this.#clients.slice(0, this.#clients.indexOf(client)).some(lists)
    )
  }
}
