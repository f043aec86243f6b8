import { z } from 'zod'
import type { Rule } from './access/rules.js'
import type { RefusalCode } from './refusal.js'
import { CONNECT, type RevocationStore } from './revocation/store.js'
import type { Claims } from './token/principal.js'
import { callback, fields, httpUrl, listOf, parseOrThrow, text } from './validation.js'
import { isObject } from './values.js'

export const ALGORITHMS = ['RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512', 'ES256', 'ES384', 'ES512', 'EdDSA'] as const

export type Algorithm = (typeof ALGORITHMS)[number]

/** What a realm's tokens must be like. `tenants.resolve` gives these for each tenant. */
export interface TenantRealmOptions {
  /** A token's `aud` must hold one of these. `false` skips the check, and needs `authorizedParties`. */
  audience: string | readonly string[] | false
  /** The `azp` values allowed. Default: any. */
  authorizedParties?: readonly string[]
  /** Where the roles are. Default: `realm_access.roles`. */
  rolesFrom?: (claims: Claims) => readonly string[]
  /** A confidential client in the tokens' audience, for `introspect: true` and for lightweight tokens. Default: off. */
  introspection?: {
    clientId: string
    clientSecret: string
    /** Seconds for which the answer about a lightweight token is kept. Default: 30. */
    cacheSeconds?: number
  }
  /** The login clients whose logouts we accept. Giving it turns revocation on. */
  logoutClients?: readonly string[]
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
  resolve: (name: string) => TenantRealmOptions | undefined | Promise<TenantRealmOptions | undefined>
}

export interface Decision {
  allowed: boolean
  /** The route's pattern; `undefined` for a URL that matched none. */
  route: string | undefined
  method: string
  /** From a verified token only, like `client`. */
  subject: string | undefined
  client: string | undefined
  /** Set on a refusal. */
  code: RefusalCode | undefined
}

export interface RealmgateOptions extends Partial<RealmOptions> {
  /** Several realms, in place of `issuer`. Entries with one `internalUrl` are one realm under two names. */
  realms?: readonly RealmOptions[]
  /** A realm for each tenant. */
  tenants?: TenantsOptions
  /** For a route that nothing else reaches, and for unmatched URLs. Default: `'authenticated'`. */
  defaultAccess?: 'authenticated' | 'public' | 'deny'
  /** Access by route pattern. Their order never matters. */
  rules?: readonly Rule[]
  /** Default: all of them. */
  algorithms?: readonly Algorithm[]
  /** Allowed clock difference for `exp`, `nbf` and `iat`, in seconds. Default: 5. */
  clockToleranceSeconds?: number
  keys?: {
    /** Seconds between fetches of the realm's keys. Default: 60. */
    refreshSeconds?: number
    /** Least seconds from one attempt to the next that a request can cause. Default: 5. */
    cooldownSeconds?: number
    /** Seconds for which the last keys serve while the realm cannot be reached. Default: 3600. */
    maxStaleSeconds?: number
  }
  /** Time limit for a call to Keycloak, in seconds. Default: 3. */
  timeoutSeconds?: number
  /** Makes every call to Keycloak; the way in for a proxy or a private CA. Default: the global `fetch`. */
  fetch?: (url: string, init: RequestInit) => Promise<Response>
  /** How many verified tokens are remembered; 0 for none. Default: 10,000. */
  cacheSize?: number
  /** This API's public URL. It turns on DPoP and the RFC 9728 metadata. */
  resourceUrl?: string
  revocation?: {
    /** Default: this process's memory, which forgets at a restart. */
    store?: RevocationStore
    /** Seconds for which logouts are kept. With revocation on, an older token counts as expired. Default: 3600. */
    maxTokenSeconds?: number
  }
  /** Told of each decision. It cannot change one. */
  onDecision?: (decision: Decision) => unknown
}

// Timers overflow at 2^31 ms and then fire at once.
const MAX_TIMER_SECONDS = 2_000_000
const MAX_CACHE_SIZE = 10_000_000

const seconds = z.number('must be a number of seconds').min(0, 'must not be negative')
const period = seconds.positive('must be more than 0').max(MAX_TIMER_SECONDS, `must be at most ${MAX_TIMER_SECONDS}`)

const tenantRealmShape = {
  audience: z.union([text, listOf(text), z.literal(false)], {
    error: (issue) => (issue.input === undefined ? 'is required' : 'must be a client id, a list of them, or false'),
  }),
  authorizedParties: listOf(text).optional(),
  rolesFrom: callback<NonNullable<RealmOptions['rolesFrom']>>().optional(),
  introspection: fields({ clientId: text, clientSecret: text, cacheSeconds: seconds.optional() }).optional(),
  logoutClients: listOf(text).optional(),
}
const realmShape = { issuer: httpUrl, internalUrl: httpUrl.optional(), ...tenantRealmShape }

