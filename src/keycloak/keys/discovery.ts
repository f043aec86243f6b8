import buildGetJwks from 'get-jwks'
import type { Json } from '../../lib/json.js'
import { show } from '../../lib/show.js'
import { withEncodedPath, withoutTrailingSlash } from '../../lib/url.js'
import type { Fetch } from '../options.js'
import { CallError, fetchJsonObject } from '../transport.js'

/** Where a realm is: its names in tokens, and its URL from here. */
export interface RealmAddress {
  readonly issuers: readonly string[]
  readonly internalUrl: string
}

export interface Discovery {
  /** The document as the server gave it. */
  document: Json
  advertisedIssuer: string
  jwksUri: string
  /** A URL of the document as this server reaches it; `undefined` if it is absent or unfit. */
  endpoint: (name: string) => string | undefined
}

const KEYCLOAK_ENDPOINTS = '/protocol/openid-connect/'

export const discoveryUrl = (realmUrl: string): string =>
  `${realmUrl}/.well-known/openid-configuration`

/** OpenID Connect Discovery 1.0, section 4. */
export async function discover(
  address: RealmAddress,
  fetcher: Fetch | undefined,
  signal: AbortSignal,
): Promise<Discovery> {
  const url = discoveryUrl(address.internalUrl)
  let document: Json = {}
  const found = await findJwksUri(address.internalUrl, async (wanted) => {
    document = await fetchJsonObject(fetcher, wanted, { signal })
    return document
  })
  const advertisedIssuer =
    typeof document.issuer === 'string' ? withEncodedPath(document.issuer) : ''
  if (!isSameRealm(address, withoutTrailingSlash(advertisedIssuer))) {
    throw new CallError(
      url,
      `advertises the issuer ${show(document.issuer)}, not ${show(address.issuers[0])}`,
      'Set issuer to the URL that tokens name, and internalUrl to the URL of the same realm from this server.',
    )
  }
  const jwksUri = rebase(found, address, advertisedIssuer)
  if (jwksUri === undefined) {
    throw new CallError(
      url,
      `has no usable jwks_uri (${show(found)})`,
      'It must be an absolute URL, and https if the realm is.',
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
 * get-jwks knows only the global `fetch`, which has no size limit and none of the user's proxy or CA. It reads that
 * global synchronously, so ours is lent for the length of one call, during which no other code runs. Its version is
 * pinned for this reason. It never holds keys: its cache would keep a removed key alive.
 */
async function findJwksUri(
  realmUrl: string,
  load: (url: string) => Promise<Json>,
): Promise<unknown> {
  const getJwks = buildGetJwks({ providerDiscovery: true, max: 1 })
  const globalFetch = globalThis.fetch
  let found: Promise<unknown>
  globalThis.fetch = async (url) => Response.json(await Promise.resolve(url as string).then(load))
  try {
    found = getJwks.getJwksUri(`${realmUrl}/`)
  } finally {
    globalThis.fetch = globalFetch
  }
  return found.catch((error: unknown) => {
    if (error instanceof CallError) throw error
    return undefined
  })
}

/** Keycloak without a fixed hostname advertises the host that it was asked by, so behind `internalUrl` only the realm's name can be held to. */
function isSameRealm({ issuers, internalUrl }: RealmAddress, advertised: string): boolean {
  if (issuers.includes(advertised)) return true
  const realmName = (url: string): string | undefined => /\/realms\/([^/]+)$/.exec(url)?.[1]
  if (issuers.includes(internalUrl) || advertised === '') return false
  return issuers.some((issuer) => realmName(issuer) === realmName(advertised))
}

function rebase(
  given: unknown,
  { issuers, internalUrl }: RealmAddress,
  advertised: string,
): string | undefined {
  if (typeof given !== 'string' || !/^https?:\/\//.test(given) || !URL.canParse(given))
    return undefined
  const url = withEncodedPath(given)
  const base = [internalUrl, ...issuers, advertised].find((name) => url.startsWith(`${name}/`))
  if (base !== undefined) return internalUrl + url.slice(base.length)
  if (url.includes(KEYCLOAK_ENDPOINTS))
    return internalUrl + url.slice(url.lastIndexOf(KEYCLOAK_ENDPOINTS))
  // Another provider may keep its keys on another host, but not on a weaker protocol.
  return internalUrl.startsWith('https:') && !url.startsWith('https:') ? undefined : url
}
