import { isDeepStrictEqual } from 'node:util'
import * as v from 'valibot'
import type { Rule } from './access/rules.js'
import type { ClientCertificate } from './http/certificates.js'
import type { OnDecision } from './http/decision-log.js'
import {
  ALGORITHMS,
  withinTimerLimit,
  internalUrlOf,
  timerSeconds,
  positiveSeconds,
  realmSchema,
  realmShape,
  seconds,
  tenantsSchema,
  type Algorithm,
  type Fetch,
  type RealmOptions,
  type TenantsOptions,
} from './keycloak/options.js'
import { isObject } from './lib/json.js'
import {
  callback,
  strictObject,
  httpUrl,
  nonEmptyArray,
  parseOrThrow,
  scopeToken,
} from './lib/schema.js'
import type { TimeoutSettings } from './lib/timeout.js'
import { CONNECT, type RevocationStore } from './freshness/logout/revocation-store.js'

export interface RealmgateOptions extends Partial<RealmOptions> {
  /**
   * Several trusted realms, instead of `issuer`. Entries with the same `internalUrl` are treated as
   * one realm with several issuer URLs.
   */
  realms?: readonly RealmOptions[]
  /**
   * Trusts one realm per tenant (such as a customer), without listing the realms. `tenants.resolve`
   * is called at run time with the realm name from a token's `iss`.
   */
  tenants?: TenantsOptions
  /**
   * Who may call a route that declares no access. A route declares access through its
   * `config.access`, a guard or a matching entry of the `rules` option. This option also applies to
   * URLs that match no route. Default: `'authenticated'`.
   */
  defaultAccess?: 'authenticated' | 'public' | 'deny'
  /** Access rules by route pattern. The order of the rules does not matter. */
  rules?: readonly Rule[]
  /** The signature algorithms allowed for access tokens. Default: all supported algorithms. */
  algorithms?: readonly Algorithm[]
  /** The clock skew allowed when checking `exp`, `nbf` and `iat`, in seconds. Default: 5. */
  clockToleranceSeconds?: number
  /** How each realm's public signing keys are fetched and cached. */
  keys?: {
    /** Seconds between fetches of the realm's keys. Default: 60. */
    refreshSeconds?: number
    /** Minimum seconds after a key fetch before a request can trigger another. Default: 5. */
    cooldownSeconds?: number
    /**
     * How long the last fetched keys remain usable while the realm is unreachable, in seconds.
     * Default: 3600.
     */
    maxStaleSeconds?: number
  }
  /**
   * The timeout for one call to Keycloak, in seconds. Each check of a request's access waits at
   * most five times as long in total. Default: 3.
   */
  timeoutSeconds?: number
  /**
   * The function used for every call to Keycloak. Set it to use a proxy or a private CA. Default:
   * the global `fetch`.
   */
  fetch?: Fetch
  /** The maximum number of verified tokens to cache; 0 disables the cache. Default: 10,000. */
  cacheSize?: number
  /** This API's public URL. Setting it enables DPoP and the RFC 9728 metadata. */
  resourceUrl?: string
  /**
   * The OAuth scopes that a client should request. They are listed in the RFC 9728 metadata and in
   * the `WWW-Authenticate` header of a 401, but this option does not make any route require them.
   * Default: none.
   */
  resourceScopes?: readonly string[]
  /**
   * Returns the client certificate for a certificate-bound token when the API is behind a proxy, as
   * plain or URL-encoded PEM. The proxy must strip the certificate header if a client sends it.
   * Default: the certificate of the TLS socket.
   */
  clientCertificate?: ClientCertificate
  /**
   * Settings for revocation, which refuses the tokens of sessions that have logged out. The
   * `logoutClients` option enables revocation.
   */
  revocation?: {
    /** Where logouts are stored. Default: this process's memory, which is lost on restart. */
    store?: RevocationStore
    /**
     * How long logouts are stored, in seconds. When revocation is enabled, a token older than this
     * is treated as expired. Default: 3600.
     */
    maxTokenSeconds?: number
  }
  /**
   * Closes the WebSockets of @fastify/websocket, and ends `text/event-stream` responses, when their
   * access ends. Default: true.
   */
  closeStreams?: boolean
  /**
   * Says that the app itself guards whatever takes requests from its server before Fastify does,
   * such as Socket.IO. Without it, such a listener stops the boot. Default: false.
   */
  allowOtherListeners?: boolean
  /** Called with each access decision, and its request if it has one. It cannot change the decision. */
  onDecision?: OnDecision
}

const MAX_CACHE_SIZE = 10_000_000

const cacheSize = v.pipe(
  v.number('must be a whole number'),
  v.safeInteger('must be a whole number'),
  v.minValue(0, 'must not be negative'),
  v.maxValue(MAX_CACHE_SIZE, `must be at most ${MAX_CACHE_SIZE}`),
)

