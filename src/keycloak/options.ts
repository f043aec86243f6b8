// The options that say which realms are trusted, and how they are reached.
import * as v from 'valibot'
import { isObject } from '../lib/json.js'
import {
  callback,
  strictObject,
  httpUrl,
  nonEmptyArray,
  parseOrThrow,
  nonBlankString,
  type Schema,
} from '../lib/schema.js'
import type { TimeoutSettings } from '../lib/timeout.js'
import type { Claims } from '../principal.js'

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

/** What a realm's tokens must be like. `tenants.resolve` gives these for each tenant. */
export interface TenantRealmOptions {
  /** A token's `aud` must hold one of these. `false` skips the check, and needs `authorizedParties`. */
  audience: string | readonly string[] | false
  /** The `azp` values allowed. Default: any. */
  authorizedParties?: readonly string[]
  /** Where the roles are. Default: `realm_access.roles`. */
  rolesFrom?: (claims: Claims) => readonly string[]
  /** A confidential client in the tokens' audience, for `introspect`, `permissions`, lightweight tokens and `watch`. Default: off. */
  introspection?: {
    clientId: string
    clientSecret: string
    /** Seconds for which an answer is kept: about a permission, a lightweight token, or any token while `watch` has no events. Default: 30. */
    cacheSeconds?: number
  }
  /** The login clients whose logouts we accept. Giving it turns revocation on. */
  logoutClients?: readonly string[]
  /** Poll the realm's events as the `introspection` client, and introspect the tokens that they affect. Default: off. */
  watch?:
    | boolean
    | {
        /** Seconds between polls. Default: 2. */
        everySeconds?: number
        /** Seconds for which tokens that need no re-check pass while the events cannot be read. Default: `keys.maxStaleSeconds`. */
        maxStaleSeconds?: number
      }
}

export interface RealmOptions extends TenantRealmOptions {
  /** The realm's URL as tokens name it. */
  issuer: string
  /** The realm's URL as this server reaches it. Default: `issuer`. */
  internalUrl?: string
}

export interface TenantsOptions {
  /** A tenant's `iss` is `<baseUrl>/realms/<name>`. */
  baseUrl: string
  /** Keycloak's URL as this server reaches it. Default: `baseUrl`. */
  internalBaseUrl?: string
  /** The tenant's options, or `undefined` for a stranger. `name` comes from a token that is not yet verified. */
  resolve: (
    name: string,
  ) => TenantRealmOptions | undefined | Promise<TenantRealmOptions | undefined>
}

export type Fetch = (url: string, init: RequestInit) => Promise<Response>

/** The part of the plugin's options that this folder reads, checked and with its defaults. */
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

// Timers overflow at 2^31 ms and then fire at once.
const MAX_TIMER_SECONDS = 2_000_000

export const positiveSeconds = v.pipe(seconds, v.gtValue(0, 'must be more than 0'))
export const maxTimerSeconds = v.maxValue<number, number, string>(
  MAX_TIMER_SECONDS,
  `must be at most ${MAX_TIMER_SECONDS}`,
)
export const timerSeconds = v.pipe(positiveSeconds, maxTimerSeconds)

const watchTimes = strictObject({
  everySeconds: v.optional(timerSeconds),
  maxStaleSeconds: v.optional(seconds),
})
const watchSwitch = v.boolean('must be true, false or { everySeconds, maxStaleSeconds }')

const tenantRealmShape = {
  audience: v.union(
    [nonBlankString, nonEmptyArray(nonBlankString), v.literal(false)],
    ({ input }) =>
      input === undefined ? 'is required' : 'must be a client id, a list of them, or false',
  ),
  authorizedParties: v.optional(nonEmptyArray(nonBlankString)),
  rolesFrom: v.optional(callback<NonNullable<RealmOptions['rolesFrom']>>()),
  introspection: v.optional(
    strictObject({
      clientId: nonBlankString,
      clientSecret: nonBlankString,
      cacheSeconds: v.optional(seconds),
    }),
  ),
  logoutClients: v.optional(nonEmptyArray(nonBlankString)),
  watch: v.optional(v.lazy((value) => (isObject(value) ? watchTimes : watchSwitch))),
}

export const realmShape = { issuer: httpUrl, internalUrl: v.optional(httpUrl), ...tenantRealmShape }

const limitsItsCallers = ({ audience, authorizedParties }: TenantRealmOptions): boolean =>
  audience !== false || authorizedParties !== undefined

const OPEN_TO_ALL =
  'can be false only with authorizedParties; otherwise any client of the realm could call'

const canWatch = ({ watch, introspection }: TenantRealmOptions): boolean =>
  !watch || introspection !== undefined

const NO_CLIENT =
  'needs the introspection option, whose client reads the events and is told what they changed'

const tenantRealmSchema = v.pipe(
  strictObject(tenantRealmShape),
  v.forward(
    v.check((realm) => limitsItsCallers(realm), OPEN_TO_ALL),
    ['audience'],
  ),
  v.forward(
    v.check((realm) => canWatch(realm), NO_CLIENT),
    ['watch'],
  ),
)

const REALM_PATH = /\/realms\/[^/]+$/

export const realmSchema: Schema<RealmOptions> = v.pipe(
  strictObject(realmShape),
  v.forward(
    v.check((realm) => limitsItsCallers(realm), OPEN_TO_ALL),
    ['audience'],
  ),
  v.forward(
    v.check((realm) => canWatch(realm), NO_CLIENT),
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

/** Entries with the same internal URL are one realm. */
export const internalUrlOf = ({ issuer, internalUrl = issuer }: RealmOptions): string => internalUrl

export const cacheMsOf = ({ introspection }: TenantRealmOptions): number =>
  (introspection?.cacheSeconds ?? 30) * 1000

export const adminUrlOf = (realmUrl: string): string => realmUrl.replace(REALM_PATH, '/admin$&')

export function watchTimesOf(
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
