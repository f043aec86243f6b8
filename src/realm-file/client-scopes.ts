// Works out which client scopes a realm has after its import, and which of them each client gets.
import { toList } from '../lib/list.js'
import { BUILT_IN_SCOPES, DEFAULT_SCOPES, OPTIONAL_SCOPES } from './built-ins.js'
import { parseVersion } from './legacy.js'
import type { ClientJson, ClientScopeJson, RealmJson } from './representation.js'

/** A Keycloak migration that adds a built-in client scope to every client. */
interface Migration {
  /** The migration runs for exports older than this version, in the format of `parseVersion`. */
  readonly version: number
  readonly scope: string
  readonly isDefault: boolean
  /** Whether clients get the scope only if the migration had to create it. */
  readonly onlyIfNew?: true
}

const MIGRATIONS: readonly Migration[] = [
  { version: 406, scope: 'roles', isDefault: true },
  { version: 406, scope: 'web-origins', isDefault: true },
  { version: 600, scope: 'microprofile-jwt', isDefault: false },
  { version: 1800, scope: 'acr', isDefault: true, onlyIfNew: true },
  { version: 2500, scope: 'basic', isDefault: true, onlyIfNew: true },
]

/** Returns a client scope's name as Keycloak stores it. */
export const normalizeScopeName = (name: string): string => name.replaceAll(' ', '_')

/** Declaring `clientScopes` removes the built-in scopes, unless a realm attribute asks for them. */
export const keepsBuiltInScopes = ({ clientScopes, attributes }: RealmJson): boolean =>
  clientScopes === undefined || attributes?.CreateDefaultClientScopes?.toLowerCase() === 'true'

/** The client scopes of a realm after its import, including built-in and migrated scopes. */
export class RealmScopes {
  /** Keyed by name. */
  readonly all: ReadonlyMap<string, ClientScopeJson>
  /**
   * The scopes that the file's clients and scope mappings can refer to. Migrations run after those
   * are imported.
   */
  readonly beforeMigrations: ReadonlyMap<string, ClientScopeJson>
  /**
   * The scopes of a client that lists none: true for a default scope, false for an optional one.
   */
  readonly #realmDefaults = new Map<string, boolean>()
  readonly #clients: readonly ClientJson[]
  readonly #migrations: readonly Migration[]

  constructor(json: RealmJson) {
    this.#clients = toList(json.clients)
    const declared = new Map(
      toList(json.clientScopes).map((scope) => [
        normalizeScopeName(scope.name),
        { ...scope, name: normalizeScopeName(scope.name) },
      ]),
    )
    const builtIn = BUILT_IN_SCOPES.filter(
      ({ name }) => !declared.has(name) && (keepsBuiltInScopes(json) || name === 'offline_access'),
    )
    this.beforeMigrations = new Map([
      ...builtIn.map((scope) => [scope.name, scope] as const),
      ...declared,
    ])
    for (const { name } of builtIn) {
      if ([...DEFAULT_SCOPES, ...OPTIONAL_SCOPES].includes(name)) {
        this.#realmDefaults.set(name, DEFAULT_SCOPES.includes(name))
      }
    }
    for (const name of toList(json.defaultOptionalClientScopes)) {
      if (declared.has(name)) this.#realmDefaults.set(name, false)
    }
    for (const name of toList(json.defaultDefaultClientScopes)) {
      if (declared.has(name)) this.#realmDefaults.set(name, true)
    }

    const version = parseVersion(json.keycloakVersion) ?? Infinity
    this.#migrations = MIGRATIONS.filter(
      (migration) =>
        version < migration.version &&
        !(migration.onlyIfNew && this.beforeMigrations.has(migration.scope)),
    )
    const addedByMigrations = BUILT_IN_SCOPES.filter(({ name }) =>
      this.#migrations.some(({ scope }) => scope === name),
    )
    this.all = new Map([
      ...addedByMigrations.map((scope) => [scope.name, scope] as const),
      ...this.beforeMigrations,
    ])
  }

  /**
   * Returns the client's scopes by name: true for a default scope, false for an optional one.
   * `getsServiceAccount` means that Keycloak itself creates the client's service account.
   */
  assignedTo(client: ClientJson, getsServiceAccount: boolean): Map<string, boolean> {
    const { defaultClientScopes, optionalClientScopes, clientTemplate } = client
    // A client that sets either list gets none of the realm's default or optional scopes.
    const listsOwnScopes = defaultClientScopes !== undefined || optionalClientScopes !== undefined
    const assigned = listsOwnScopes
      ? [
          ...toList(optionalClientScopes).map((name) => [name, false] as const),
          ...toList(defaultClientScopes).map((name) => [name, true] as const),
        ]
      : [
          ...toList(clientTemplate).map((name) => [normalizeScopeName(name), true] as const),
          ...[...this.#realmDefaults].filter(([name]) =>
            this.#hasProtocolWhenImporting(client, name),
          ),
        ]
    const scopes = new Map(
      [...assigned, ...(getsServiceAccount ? [['service_account', true] as const] : [])].filter(
        ([name]) => this.beforeMigrations.has(name),
      ),
    )
    for (const { scope, isDefault } of this.#migrations) {
      if (!scopes.has(scope)) scopes.set(scope, isDefault)
    }
    return new Map(
      [...scopes].filter(
        ([name]) => (this.all.get(name)?.protocol ?? 'openid-connect') === 'openid-connect',
      ),
    )
  }

  /**
   * Keycloak does not assign a realm-wide scope that has no `protocol`, unless an earlier client in
   * the file has listed that scope explicitly.
   */
  #hasProtocolWhenImporting(client: ClientJson, name: string): boolean {
    const listsScope = (earlierClient: ClientJson): boolean =>
      [
        ...toList(earlierClient.defaultClientScopes),
        ...toList(earlierClient.optionalClientScopes),
      ].includes(name)
    return (
      this.all.get(name)?.protocol !== undefined ||
      this.#clients.slice(0, this.#clients.indexOf(client)).some(listsScope)
    )
  }
}