const settingsSchema = strictObject({
  ...realmShape,
  issuer: v.optional(realmShape.issuer),
  audience: v.optional(realmShape.audience),
  realms: v.optional(nonEmptyArray(realmSchema)),
  tenants: v.optional(tenantsSchema),
  defaultAccess: v.optional(
    v.picklist(['authenticated', 'public', 'deny'], "must be 'authenticated', 'public' or 'deny'"),
    'authenticated',
  ),
  rules: v.optional(v.array(v.unknown(), 'must be a list'), []),
  algorithms: v.optional(
    nonEmptyArray(
      v.picklist(ALGORITHMS, `must be an asymmetric algorithm: ${ALGORITHMS.join(', ')}`),
    ),
    ALGORITHMS,
  ),
  clockToleranceSeconds: v.optional(seconds, 5),
  keys: v.optional(
    strictObject({
      refreshSeconds: v.optional(timerSeconds, 60),
      cooldownSeconds: v.optional(v.pipe(seconds, withinTimerLimit), 5),
      maxStaleSeconds: v.optional(seconds, 3600),
    }),
    {},
  ),
  timeoutSeconds: v.optional(timerSeconds, 3),
  fetch: v.optional(callback<Fetch>()),
  cacheSize: v.optional(cacheSize, 10_000),
  resourceUrl: v.optional(httpUrl),
  resourceScopes: v.optional(nonEmptyArray(scopeToken)),
  clientCertificate: v.optional(callback<ClientCertificate>()),
  revocation: v.optional(
    strictObject({
      store: v.optional(
        v.custom<RevocationStore>(
          (value) => isObject(value) && CONNECT in value,
          'must come from redisStore()',
        ),
      ),
      maxTokenSeconds: v.optional(positiveSeconds, 3600),
    }),
    {},
  ),
  closeStreams: v.optional(v.boolean('must be true or false'), true),
  allowOtherListeners: v.optional(v.boolean('must be true or false'), false),
  onDecision: v.optional(callback<NonNullable<RealmgateOptions['onDecision']>>()),
})

/**
 * The validated options with defaults applied. If the top-level options (`issuer` and so on)
 * describe a realm, that realm is the only entry of `realms`.
 */
type ParsedOptions = Omit<v.InferOutput<typeof settingsSchema>, keyof RealmOptions | 'realms'> & {
  realms: RealmOptions[]
}

/**
 * The parsed options plus the plugin's `PauseDetector`, which lets timeouts recognize periods in
 * which this process did not run.
 */
export type Settings = ParsedOptions & TimeoutSettings

/** The start of an option's path in error messages, as in `realmgate: options.audience`. */
export const OPTIONS_NAME = 'realmgate: options'

/** Validates the options and applies the defaults. Throws a `TypeError` for an invalid option. */
export function parseOptions(options: unknown): ParsedOptions {
  const settings = parseOrThrow(settingsSchema, options, OPTIONS_NAME)
  const topLevelRealmOptions = Object.entries(settings).filter(
    ([name, value]) => name in realmShape && value !== undefined,
  )
  const firstTopLevelName = topLevelRealmOptions[0]?.[0]
  if (settings.realms && firstTopLevelName !== undefined) {
    throw new TypeError(
      `${OPTIONS_NAME}.${firstTopLevelName} cannot be combined with realms. Set ${firstTopLevelName} in each entry of the realms option instead`,
    )
  }
  if (settings.tenants && firstTopLevelName !== undefined && settings.issuer === undefined) {
    throw new TypeError(
      `${OPTIONS_NAME}.${firstTopLevelName} does not apply to tenants. Include ${firstTopLevelName} in the result of tenants.resolve instead`,
    )
  }
  const tenantsOnly = settings.tenants && topLevelRealmOptions.length === 0
  const realms =
    settings.realms ??
    (tenantsOnly
      ? []
      : [parseOrThrow(realmSchema, Object.fromEntries(topLevelRealmOptions), OPTIONS_NAME)])
  const duplicate = realms.find(
    ({ issuer }, index) => realms.findIndex((realm) => realm.issuer === issuer) !== index,
  )
  if (duplicate) {
    throw new TypeError(`${OPTIONS_NAME}.realms names the issuer ${duplicate.issuer} twice`)
  }
  checkAliasesAgree(realms)
  return { ...settings, realms }
}

/**
 * Checks that a realm's aliases agree. Aliases are entries of `realms` with the same internal URL.
 * If one sets `logoutClients`, all must set it. If one enables `watch`, all must set the same value.
 * Otherwise a user could evade a logout or a role change by getting tokens from the realm's other
 * issuer URL.
 */
function checkAliasesAgree(realms: readonly RealmOptions[]): void {
  for (const realm of realms) {
    for (const alias of realms.filter((entry) => internalUrlOf(entry) === internalUrlOf(realm))) {
      if (realm.logoutClients && !alias.logoutClients) {
        throw new TypeError(
          `${OPTIONS_NAME}.realms sets logoutClients for one issuer of a realm, but not for ${alias.issuer}`,
        )
      }
      if (realm.watch && !isDeepStrictEqual(realm.watch, alias.watch)) {
        throw new TypeError(
          `${OPTIONS_NAME}.realms sets watch for one issuer of a realm, but not to the same value for ${alias.issuer}`,
        )
      }
    }
  }
}

/**
 * Whether `option` may be set for any realm. This is always true with the `tenants` option, because
 * a tenant's options are unknown until `resolve` is called.
 */
export const anyRealmMayHave = (
  settings: Settings,
  option: 'introspection' | 'logoutClients' | 'watch',
): boolean =>
  settings.tenants !== undefined || settings.realms.some((realm) => realm[option] !== undefined)
