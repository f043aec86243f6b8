// Works out which client scopes a realm has after its import, and which of them each client gets.
import { toList } from '../../lib/list.js'
import { BUILT_IN_SCOPES, DEFAULT_SCOPES, OPTIONAL_SCOPES } from './built-ins.js'
import { parseVersion } from './legacy.js'
import type { ClientJson, ClientScopeJson, RealmJson } from './representation.js'

/** A default scope applies to every token of a client, and an optional scope only on request. */
export type AssignedType = 'default' | 'optional'

/**
 * Keycloak upgrades an old export in steps. Each step listed here adds a built-in scope to every
 * client.
 */
interface Migration {
  /** The migration runs for exports older than this version. 406 means 4.6, and 1800 means 18.0. */
  readonly version: number
  readonly scope: string
  readonly type: AssignedType
  /** Whether clients get the scope only if the realm lacked that scope before the migration. */
  readonly onlyIfNew?: true
}

const MIGRATIONS: readonly Migration[] = [
  { version: 406, scope: 'roles', type: 'default' },
  { version: 406, scope: 'web-origins', type: 'default' },
  { version: 600, scope: 'microprofile-jwt', type: 'optional' },
  { version: 1800, scope: 'acr', type: 'default', onlyIfNew: true },
  { version: 2500, scope: 'basic', type: 'default', onlyIfNew: true },
]

/** Returns a client scope's name as Keycloak stores it. */
export const normalizeScopeName = (name: string): string => name.replaceAll(' ', '_')

/**
 * Whether Keycloak creates its built-in client scopes. If the file declares `clientScopes`,
 * Keycloak creates the built-in ones only if a realm attribute requests them.
 */
export const keepsBuiltInScopes = ({ clientScopes, attributes }: RealmJson): boolean =>
  clientScopes === undefined || attributes?.CreateDefaultClientScopes?.toLowerCase() === 'true'

/** The client scopes of a realm after its import, including built-in and migrated scopes. */
export class RealmScopes {
  /** Keyed by name. */
  readonly all: ReadonlyMap<string, ClientScopeJson>
  /**
   * The scopes that the file's clients and scope mappings can refer to. Keycloak imports clients
   * and scope mappings before it runs the migrations.
   */
  readonly beforeMigrations: ReadonlyMap<string, ClientScopeJson>
  /** The scopes that a client gets if it lists none, keyed by name. */
  readonly #realmDefaults = new Map<string, AssignedType>()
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
    // Keycloak creates `offline_access` even if it omits the other built-in scopes.
    const builtIn = BUILT_IN_SCOPES.filter(
      ({ name }) => !declared.has(name) && (keepsBuiltInScopes(json) || name === 'offline_access'),
    )
    this.beforeMigrations = new Map([
      ...builtIn.map((scope) => [scope.name, scope] as const),
      ...declared,
    ])
    for (const { name } of builtIn) {
      if ([...DEFAULT_SCOPES, ...OPTIONAL_SCOPES].includes(name)) {
        this.#realmDefaults.set(name, DEFAULT_SCOPES.includes(name) ? 'default' : 'optional')
      }
    }
    for (const name of toList(json.defaultOptionalClientScopes)) {
      if (declared.has(name)) this.#realmDefaults.set(name, 'optional')
    }
    for (const name of toList(json.defaultDefaultClientScopes)) {
      if (declared.has(name)) this.#realmDefaults.set(name, 'default')
    }

    // Keycloak runs no migrations on a file without a version.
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
   * Returns the client's scopes by name.
   * `getsServiceAccount` means that Keycloak itself creates the client's service account.
   */
  assignedTo(client: ClientJson, getsServiceAccount: boolean): Map<string, AssignedType> {
    const { defaultClientScopes, optionalClientScopes, clientTemplate } = client
    // A client that sets either list gets none of the realm's default or optional scopes.
    const listsOwnScopes = defaultClientScopes !== undefined || optionalClientScopes !== undefined
    const assigned = listsOwnScopes
      ? [
          ...toList(optionalClientScopes).map((name) => [name, 'optional'] as const),
          ...toList(defaultClientScopes).map((name) => [name, 'default'] as const),
        ]
      : [
          ...toList(clientTemplate).map((name) => [normalizeScopeName(name), 'default'] as const),
          ...[...this.#realmDefaults].filter(([name]) =>
            this.#hasProtocolWhenImporting(client, name),
          ),
        ]
    const scopes = new Map<string, AssignedType>(
      [
        ...assigned,
        ...(getsServiceAccount ? [['service_account', 'default'] as const] : []),
      ].filter(([name]) => this.beforeMigrations.has(name)),
    )
    for (const { scope, type } of this.#migrations) {
      if (!scopes.has(scope)) scopes.set(scope, type)
    }
    return new Map(
      [...scopes].filter(
        ([name]) => (this.all.get(name)?.protocol ?? 'openid-connect') === 'openid-connect',
      ),
    )
  }

  /**
   * Whether the scope has a protocol by the time that Keycloak imports `client`. Keycloak skips a
   * realm-wide default or optional scope that has no protocol. A scope without a `protocol` gets
   * one when an earlier client in the file lists that scope explicitly.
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
