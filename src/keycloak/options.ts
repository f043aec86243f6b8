// Types and schemas for the options that define which realms are trusted and how to reach them.
import * as v from 'valibot'
import { isObject } from '../lib/json.js'
import { toList } from '../lib/list.js'
import {
  callback,
  strictObject,
  httpUrl,
  nonEmptyArray,
  parseOrThrow,
  type Schema,
} from '../lib/schema.js'
import type { TimeoutSettings } from '../lib/timeout.js'
import type { Claims } from '../principal.js'
import {
  clientIdSchema,
  clientShape,
  withOneCredential,
  type ClientOptions,
} from './client/options.js'

export const ALGORITHMS = [
  'RS256',
  'RS384',
  'RS512',
  'PS256',
  'PS384',
  'PS512',
  'ES256',
  'ES384',
  'ES512',
  'EdDSA',
] as const

export type Algorithm = (typeof ALGORITHMS)[number]

/** The options for validating one realm's tokens. `tenants.resolve` returns them for a tenant. */
export interface TenantRealmOptions {
  /**
   * A token's `aud` must contain one of these values. `false` skips the check. Both `false` and
   * `'account'` require the `authorizedParties` option.
   */
  audience: string | readonly string[] | false
  /**
   * The clients whose tokens are accepted, as named in a token's `azp`. Required for routes that use
   * `permissions`. Default: any but Keycloak's built-in clients, such as `admin-cli`.
   */
  authorizedParties?: readonly string[]
  /** Extracts the realm roles from a token's claims. Default: `realm_access.roles`. */
  rolesFrom?: (claims: Claims) => readonly string[]
  /**
   * The credentials of a confidential Keycloak client. That client must be in the tokens' audience.
   * Required for routes that use `introspect` or `permissions`, for Keycloak's lightweight access
   * tokens, for the `watch` option, and for `serviceToken` and `tokenFor`. Default: off.
   */
  introspection?: ClientOptions & {
    /**
     * How long a result from Keycloak is cached, in seconds. This applies to permissions, to
     * lightweight tokens, and to every token while the `watch` option is set but Keycloak's events
     * are not enabled. Default: 30.
     */
    cacheSeconds?: number
    /**
     * The most calls in flight to this realm, of all kinds but polls and key fetches. Raise it if
     * Keycloak is far away. Default: 16.
     */
    concurrency?: number
  }
  /** The login clients whose logouts the plugin accepts. Setting this enables revocation. */
  logoutClients?: readonly string[]
  /**
   * Polls the realm's events with the credentials in the `introspection` option. When an event
   * affects a token, that token is introspected. Default: off.
   */
  watch?:
    | boolean
    | {
        /** Seconds between polls. Default: 2. */
        everySeconds?: number
        /**
         * How long tokens are still admitted while the events cannot be read, in seconds. This does
         * not apply to a token if an earlier event has marked it for a new introspection. Default:
         * `keys.maxStaleSeconds`.
         */
        maxStaleSeconds?: number
      }
}

export interface RealmOptions extends TenantRealmOptions {
  /** The realm's URL as it appears in a token's `iss`. */
  issuer: string
  /** The URL at which this server reaches the realm. Default: `issuer`. */
  internalUrl?: string
}

export interface TenantsOptions {
  /** A tenant's `iss` is `<baseUrl>/realms/<name>`. */
  baseUrl: string
  /** The URL at which this server reaches Keycloak. Default: `baseUrl`. */
  internalBaseUrl?: string
  /**
   * Returns the tenant's options, or `undefined` for an unknown tenant. Treat `name` as untrusted,
   * because it comes from a token that has not been verified yet.
   */
  resolve: (
    name: string,
  ) => TenantRealmOptions | undefined | Promise<TenantRealmOptions | undefined>
}

export type Fetch = (url: string, init: RequestInit) => Promise<Response>

/** The plugin options that the code in this folder uses, validated and with defaults applied. */
export interface KeycloakSettings extends TimeoutSettings {
  readonly realms: readonly RealmOptions[]
  readonly tenants?: TenantsOptions
  readonly algorithms: readonly Algorithm[]
  readonly keys: {
    readonly refreshSeconds: number
    readonly cooldownSeconds: number
    readonly maxStaleSeconds: number
  }
  readonly fetch?: Fetch
}

export const seconds = v.pipe(
  v.number('must be a number of seconds'),
  v.finite('must be a number of seconds'),
  v.minValue(0, 'must not be negative'),
)

// A timer delay of 2^31 ms or more overflows, and the timer then fires immediately.
const MAX_TIMER_SECONDS = 2_000_000

export const positiveSeconds = v.pipe(seconds, v.gtValue(0, 'must be more than 0'))
export const withinTimerLimit = v.maxValue<number, number, string>(
  MAX_TIMER_SECONDS,
  `must be at most ${MAX_TIMER_SECONDS}`,
)
export const timerSeconds = v.pipe(positiveSeconds, withinTimerLimit)