const limitsItsCallers = z.refine<Pick<RealmOptions, 'audience' | 'authorizedParties'>>(
  (realm) => realm.audience !== false || realm.authorizedParties !== undefined,
  { path: ['audience'], error: 'can be false only with authorizedParties; otherwise any client of the realm could call' },
)
const tenantRealmSchema = fields(tenantRealmShape).check(limitsItsCallers)
const realmSchema = fields(realmShape).check(limitsItsCallers)

const settingsSchema = fields({
  ...z.object(realmShape).partial().shape,
  realms: listOf(realmSchema).optional(),
  tenants: fields({
    baseUrl: httpUrl,
    internalBaseUrl: httpUrl.optional(),
    resolve: callback<TenantsOptions['resolve']>(),
  }).optional(),
  defaultAccess: z.enum(['authenticated', 'public', 'deny'], "must be 'authenticated', 'public' or 'deny'").default('authenticated'),
  rules: z.array(z.unknown(), 'must be a list').default([]),
  algorithms: listOf(z.enum(ALGORITHMS, `must be an asymmetric algorithm: ${ALGORITHMS.join(', ')}`)).default([...ALGORITHMS]),
  clockToleranceSeconds: seconds.default(5),
  keys: fields({
    refreshSeconds: period.default(60),
    cooldownSeconds: seconds.max(MAX_TIMER_SECONDS, `must be at most ${MAX_TIMER_SECONDS}`).default(5),
    maxStaleSeconds: seconds.default(3600),
  }).prefault({}),
  timeoutSeconds: period.default(3),
  fetch: callback<NonNullable<RealmgateOptions['fetch']>>().optional(),
  cacheSize: z
    .int('must be a whole number')
    .min(0, 'must not be negative')
    .max(MAX_CACHE_SIZE, `must be at most ${MAX_CACHE_SIZE}`)
    .default(10_000),
  resourceUrl: httpUrl.optional(),
  revocation: fields({
    store: z.custom<RevocationStore>((value) => isObject(value) && CONNECT in value, 'must come from redisStore()').optional(),
    maxTokenSeconds: seconds.positive('must be more than 0').default(3600),
  }).prefault({}),
  onDecision: callback<NonNullable<RealmgateOptions['onDecision']>>().optional(),
})

/** The options, checked and with their defaults. A lone realm stands in `realms` too. */
export type Settings = Omit<z.output<typeof settingsSchema>, keyof RealmOptions | 'realms'> & { realms: RealmOptions[] }

/** Entries with the same place are one realm. */
export const placeOf = ({ issuer, internalUrl = issuer }: RealmOptions): string => internalUrl

export const OPTIONS_NAME = 'realmgate: options'

export function parseOptions(options: unknown): Settings {
  const settings = parseOrThrow(settingsSchema, options, OPTIONS_NAME)
  const lone = Object.entries(settings).filter(([name, value]) => name in realmShape && value !== undefined)
  if (settings.realms && lone[0]) {
    throw new TypeError(`${OPTIONS_NAME}.${lone[0][0]} cannot stand beside realms: move it into each entry of realms`)
  }
  if (settings.tenants && lone[0] && settings.issuer === undefined) {
    throw new TypeError(`${OPTIONS_NAME}.${lone[0][0]} does not reach tenants: return it from tenants.resolve`)
  }
  const tenantsOnly = settings.tenants && lone.length === 0
  const realms = settings.realms ?? (tenantsOnly ? [] : [parseOrThrow(realmSchema, Object.fromEntries(lone), OPTIONS_NAME)])
  const twice = realms.find(({ issuer }, index) => realms.findIndex((other) => other.issuer === issuer) !== index)
  if (twice) throw new TypeError(`${OPTIONS_NAME}.realms names the issuer ${twice.issuer} twice`)
  // Otherwise a logout would be dodged by asking for tokens under the realm's other name.
  const unwatched = realms.find(
    (one) => !one.logoutClients && realms.some((other) => other.logoutClients && placeOf(other) === placeOf(one)),
  )
  if (unwatched) throw new TypeError(`${OPTIONS_NAME}.realms gives logoutClients to one name of a realm, but not to ${unwatched.issuer}`)
  return { ...settings, realms }
}

export function parseTenantOptions(options: unknown, name: string): TenantRealmOptions {
  return parseOrThrow(tenantRealmSchema, options, `tenants.resolve("${name}")`)
}
