import { isDeepStrictEqual } from 'node:util'
import * as v from 'valibot'
import type { Rule } from './access/rules.js'
import type { ClientCertificate } from './http/certificates.js'
import type { Decision } from './http/decision-log.js'
import {
  ALGORITHMS,
  maxTimerSeconds,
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
import { toList } from './lib/list.js'
import {
  callback,
  strictObject,
  httpUrl,
  nonEmptyArray,
  parseOrThrow,
  scopeToken,
} from './lib/schema.js'
import { show } from './lib/show.js'
import type { TimeoutSettings } from './lib/timeout.js'
import { CONNECT, type RevocationStore } from './freshness/logout/store.js'
import type { Warnings } from './warnings.js'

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
  /** Time limit for a call to Keycloak, in seconds. A request waits at most five times as long in all. Default: 3. */
  timeoutSeconds?: number
  /** Makes every call to Keycloak; the way in for a proxy or a private CA. Default: the global `fetch`. */
  fetch?: Fetch
  /** How many verified tokens are remembered; 0 for none. Default: 10,000. */
  cacheSize?: number
  /** This API's public URL. It turns on DPoP and the RFC 9728 metadata. */
  resourceUrl?: string
  /** The scopes that a client should ask for: the metadata lists them, and a 401 names them. No route demands them. Default: none. */
  resourceScopes?: readonly string[]
  /**
   * Where a certificate-bound token's certificate comes from behind a proxy: PEM, plain or URL-encoded. The proxy must drop a
   * client's own header. Default: the TLS socket's.
   */
  clientCertificate?: ClientCertificate
  revocation?: {
    /** Default: this process's memory, which forgets at a restart. */
    store?: RevocationStore
    /** Seconds for which logouts are kept. With revocation on, an older token counts as expired. Default: 3600. */
    maxTokenSeconds?: number
  }
  /** Told of each decision. It cannot change one. */
  onDecision?: (decision: Decision) => unknown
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
      cooldownSeconds: v.optional(v.pipe(seconds, maxTimerSeconds), 5),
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
  onDecision: v.optional(callback<NonNullable<RealmgateOptions['onDecision']>>()),
})

/** The options, checked and with their defaults. A lone realm stands in `realms` too. */
type ParsedOptions = Omit<v.InferOutput<typeof settingsSchema>, keyof RealmOptions | 'realms'> & {
  realms: RealmOptions[]
}

/** The options, and the registration's one pause detector, which every timeout needs. */
export type Settings = ParsedOptions & TimeoutSettings

export const OPTIONS_NAME = 'realmgate: options'

export function parseOptions(options: unknown): ParsedOptions {
  const settings = parseOrThrow(settingsSchema, options, OPTIONS_NAME)
  const lone = Object.entries(settings).filter(
    ([name, value]) => name in realmShape && value !== undefined,
  )
  if (settings.realms && lone[0]) {
    throw new TypeError(
      `${OPTIONS_NAME}.${lone[0][0]} cannot stand beside realms: move it into each entry of realms`,
    )
  }
  if (settings.tenants && lone[0] && settings.issuer === undefined) {
    throw new TypeError(
      `${OPTIONS_NAME}.${lone[0][0]} does not reach tenants: return it from tenants.resolve`,
    )
  }
  const tenantsOnly = settings.tenants && lone.length === 0
  const realms =
    settings.realms ??
    (tenantsOnly ? [] : [parseOrThrow(realmSchema, Object.fromEntries(lone), OPTIONS_NAME)])
  const twice = realms.find(
    ({ issuer }, index) => realms.findIndex((other) => other.issuer === issuer) !== index,
  )
  if (twice) throw new TypeError(`${OPTIONS_NAME}.realms names the issuer ${twice.issuer} twice`)
  refuseUnevenNames(realms)
  return { ...settings, realms }
}

/** Otherwise a logout or a change would be dodged by asking for tokens under the realm's other name. */
function refuseUnevenNames(realms: readonly RealmOptions[]): void {
  for (const one of realms) {
    for (const other of realms.filter((each) => internalUrlOf(each) === internalUrlOf(one))) {
      if (one.logoutClients && !other.logoutClients)
        throw new TypeError(
          `${OPTIONS_NAME}.realms gives logoutClients to one name of a realm, but not to ${other.issuer}`,
        )
      if (one.watch && !isDeepStrictEqual(one.watch, other.watch))
        throw new TypeError(
          `${OPTIONS_NAME}.realms gives watch to one name of a realm, but not the same to ${other.issuer}`,
        )
    }
  }
}

/** What a tenant has is not known until `resolve` is asked. */
export const someRealmMayHave = (
  settings: Settings,
  option: 'introspection' | 'logoutClients',
): boolean =>
  settings.tenants !== undefined || settings.realms.some((realm) => realm[option] !== undefined)

export function warnAboutOptions(settings: Settings, warnings: Warnings): void {
  // From a variable that `docker run --env-file` has passed with its quotes. Such an id matches no client, so logouts would be lost.
  for (const option of ['audience', 'authorizedParties', 'logoutClients'] as const) {
    const quoted = settings.realms
      .flatMap((realm) => toList(realm[option]))
      .find((id) => id !== false && /^["']|["']$/.test(id))
    if (quoted === undefined) continue
    const message = `The option ${option} names the client ${show(quoted)}, whose id would have to hold that quote`
    warnings.add({
      code: 'REALMGATE_OPTION_QUOTED',
      message,
      fix: 'Remove the quotes from the variable that it comes from.',
    })
  }
  if (
    settings.revocation.store &&
    !someRealmMayHave(settings, 'logoutClients') &&
    settings.resourceUrl === undefined
  ) {
    const fix = 'logoutClients turns revocation on, and resourceUrl turns DPoP on.'
    warnings.add({
      code: 'REALMGATE_STORE_UNUSED',
      message: 'The revocation store is not used',
      fix,
    })
  }
}