const watchObjectSchema = strictObject({
  everySeconds: v.optional(timerSeconds),
  maxStaleSeconds: v.optional(seconds),
})
const watchBooleanSchema = v.boolean('must be true, false or { everySeconds, maxStaleSeconds }')

const concurrencySchema = v.pipe(
  v.number('must be a whole number'),
  v.safeInteger('must be a whole number'),
  v.minValue(1, 'must be at least 1'),
)

const tenantRealmShape = {
  audience: v.lazy((value): Schema<TenantRealmOptions['audience']> => {
    if (typeof value === 'string') return clientIdSchema
    if (Array.isArray(value)) return nonEmptyArray(clientIdSchema)
    return v.literal(
      false,
      value === undefined ? 'is required' : 'must be a client id, a list of them, or false',
    )
  }),
  authorizedParties: v.optional(nonEmptyArray(clientIdSchema)),
  rolesFrom: v.optional(callback<NonNullable<RealmOptions['rolesFrom']>>()),
  introspection: v.optional(
    withOneCredential(
      strictObject({
        ...clientShape,
        cacheSeconds: v.optional(seconds),
        concurrency: v.optional(concurrencySchema),
      }),
    ),
  ),
  logoutClients: v.optional(nonEmptyArray(clientIdSchema)),
  watch: v.optional(v.lazy((value) => (isObject(value) ? watchObjectSchema : watchBooleanSchema))),
}

export const realmShape = { issuer: httpUrl, internalUrl: v.optional(httpUrl), ...tenantRealmShape }

/** Nearly every token of a realm has the audience `account`. */
const restrictsClients = ({ audience, authorizedParties }: TenantRealmOptions): boolean =>
  authorizedParties !== undefined || (audience !== false && !toList(audience).includes('account'))

const UNRESTRICTED_CLIENTS_MESSAGE =
  "can be false or 'account' only with authorizedParties. Without that option, any client of the realm could call this API"

const hasClientForWatch = ({ watch, introspection }: TenantRealmOptions): boolean =>
  !watch || introspection !== undefined

const WATCH_NEEDS_CLIENT_MESSAGE =
  'needs the introspection option, whose client reads the events and introspects the affected tokens'

const tenantRealmSchema = v.pipe(
  strictObject(tenantRealmShape),
  v.forward(
    v.check((realm) => restrictsClients(realm), UNRESTRICTED_CLIENTS_MESSAGE),
    ['audience'],
  ),
  v.forward(
    v.check((realm) => hasClientForWatch(realm), WATCH_NEEDS_CLIENT_MESSAGE),
    ['watch'],
  ),
)

const REALM_PATH = /\/realms\/[^/]+$/

export const realmSchema: Schema<RealmOptions> = v.pipe(
  strictObject(realmShape),
  v.forward(
    v.check((realm) => restrictsClients(realm), UNRESTRICTED_CLIENTS_MESSAGE),
    ['audience'],
  ),
  v.forward(
    v.check((realm) => hasClientForWatch(realm), WATCH_NEEDS_CLIENT_MESSAGE),
    ['watch'],
  ),
  v.forward(
    v.check(
      (realm) => !realm.watch || REALM_PATH.test(internalUrlOf(realm)),
      "works only with Keycloak, whose realm's URL ends in /realms/<name>",
    ),
    ['watch'],
  ),
)

export const tenantsSchema: Schema<TenantsOptions> = strictObject({
  baseUrl: httpUrl,
  internalBaseUrl: v.optional(httpUrl),
  resolve: callback<TenantsOptions['resolve']>(),
})

/**
 * Returns the URL at which this server reaches the realm. Entries with the same internal URL are
 * the same realm.
 */
export const internalUrlOf = ({ issuer, internalUrl = issuer }: RealmOptions): string => internalUrl

/** Returns how long the realm's introspection results and permission decisions are cached. */
export const cacheTtlMsOf = ({ introspection }: TenantRealmOptions): number =>
  (introspection?.cacheSeconds ?? 30) * 1000

export const concurrencyOf = ({ introspection }: TenantRealmOptions): number =>
  introspection?.concurrency ?? 16

/** Converts `<base>/realms/<name>` to the Admin API's `<base>/admin/realms/<name>`. */
export const adminUrlOf = (realmUrl: string): string => realmUrl.replace(REALM_PATH, '/admin$&')

/** Returns the timing of the `watch` option in milliseconds, with defaults applied. */
export function watchTimingOf(
  { watch }: TenantRealmOptions,
  { keys }: KeycloakSettings,
): { everyMs: number; maxStaleMs: number } {
  const { everySeconds = 2, maxStaleSeconds = keys.maxStaleSeconds } =
    typeof watch === 'object' ? watch : {}
  return { everyMs: everySeconds * 1000, maxStaleMs: maxStaleSeconds * 1000 }
}

export function parseTenantOptions(options: unknown, name: string): TenantRealmOptions {
  return parseOrThrow(tenantRealmSchema, options, `tenants.resolve("${name}")`)
}
