import buildGetJwks from 'get-jwks'
import type { Json } from '../../lib/json.js'
import { show } from '../../lib/show.js'
import { withEncodedPath, withoutTrailingSlash } from '../../lib/url.js'
import type { Fetch } from '../options.js'
import { CallError, fetchJsonObject } from '../transport.js'

/** A realm's URLs: the `iss` values of its tokens, and the URL at which this server reaches it. */
export interface RealmAddress {
  readonly issuers: readonly string[]
  readonly internalUrl: string
}

/** What the plugin uses from a realm's OpenID Connect discovery document. */
export interface Discovery {
  /** The discovery document, unmodified. */
  document: Json
  /** The `issuer` field of the document. */
  advertisedIssuer: string
  jwksUri: string
  /**
   * Returns an endpoint from the document, rebased onto the internal URL. Returns `undefined` if
   * the endpoint is missing or unusable.
   */
  endpoint: (name: string) => string | undefined
}

const KEYCLOAK_ENDPOINT_PATH = '/protocol/openid-connect/'

export const discoveryUrl = (realmUrl: string): string =>
  `${realmUrl}/.well-known/openid-configuration`

/** Fetches and validates a realm's discovery document (OpenID Connect Discovery 1.0, section 4). */
export async function discover(
  address: RealmAddress,
  fetcher: Fetch | undefined,
  signal: AbortSignal,
): Promise<Discovery> {
  const url = discoveryUrl(address.internalUrl)
  let document: Json = {}
  const advertisedJwksUri = await findJwksUri(address.internalUrl, async (documentUrl) => {
    document = await fetchJsonObject(fetcher, documentUrl, { signal })
    return document
  })
  const advertisedIssuer =
    typeof document.issuer === 'string' ? withEncodedPath(document.issuer) : ''
  if (!isSameRealm(address, withoutTrailingSlash(advertisedIssuer))) {
    throw new CallError(
      url,
      `advertises the issuer ${show(document.issuer)}, not ${show(address.issuers[0])}`,
      'Set the issuer option to the URL in the iss claim of tokens. Set the internalUrl option to the URL at which this server reaches the same realm.',
    )
  }
  const jwksUri = rebase(advertisedJwksUri, address, advertisedIssuer)
  if (jwksUri === undefined) {
    throw new CallError(
      url,
      `has no usable jwks_uri (${show(advertisedJwksUri)})`,
      'The jwks_uri must be an absolute URL, and must use https if the realm does.',
    )
  }
  return {
    document,
    advertisedIssuer,
    jwksUri,
    endpoint: (name) => rebase(document[name], address, advertisedIssuer),
  }
}

/**
 * Finds the realm's `jwks_uri` with the get-jwks library. Resolves to `undefined` if the document
 * has none.
 *
 * get-jwks can only use the global `fetch`, which has no size limit and ignores the user's proxy
 * and CA. The library reads the global synchronously, so this function replaces the global `fetch`
 * for one synchronous call. No other code runs during that call. The library's version is pinned
 * for this reason.
 *
 * get-jwks is not used to fetch the keys, because its cache would keep serving a removed key.
 */
async function findJwksUri(
  realmUrl: string,
  fetchDocument: (url: string) => Promise<Json>,
): Promise<unknown> {
  const getJwks = buildGetJwks({ providerDiscovery: true, max: 1 })
  const globalFetch = globalThis.fetch
  let jwksUri: Promise<unknown>
  globalThis.fetch = async (url) =>
    Response.json(await Promise.resolve(url as string).then(fetchDocument))
  try {
    jwksUri = getJwks.getJwksUri(`${realmUrl}/`)
  } finally {
    globalThis.fetch = globalFetch
  }
  return jwksUri.catch((error: unknown) => {
    if (error instanceof CallError) throw error
    return undefined
  })
}

/**
 * Whether the advertised issuer belongs to the configured realm. Without a fixed hostname, Keycloak
 * advertises the host that the request was sent to. So with a separate `internalUrl`, only the
 * realm's name can be compared.
 */
function isSameRealm({ issuers, internalUrl }: RealmAddress, advertisedIssuer: string): boolean {
  if (issuers.includes(advertisedIssuer)) return true
  const realmNameOf = (url: string): string | undefined => /\/realms\/([^/]+)$/.exec(url)?.[1]
  // Without a separate `internalUrl`, only the exact match above counts. An empty
  // `advertisedIssuer` means that the document names no issuer.
  if (issuers.includes(internalUrl) || advertisedIssuer === '') return false
  return issuers.some((issuer) => realmNameOf(issuer) === realmNameOf(advertisedIssuer))
}

/**
 * Rewrites a URL from the discovery document so that it points to the realm's internal URL. Returns
 * `undefined` if the value is not a usable URL.
 */
function rebase(
  value: unknown,
  { issuers, internalUrl }: RealmAddress,
  advertisedIssuer: string,
): string | undefined {
  if (typeof value !== 'string' || !/^https?:\/\//.test(value) || !URL.canParse(value)) {
    return undefined
  }
  const url = withEncodedPath(value)
  const base = [internalUrl, ...issuers, advertisedIssuer].find((realmUrl) =>
    url.startsWith(`${realmUrl}/`),
  )
  if (base !== undefined) return internalUrl + url.slice(base.length)
  if (url.includes(KEYCLOAK_ENDPOINT_PATH)) {
    return internalUrl + url.slice(url.lastIndexOf(KEYCLOAK_ENDPOINT_PATH))
  }
  // A provider other than Keycloak may serve its keys from another host. That is allowed, but a
  // downgrade from https to http is not.
  return internalUrl.startsWith('https:') && !url.startsWith('https:') ? undefined : url
}
